package uic_test

import (
	"context"
	"fmt"
	"runtime"
	"runtime/debug"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/urgc/urgc/uic"
)

// next reads one indication in a loop of its own.
func next(ctx context.Context, n *node) (uic.Indication, error) {
	for ind, err := range n.Indications(ctx) {
		return ind, err
	}
	panic("the indications ended with no error")
}

// drain reads a node and keeps nothing.
func (n *node) drain() *node {
	n.g.tasks.Go(func() {
		for ind, err := range n.Indications(n.g.ctx) {
			if n.state != nil && err == nil {
				n.state.apply(&ind)
			}
		}
	})
	return n
}

func liveHeap() int {
	var stats runtime.MemStats
	runtime.GC()
	runtime.ReadMemStats(&stats)
	return int(stats.HeapAlloc)
}

func TestSecondReaderIsRefused(t *testing.T) {
	inBubble(t, func(t *testing.T, g *group) {
		a := g.found("a")[0].read()
		synctest.Wait()
		_, err := next(g.ctx, a)
		assert.ErrorIs(t, err, uic.ErrSecondReader)
		_, err = next(g.ctx, a)
		assert.ErrorIs(t, err, uic.ErrSecondReader, "a refusal does not free the place")
		g.level(a)
	})
}

func TestLoopResumes(t *testing.T) {
	inBubble(t, func(t *testing.T, g *group) {
		a := g.found("a")[0]
		for i := range 5 {
			a.say(fmt.Sprint(i))
		}
		ended, cancel := context.WithCancel(g.ctx)
		cancel()
		for order := uic.Order(1); order <= 6; order++ {
			_, err := next(ended, a)
			require.ErrorIs(t, err, context.Canceled)
			ind, err := next(g.ctx, a)
			require.NoError(t, err)
			assert.Equal(t, order, ind.Order)
			assert.Equal(t, order < 6, ind.More, "More at order %d", order)
		}
		brief, cancel := context.WithTimeout(g.ctx, time.Second)
		defer cancel()
		_, err := next(brief, a)
		require.ErrorIs(t, err, context.DeadlineExceeded)

		a.say("unread at Close")
		require.NoError(t, a.Close())
		ind, err := next(g.ctx, a)
		require.NoError(t, err)
		assert.Equal(t, "unread at Close", string(ind.Data))
		for range 2 {
			_, err = next(g.ctx, a)
			assert.ErrorIs(t, err, uic.ErrClosed)
		}
	})
}

func TestMoreLooksPastTheBatch(t *testing.T) {
	inBubble(t, func(t *testing.T, g *group) {
		a := g.found("a")[0]
		a.say("with the view")
		_, err := next(g.ctx, a)
		require.NoError(t, err)
		a.say("in the next batch")
		for _, want := range []bool{true, false} {
			ind, err := next(g.ctx, a)
			require.NoError(t, err)
			assert.Equal(t, want, ind.More)
		}
	})
}

func TestStoppedReaderHoldsTheGroupBack(t *testing.T) {
	inBubble(t, func(t *testing.T, g *group) {
		g.base.HistoryBytes = 1 << 20
		nodes := g.found("a,b,c")
		a, c := nodes[0].drain(), nodes[2]
		nodes[1].drain()
		before := liveHeap()
		stop := g.load(a, 32<<10, 5*time.Millisecond) // 64 MB in ten seconds
		time.Sleep(5 * time.Second)
		order := a.Status().Order
		time.Sleep(5 * time.Second)

		assert.Less(t, liveHeap()-before, 24<<20)
		assert.Equal(t, order, a.Status().Order)
		for _, n := range nodes {
			status := n.Status()
			assert.Equal(t, []string{"c"}, status.HeldBackBy, "as %s sees it", n.name)
			assert.True(t, status.Majority)
			assert.EqualValues(t, 1, status.View.Number)
		}
		assert.Regexp(t, `held back.*\[c\]`, a.log.String())

		c.read()
		sent := stop()
		g.level(c)
		assert.Len(t, c.only(uic.KindMessage), sent+1)
		g.until("nobody holds the group back", func() bool { return len(a.Status().HeldBackBy) == 0 })
	})
}

func TestMaxStallEvictsAStoppedReader(t *testing.T) {
	for _, rejoin := range []bool{false, true} {
		t.Run(fmt.Sprint("rejoin=", rejoin), func(t *testing.T) {
			inBubble(t, func(t *testing.T, g *group) {
				g.base.HistoryBytes, g.base.MaxStall, g.base.Rejoin = 1<<20, 2*time.Second, rejoin
				nodes := g.found("a,b,c")
				a, b, c := nodes[0].read(), nodes[1].read(), nodes[2]
				start := time.Now()
				stop := g.load(a, 16<<10, 10*time.Millisecond)
				g.untilView("a,b", a, b)
				assert.InDelta(t, 2.5, time.Since(start).Seconds(), 0.5)
				stop()
				g.level(a, b)
				time.Sleep(3 * time.Second)
				assert.Equal(t, []string{"a", "b"}, a.Status().View.Members, "it stays out until it reads")

				if c.read(); rejoin {
					c.first(uic.KindGap)
					g.level(c, a, b)
				} else {
					assert.ErrorIs(t, c.ending(), uic.ErrStalled)
					assert.ErrorIs(t, c.Err(), uic.ErrSuicide)
					assert.NotEmpty(t, c.texts(), "what it had delivered is still read")
				}
			})
		})
	}
}

func TestNoAllocationPerMessage(t *testing.T) {
	inBubble(t, func(t *testing.T, g *group) {
		g.base.HistoryBytes = 1 << 20
		nodes := g.found("a,b,c")
		for _, n := range nodes {
			n.drain()
		}
		a, msg := nodes[0], uic.Message{Data: make([]byte, 64)}
		// The first round fills the history and the pools.
		mallocs := func(count int, send func() error) float64 {
			return testing.AllocsPerRun(1, func() {
				for range count {
					if err := send(); err != nil {
						t.Fatal(err)
					}
				}
				a.say("the end")
			}) / float64(count)
		}
		assert.Less(t, mallocs(100_000, func() error {
			_, err := a.Submit(g.ctx, msg)
			return err
		}), 0.02, "Submit")

		// Under the race detector a sync.Pool drops items on purpose.
		if info, _ := debug.ReadBuildInfo(); !slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"}) {
			assert.Less(t, mallocs(10_000, func() error {
				_, err := a.Request(g.ctx, msg)
				// Two are a majority. A third that missed its turns would grow its pools to catch up.
				synctest.Wait()
				return err
			}), 0.02, "Request")
		}
	})
}

func TestCloseDoesNotWaitForTheReader(t *testing.T) {
	inBubble(t, func(t *testing.T, g *group) {
		a := g.found("a")[0]
		var last error
		for _, last = range a.Indications(g.ctx) {
			require.NoError(t, a.Close())
		}
		assert.ErrorIs(t, last, uic.ErrClosed)
	})
}

func TestKindNames(t *testing.T) {
	for kind, name := range map[uic.Kind]string{
		0: "kind 0", uic.KindMessage: "message", uic.KindView: "view", uic.KindGap: "gap", uic.KindRestored: "restored",
		uic.KindMajorityLost: "majority lost", uic.KindMajorityRegained: "majority regained", 200: "kind 200",
	} {
		assert.Equal(t, name, kind.String())
	}
}
