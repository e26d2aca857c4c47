package tree

import (
	"bytes"
	"context"
	"slices"
	"strconv"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/urgc/urgc/internal/wake"
	"github.com/urgc/urgc/uic"
	"github.com/urgc/urgc/uic/uictest"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func virtual(t *testing.T, test func(r *rig)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		t.Cleanup(func() { time.Sleep(time.Second) }) // for what the links still hold
		test(newRig(t))
	})
}

func skipIfShort(t *testing.T) {
	t.Helper()
	if testing.Short() {
		t.Skip("it is slow under the race detector, and others take the same paths")
	}
}

func TestChannelsAcrossThreeSites(t *testing.T) {
	virtual(t, func(r *rig) {
		top := r.city("top", 3, "").named(".")
		east, west := r.city("east", 3, "top").named(".1"), r.city("west", 1, "top").named(".2")
		x, y := east.client("x", "ops"), west.inside("y", "ops")
		x.reads("enter ops .1 x", "enter ops .2 y")
		entry := y.read()
		assert.Equal(r, Event{Kind: KindEnter, Own: true, Channel: "ops", Site: ".2", Sender: "y", Members: []Peer{{".1", "x"}, {".2", "y"}}}, entry)

		began := time.Now()
		x.say("ops", "hello")
		y.reads("message ops .1 x hello")
		x.reads("message ops .1 x hello")
		assert.Less(r, time.Since(began), 2*oneWay+2*time.Millisecond, "one round trip to the root")

		outsider := top.client("z")
		outsider.say("ops", "")
		outsider.say("nobody", "lost on nobody")
		require.NoError(r, outsider.Flush(r.ctx))
		require.NoError(r, y.Leave(r.ctx, "ops"))
		x.reads("message ops . z", "leave ops .2 y")
		y.reads("message ops . z", "leave ops .2 y")

		east.roots("ops")
		status := top.status()
		assert.Equal(r, []ChannelStatus{{Name: "ops", Root: ".1", Below: true}}, status.Channels)
		assert.Empty(r, west.status().Channels)
		assert.Empty(r, status.Problems)
		require.Len(r, status.Children, 2)
		assert.True(r, status.Children[0].Up && east.status().Parent.Up)
		assert.Equal(r, ".", east.status().Parent.Site)

		require.NoError(r, x.Close())
		r.until("the channel is forgotten", func() bool { return len(top.status().Channels) == 0 })
	})
}

func TestOrdinaryReadersSeeNothingOfTheTree(t *testing.T) {
	virtual(t, func(r *rig) {
		top := r.city("top", 3, "")
		client := top.Client()
		all, err := client.Subscribe(r.ctx, uic.SubscribeOptions{All: true})
		require.NoError(r, err)
		x := top.client("x", "ops")
		x.say("ops", "tree")
		require.NoError(r, x.Flush(r.ctx))
		ticket, err := top.Replica("a").member.Submit(r.ctx, uic.Message{Data: []byte("plain")})
		require.NoError(r, err)
		assert.Equal(r, uic.Ticket(1), ticket)
		for ind, err := range all.Indications(r.ctx) {
			require.NoError(r, err)
			assert.Equal(r, "2 plain", strconv.Itoa(int(ind.Order))+" "+string(ind.Data), "only the first view comes before it")
			break
		}
		time.Sleep(time.Second)
		b := top.Replica("b")
		b.mu.Lock()
		defer b.mu.Unlock()
		assert.Len(r, b.seen, 2)
	})
}

func TestAMessageCrossesALinkOnceOrNever(t *testing.T) {
	virtual(t, func(r *rig) {
		top, east := r.city("top", 1, ""), r.city("east", 1, "top")
		far, x := top.inside("far", "wide"), east.inside("x", "wide", "local")
		east.roots("local")
		for channel, up := range map[string]int{"local": 0, "wide": MaxMessage} {
			beforeUp, beforeDown := r.written("east"), r.written("top")
			require.NoError(r, x.Emit(r.ctx, channel, make([]byte, MaxMessage)))
			require.NoError(r, x.Flush(r.ctx))
			assert.InDelta(r, up, r.written("east")-beforeUp, 5000, channel)
			assert.InDelta(r, 0, r.written("top")-beforeDown, 5000, channel)
		}
		far.reads("enter wide . far", "enter wide .1 x")
		assert.Len(r, far.read().Data, MaxMessage)
	})
}

