package uic_test

import (
	"context"
	"fmt"
	"iter"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/urgc/urgc/uic"
)

func (g *group) plain(peers string) []*node {
	nodes := g.found(peers)
	for _, n := range nodes {
		n.read()
	}
	return nodes
}

type locker interface {
	Lock(context.Context, uic.LockOptions) (*uic.Lock, error)
}

func (g *group) lock(who locker) *uic.Lock {
	g.t.Helper()
	l, err := who.Lock(g.ctx, uic.LockOptions{Name: "x"})
	require.NoError(g.t, err)
	return l
}

// queueUp returns once the group has the claim.
func (g *group) queueUp(at *node, who locker, o uic.LockOptions) <-chan *uic.Lock {
	before, got := at.Status().LockWaiters, make(chan *uic.Lock, 1)
	go func() {
		l, _ := who.Lock(g.ctx, o)
		got <- l
	}()
	g.until("the claim is ordered", func() bool { return at.Status().LockWaiters > before })
	return got
}

func TestALockGoesRoundInTurnWithRisingTokens(t *testing.T) {
	inBubble(t, func(t *testing.T, g *group) {
		n := g.plain("a,b,c")
		client, x := g.dial(), uic.LockOptions{Name: "x"}
		order := n[0].say("one event")
		held := g.lock(client)
		turns := []<-chan *uic.Lock{g.queueUp(n[0], n[1], x), g.queueUp(n[0], client, x), g.queueUp(n[0], g.dial(), x)}
		assert.Equal(t, []uic.LockStatus{{Name: "x", Holder: uic.Holder{Name: "client", Token: held.Token()}, Waiting: 3}}, n[0].Locks())

		_, err := n[2].Lock(g.ctx, uic.LockOptions{Name: "x", NoWait: true})
		require.ErrorIs(t, err, uic.ErrLocked)
		for _, turn := range turns {
			time.Sleep(30 * time.Second)
			require.NoError(t, held.Err(), "it renews itself")
			require.Empty(t, turn)
			require.NoError(t, held.Unlock(g.ctx))
			require.NoError(t, held.Unlock(g.ctx))
			require.ErrorIs(t, held.Err(), uic.ErrClosed)
			next := <-turn
			assert.Greater(t, next.Token(), held.Token())
			assert.Greater(t, time.Until(next.Deadline()), 9*time.Second, "the wait has used none of the lease")
			held = next
		}
		assert.Equal(t, order+1, n[0].say("locks take no order numbers"))
	})
}

func TestAWaiterThatGivesUpLeavesNothingBehind(t *testing.T) {
	inBubble(t, func(t *testing.T, g *group) {
		a, client := g.plain("a,b,c")[0], g.dial()
		g.net.SetDelay(time.Millisecond, 0)
		// The wait ends before, around and after the moment of the grant.
		for wait := time.Duration(0); wait < 20*time.Millisecond; wait += 500 * time.Microsecond {
			held := g.lock(a)
			time.AfterFunc(5*time.Millisecond, func() { assert.NoError(t, held.Unlock(g.ctx)) })
			ctx, cancel := context.WithTimeout(g.ctx, wait)
			if l, err := client.Lock(ctx, uic.LockOptions{Name: "x"}); err == nil {
				require.NoError(t, l.Unlock(g.ctx))
			} else {
				require.ErrorIs(t, err, context.DeadlineExceeded)
			}
			cancel()
			time.Sleep(100 * time.Millisecond)
			require.Empty(t, a.Locks(), wait)
		}
	})
}

func TestAHolderThatIsCutOffKnowsBeforeAnotherHasTheLock(t *testing.T) {
	inBubble(t, func(t *testing.T, g *group) {
		n := g.plain("a,b,c")
		held := g.lock(n[2])
		turn := g.queueUp(n[0], n[0], uic.LockOptions{Name: "x"})
		g.isolate(n[2])
		deadline := held.Deadline()
		<-held.Done()
		assert.Equal(t, deadline, time.Now())
		require.ErrorIs(t, held.Err(), uic.ErrLockLost)
		require.ErrorIs(t, held.Unlock(g.ctx), uic.ErrLockLost)
		synctest.Wait()
		require.Empty(t, turn)
		assert.Greater(t, (<-turn).Token(), held.Token())
	})
}

func TestClosingAClientPassesItsLocksOn(t *testing.T) {
	inBubble(t, func(t *testing.T, g *group) {
		a, client := g.plain("a,b,c")[0], g.dial()
		held := g.lock(client)
		turn := g.queueUp(a, a, uic.LockOptions{Name: "x"})
		start := time.Now()
		go client.Close()
		<-turn
		assert.ErrorIs(t, held.Err(), uic.ErrLockLost)
		assert.Less(t, time.Since(start), time.Second)
	})
}

func TestAnElection(t *testing.T) {
	inBubble(t, func(t *testing.T, g *group) {
		n := g.plain("a,b,c")
		next, stop := iter.Pull2(g.dial().Holders(g.ctx, "leader"))
		defer stop()
		leader := func() string {
			h, err, _ := next()
			require.NoError(t, err)
			return h.Name + " " + h.Value
		}
		assert.Equal(t, " ", leader())
		_, err := n[2].Lock(g.ctx, uic.LockOptions{Name: "leader", Value: "host-c"})
		require.NoError(t, err)
		assert.Equal(t, "c host-c", leader())
		turn := g.queueUp(n[0], n[1], uic.LockOptions{Name: "leader", Value: "host-b"})
		require.NoError(t, n[2].Close())
		assert.Equal(t, "b host-b", leader())
		require.NoError(t, (<-turn).Unlock(g.ctx))
		assert.Equal(t, " ", leader())
	})
}

func TestWaitersCannotCrowdOutRenewals(t *testing.T) {
	inBubble(t, func(t *testing.T, g *group) {
		a, client := g.plain("a")[0], g.dial()
		held := g.lock(client)
		for range 128 {
			g.queueUp(a, client, uic.LockOptions{Name: "x"})
		}
		_, err := client.Lock(g.ctx, uic.LockOptions{Name: "x"})
		assertFate(t, err, uic.ErrNotSent, uic.ErrFull)
		time.Sleep(time.Minute)
		assert.NoError(t, held.Unlock(g.ctx))
	})
}

func TestConsensus(t *testing.T) {
	inBubble(t, func(t *testing.T, g *group) {
		n, client := g.plain("a,b,c"), g.dial()
		_, err := client.Decided(g.ctx, "x")
		require.ErrorIs(t, err, uic.ErrUndecided)
		want := uic.Decision{Name: "x", Value: []byte("red"), Proposer: "b", After: n[0].say("one event")}
		got, err := n[1].Propose(g.ctx, "x", []byte("red"))
		require.NoError(t, err)
		assert.Equal(t, want, got)

		late := g.open("d").read()
		require.NoError(t, n[1].Close())
		for _, propose := range []func(context.Context, string, []byte) (uic.Decision, error){client.Propose, late.Propose} {
			got, err = propose(g.ctx, "x", []byte("green"))
			require.NoError(t, err)
			assert.Equal(t, want, got)
		}
		require.NoError(t, client.DeleteDecision(g.ctx, "x"))
		require.ErrorIs(t, client.DeleteDecision(g.ctx, "x"), uic.ErrUndecided)

		for _, name := range []string{"", "a\nb", "@a/x", "\xff", strings.Repeat("x", 256)} {
			_, err = client.Propose(g.ctx, name, nil)
			assert.ErrorIs(t, err, uic.ErrNotSent, name)
			assert.ErrorIs(t, err, uic.ErrConfig, name)
		}
		_, err = client.Propose(g.ctx, "x", make([]byte, 1<<20+1))
		assertFate(t, err, uic.ErrNotSent, uic.ErrTooLarge)

		for i := range 300 {
			_, err = late.Propose(g.ctx, fmt.Sprintf("%03d", i), nil)
			require.NoError(t, err)
		}
		i := 10
		for d := range late.Decisions("009") {
			require.Equal(t, fmt.Sprintf("%03d", i), d.Name)
			i++
		}
		assert.Equal(t, 300, i)
	})
}

func TestABroadcastOrASuspicionIsTheSameForAll(t *testing.T) {
	inBubble(t, func(t *testing.T, g *group) {
		n, client := g.plain("a,b,c"), g.dial()
		time.AfterFunc(time.Second, func() {
			_, err := n[0].Broadcast(g.ctx, "1", []byte("in time"))
			assert.NoError(t, err)
		})
		for _, patience := range []time.Duration{time.Minute, 0} {
			d, err := client.AwaitBroadcast(g.ctx, "a", "1", patience)
			require.NoError(t, err)
			assert.Equal(t, "in time", string(d.Value))
		}

		patient := make(chan uic.Decision)
		go func() {
			d, _ := n[1].AwaitBroadcast(g.ctx, "a", "2", time.Hour)
			patient <- d
		}()
		_, err := n[2].Broadcast(g.ctx, "2", []byte("from another sender"))
		require.NoError(t, err)
		want, err := client.AwaitBroadcast(g.ctx, "a", "2", time.Second)
		require.ErrorIs(t, err, uic.ErrSuspected)
		assert.Equal(t, want, <-patient)
		got, err := n[0].Broadcast(g.ctx, "2", []byte("too late"))
		require.ErrorIs(t, err, uic.ErrSuspected)
		assert.Equal(t, want, got)
		assert.NoError(t, client.DeleteDecision(g.ctx, "@a/2"))
	})
}

func TestBuiltInServicesNameTheOldMembers(t *testing.T) {
	inBubble(t, func(t *testing.T, g *group) {
		a := g.besideOld("b,c")
		client := g.dial()
		for _, who := range []locker{a, client} {
			_, err := who.Lock(g.ctx, uic.LockOptions{Name: "x"})
			assertFate(t, err, uic.ErrNotSent, uic.ErrTooOld)
			assert.ErrorContains(t, err, ": b, c")
		}
		client.ask("its session goes on")
	})
}