// stream emits numbers until stop, and checks that each reader gets them all, once and in order.
type stream struct {
	workers sync.WaitGroup
	stop    func()
	mu      sync.Mutex
	pause   time.Duration // the longest between two messages
}

func (r *rig) stream(channel string, from user, to ...user) *stream {
	ctx, stop := context.WithCancel(r.ctx)
	s := &stream{stop: stop}
	s.workers.Go(func() {
		for n := 0; wake.After(ctx.Done(), 20*time.Millisecond); n++ {
			assert.NoError(r, from.Emit(r.ctx, channel, []byte(strconv.Itoa(n))))
		}
		assert.NoError(r, from.Emit(r.ctx, channel, []byte("end")))
	})
	for _, u := range to {
		s.workers.Go(func() {
			n, last := 0, time.Now()
			for ev, err := range u.Events(r.ctx) {
				if !assert.NoError(r, err) || !assert.NotEqual(r, KindGap, ev.Kind) || string(ev.Data) == "end" {
					return
				}
				if ev.Kind != KindMessage {
					continue
				}
				if !assert.Equal(r, strconv.Itoa(n), string(ev.Data)) {
					return
				}
				s.mu.Lock()
				n, s.pause, last = n+1, max(s.pause, time.Since(last)), time.Now()
				s.mu.Unlock()
			}
		})
	}
	return s
}

func (s *stream) end() time.Duration {
	s.stop()
	s.workers.Wait()
	return s.pause
}

func TestAnotherMemberTakesTheLinkOver(t *testing.T) {
	for _, side := range []string{"top", "east"} {
		for _, fault := range []string{"process", "host", "partition"} {
			t.Run(side+"/"+fault, func(t *testing.T) {
				virtual(t, func(r *rig) { takeOver(r, side, fault) })
			})
		}
	}
}

func takeOver(r *rig, side, fault string) {
	top, east := r.city("top", 3, ""), r.city("east", 3, "top")
	x, y := east.client("x", "ops"), top.client("y", "ops")
	s := r.stream("ops", x, x, y)
	time.Sleep(time.Second)
	victim, holder := east, east.status().Parent.Holder
	if side == "top" {
		victim, holder = top, top.status().Children[0].Holder
	}
	r.set(r.silent, side+"-"+holder, fault == "host")
	limit := time.Second
	if fault == "partition" {
		victim.Partition([]string{holder})
		limit += stalledAfter
	} else {
		victim.Crash(holder)
	}
	time.Sleep(5 * time.Second)
	pause := s.end()
	r.Log("the longest pause was", pause)
	assert.Less(r, pause, limit)
}

func TestAJoinerGetsTheSitesState(t *testing.T) {
	skipIfShort(t)
	virtual(t, func(r *rig) {
		top, east := r.city("top", 3, ""), r.city("east", 3, "top")
		x, y := east.client("x", "ops"), top.client("y", "ops")
		s := r.stream("ops", x, x, y)
		for _, name := range east.Names() {
			east.Restart(name)
			top.Restart(name)
		}
		time.Sleep(time.Second)
		s.end()
		assert.Equal(r, ".1", east.status().Name)
	})
}

func TestDurableSitesComeBackFromATotalOutage(t *testing.T) {
	skipIfShort(t)
	virtual(t, func(r *rig) {
		small := func(c *uic.Config) { c.RetainBytes = 1 << 20 } // so that they start from a checkpoint
		top, east := r.city("top", 3, "", uictest.Durable(r), small), r.city("east", 3, "top", uictest.Durable(r), small)
		x, y := east.client("x", "ops", "bulk"), top.client("y", "ops", "bulk")
		s := r.stream("ops", x, x, y)
		r.set(r.cutOff, "east", true)
		for range 30 {
			require.NoError(r, y.Emit(r.ctx, "elsewhere", make([]byte, 100<<10)))
		}
		require.NoError(r, y.Flush(r.ctx))
		time.Sleep(time.Second)
		top.Crash(top.Names()...)
		east.Crash(east.Names()...)
		time.Sleep(20 * time.Second)
		r.set(r.cutOff, "east", false)
		east.Restart(east.Names()...)
		top.Restart(top.Names()...)
		time.Sleep(time.Second)
		s.end()
		assert.Equal(r, ".1", east.status().Name)
	})
}

func TestWhatWaitsWhileALinkIsCut(t *testing.T) {
	virtual(t, func(r *rig) {
		top, east := r.city("top", 1, ""), r.city("east", 1, "top")
		far := top.inside("far", "wide")
		x, y := east.inside("x", "wide", "local"), east.client("y", "local")
		east.roots("local")
		x.skipsTo("enter local .1 y")
		r.set(r.cutOff, "east", true)
		x.say("wide", "first")
		x.say("local", "second")
		far.say("wide", "meanwhile")
		y.say("local", "free")
		y.reads("enter local .1 y", "message local .1 y free", "cut off")
		east.reports("the link to the parent is down")
		top.reports("the link to the site .1 is down")
		soon, cancel := context.WithTimeout(r.ctx, 20*time.Second)
		defer cancel()
		err := x.Flush(soon)
		require.ErrorIs(r, err, uic.ErrOutcomeUnknown)
		require.ErrorIs(r, err, errCutOff)
		assert.Positive(r, top.status().Children[0].LagBytes)

		r.set(r.cutOff, "east", false)
		x.reads("message local .1 y free", "cut off")
		rest := []string{show(x.read()), show(x.read()), show(x.read()), show(x.read())}
		require.Contains(r, rest, "reconnected")
		rest = slices.DeleteFunc(rest, func(ev string) bool { return ev == "reconnected" })
		assert.Equal(r, []string{"message wide . far meanwhile", "message wide .1 x first", "message local .1 x second"}, rest)
	})
}

// flood emits more than any queue holds, and returns how long that took.
func flood(u user, channel string) time.Duration {
	began := time.Now()
	for range 16 {
		require.NoError(u.r, u.Emit(u.r.ctx, channel, make([]byte, MaxMessage)))
	}
	require.NoError(u.r, u.Flush(u.r.ctx))
	return time.Since(began)
}

func TestACutOffSiteHoldsOthersBackAndThenGetsAGap(t *testing.T) {
	virtual(t, func(r *rig) {
		top, east := r.city("top", 1, ""), r.city("east", 1, "top")
		top.inside("anchor", "quiet")
		x := east.inside("x", "wide", "local")
		watcher := top.inside("watcher", "wide")
		east.roots("local")
		x.skipsTo("enter wide . watcher")
		r.set(r.cutOff, "east", true)
		var watching sync.WaitGroup
		watching.Go(func() { watcher.skipsTo("leave wide .1 x") })
		sender := top.inside("sender")
		var flooding sync.WaitGroup
		flooding.Go(func() { assert.InDelta(r, 10, flood(sender, "wide").Seconds(), 1) })
		watching.Wait()
		require.NoError(r, watcher.Leave(r.ctx, "wide"))
		flooding.Wait()
		top.reports("gave up on the site .1")

		x.say("local", "still")
		x.reads("cut off", "message local .1 x still")
		r.set(r.cutOff, "east", false)
		x.reads("reconnected", "gap wide", "enter wide .1 x")
		x.say("local", "and no gap")
		x.reads("message local .1 x and no gap")
	})
}

func TestAnEntityThatDoesNotReadGetsAGap(t *testing.T) {
	virtual(t, func(r *rig) {
		top := r.city("top", 1, "")
		slow, sender := top.client("slow", "ops"), top.inside("sender")
		assert.InDelta(r, 10, flood(sender, "ops").Seconds(), 1)
		for slow.read().Kind != KindGap {
		}
		slow.reads("enter ops . slow")
		sender.say("ops", "again")
		slow.reads("message ops . sender again")
		assert.Equal(r, uint64(1), top.status().Gaps)
	})
}

func TestADeadEntityLeaves(t *testing.T) {
	virtual(t, func(r *rig) {
		top, east := r.city("top", 1, ""), r.city("east", 1, "top")
		y, x := top.inside("y", "ops"), east.client("x", "ops")
		east.Partition([]string{"x"})
		began := time.Now()
		y.reads("enter ops . y", "enter ops .1 x", "leave ops .1 x")
		assert.InDelta(r, 10, time.Since(began).Seconds(), 1.5)
		east.Heal()
		for _, err := range x.Events(r.ctx) {
			if err != nil {
				require.ErrorIs(r, err, uic.ErrSessionExpired)
			}
		}
		require.ErrorIs(r, x.Emit(r.ctx, "ops", nil), uic.ErrNotSent)
	})
}

func TestCloseHandsOverWhatWasEmitted(t *testing.T) {
	virtual(t, func(r *rig) {
		top, east := r.city("top", 1, ""), r.city("east", 1, "top")
		y, x := top.inside("y", "ops"), east.client("x", "ops")
		x.say("ops", "goodbye")
		require.NoError(r, x.Close())
		y.reads("enter ops . y", "enter ops .1 x", "message ops .1 x goodbye", "leave ops .1 x")
		require.ErrorIs(r, x.Enter(r.ctx, "ops"), uic.ErrClosed)
	})
}

// Full requests reuse their buffers, at the entity and at each site.
func TestAFloodArrivesUnchanged(t *testing.T) {
	virtual(t, func(r *rig) {
		const count = 12_000
		top, east := r.city("top", 1, ""), r.city("east", 1, "top")
		x := east.inside("x", "ops")
		message := func(n int) []byte { return bytes.Repeat([]byte{byte(n), byte(n >> 8)}, 500) }
		var reading sync.WaitGroup
		for i, u := range []user{x, east.client("y", "ops"), top.inside("z", "ops"), top.inside("slow", "ops")} {
			reading.Go(func() {
				n := 0
				for ev, err := range u.Events(r.ctx) {
					if i == 3 && n%100 == 0 {
						time.Sleep(10 * time.Millisecond)
					}
					if err == nil && ev.Kind == KindEnter {
						continue
					}
					if n++; !assert.True(r, bytes.Equal(message(n), ev.Data), "message %d: %v", n, err) || n == count {
						return
					}
				}
			})
		}
		for n := range count {
			require.NoError(r, x.Emit(r.ctx, "ops", message(n+1)))
		}
		reading.Wait()
	})
}

// The time is virtual, so this is about windows and framing, and not about any processor.
func TestOneSenderFillsALink(t *testing.T) {
	skipIfShort(t)
	virtual(t, func(r *rig) {
		const count, size = 20_000, 1000
		top, east := r.city("top", 1, ""), r.city("east", 1, "top").named(".1")
		for _, way := range [][2]*city{{east, top}, {top, east}} {
			channel := "from-" + way[0].name
			top.inside("anchor", channel).drain()
			from, to := way[0].inside("from"), way[1].inside("to", channel)
			to.read()
			var emitting sync.WaitGroup
			emitting.Go(func() {
				for range count {
					assert.NoError(r, from.Emit(r.ctx, channel, make([]byte, size)))
				}
			})
			began := time.Now()
			for range count {
				require.Len(r, to.read().Data, size)
			}
			share := float64(count*size*perByte) / float64(time.Since(began))
			r.Logf("%s: %.0f%% of the link", channel, 100*share)
			assert.Greater(r, share, 0.85)
			emitting.Wait()
		}
	})
}
