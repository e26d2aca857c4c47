package uic_test

import (
	"bytes"
	"context"
	"fmt"
	"math/rand/v2"
	"slices"
	"strconv"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/urgc/urgc/uic"
	"github.com/urgc/urgc/uic/transport"
)

func shortSession(c *uic.ClientConfig) { c.SessionTimeout = time.Second }

func TestClientIsDeliveredEverywhereAndTakesOneOrderNumber(t *testing.T) {
	inBubble(t, func(t *testing.T, g *group) {
		a, b, c := g.three()
		o := g.dial(func(c *uic.ClientConfig) { c.Name = "visitor" })
		confirm, err := o.Request(g.ctx, uic.Message{Subject: "/a/b", Data: []byte("hello")})
		require.NoError(t, err)
		assert.Equal(t, uic.Order(2), confirm.Order)
		assert.Contains(t, []string{"a", "b", "c"}, confirm.Member)
		time.Sleep(time.Minute)
		assert.Equal(t, uic.Order(3), o.ask("after a long rest").Order)
		for _, n := range []*node{a, b, c} {
			ind := n.first(uic.KindMessage)
			ind.More = false
			assert.Equal(t, uic.Indication{Kind: uic.KindMessage, Order: 2, Sender: "visitor", Session: 1, Subject: "/a/b", Data: []byte("hello")}, ind)
		}
	})
}

func TestPipelinedRequestsRunOnceAndInOrderThroughLossAndACrash(t *testing.T) {
	inBubble(t, func(t *testing.T, g *group) {
		replicas := g.counters("a,b,c")
		o := g.dial()
		g.net.SetLoss(0.1)
		var calls []*uic.Call
		for i := range 3000 {
			if calls = append(calls, o.start("count")); i == 1500 {
				replicas[slices.IndexFunc(replicas, func(r *replica) bool { return o.talksTo(r.end) || r == replicas[2] })].crash()
			}
		}
		for i, call := range calls {
			confirm, err := call.Await(g.ctx)
			require.NoError(t, err)
			require.Equal(t, strconv.Itoa(i+1), string(confirm.Reply))
		}
	})
}

// The client hears nothing until every member that ran its request is gone.
func TestRetryGetsTheSavedReplyFromAMemberThatJoinedLater(t *testing.T) {
	inBubble(t, func(t *testing.T, g *group) {
		a := g.counters("a")[0]
		o := g.dial(func(c *uic.ClientConfig) { c.SessionTimeout = time.Minute })
		o.ask("count")
		g.net.Block(a.end, o.Endpoint)
		counted, waited := o.start("count"), o.start("wait")
		time.Sleep(10 * time.Millisecond)
		b := g.serve("b", &counter{})
		g.net.Block(b.end, o.Endpoint)
		time.Sleep(2 * time.Second)
		a.leave()
		require.NoError(t, <-a.ended)
		g.net.Heal()

		confirm, err := counted.Await(g.ctx)
		require.NoError(t, err)
		assert.Equal(t, uic.Confirm{Order: 3, Member: "b", Reply: []byte("2")}, confirm)
		assert.Equal(t, "4", string(o.ask("count").Reply))
		confirm, err = waited.Await(g.ctx)
		require.NoError(t, err)
		assert.Equal(t, "woken", string(confirm.Reply))
	})
}

func TestExpiredSessionFailsClearlyAndItsRecordingRunsNothing(t *testing.T) {
	inBubble(t, func(t *testing.T, g *group) {
		a := g.found("a")[0].read()
		o := g.dial(shortSession)
		o.ask("once")
		g.net.Partition([]*transport.Endpoint{o.Endpoint})
		late := o.start("too late")
		time.Sleep(3 * time.Second)
		g.net.Heal()
		_, err := late.Await(g.ctx)
		assertFate(t, err, uic.ErrOutcomeUnknown, uic.ErrSessionExpired)
		_, err = o.Request(g.ctx, text("later still"))
		assertFate(t, err, uic.ErrNotSent, uic.ErrSessionExpired)
		require.NoError(t, o.Close())

		// A member that joins now has no memory of the datagrams, so only the
		// table stands between them and a second execution.
		b := g.open("b").read()
		g.untilView("a,b", a, b)
		replayer := g.net.Attach()
		for _, p := range o.sent {
			p.Addr, p.Group = b.end.Info().Addr, false
			require.NoError(t, replayer.Send([]transport.Packet{p}))
			time.Sleep(time.Millisecond)
		}
		assert.Zero(t, b.Status().Counters.Dropped.Replayed)
		assert.Equal(t, 1, b.Status().Sessions, "the recording should have opened a session, under a new number")
		g.level(a, b)
		assert.Equal(t, []string{"once", "level"}, a.texts())
	})
}

func TestSessionsOutliveAnOutageAndEndWhenClosedOrSilent(t *testing.T) {
	inBubble(t, func(t *testing.T, g *group) {
		replicas := g.counters("a,b")
		o, closer, mute := g.dial(shortSession), g.dial(), g.dial(shortSession)
		for _, each := range []*outsider{o, closer, mute} {
			each.ask("count")
		}
		g.net.Partition([]*transport.Endpoint{replicas[0].end})
		time.Sleep(20 * time.Second)
		ctx, cancel := context.WithTimeout(g.ctx, time.Second)
		defer cancel()
		_, err := o.Request(ctx, text("count"))
		assertFate(t, err, uic.ErrOutcomeUnknown, context.DeadlineExceeded)
		assert.ErrorContains(t, err, "no majority")
		g.net.Heal()
		assert.Equal(t, "5", string(o.ask("count").Reply), "a request that was given up still has its place")
		time.Sleep(3 * time.Second)
		assert.Equal(t, "0", string(o.ask("ended").Reply))

		require.NoError(t, closer.Close())
		assert.Equal(t, "1", string(o.ask("ended").Reply))
		g.net.Partition([]*transport.Endpoint{mute.Endpoint})
		time.Sleep(2 * time.Second)
		assert.Equal(t, "2", string(o.ask("ended").Reply))
	})
}

func TestGather(t *testing.T) {
	inBubble(t, func(t *testing.T, g *group) {
		replicas := g.counters("a,b,c")
		o := g.dial()
		gather := func(k int) (names []string, err error) {
			confirms, err := o.Gather(g.ctx, text("echo k"), k)
			for _, c := range confirms {
				assert.Equal(t, uic.Confirm{Order: confirms[0].Order, Member: c.Member, Reply: []byte("echo k")}, c)
				names = append(names, c.Member)
			}
			slices.Sort(names)
			return slices.Compact(names), err
		}
		for k, want := range map[int]int{1: 1, 2: 2, 3: 3, uic.AllReplies: 3} {
			names, err := gather(k)
			require.NoError(t, err)
			assert.Len(t, names, want)
		}
		names, err := gather(4)
		assert.ErrorIs(t, err, uic.ErrNoReply)
		assert.Len(t, names, 3)
		_, err = gather(0)
		assertFate(t, err, uic.ErrNotSent, uic.ErrConfig)

		replicas[1].crash()
		names, err = gather(uic.AllReplies)
		require.NoError(t, err)
		assert.Equal(t, []string{"a", "c"}, names)

		g.serve("d", &counter{})
		time.Sleep(2 * time.Second)
		names, err = gather(uic.AllReplies)
		require.NoError(t, err)
		assert.Equal(t, []string{"a", "c", "d"}, names)
	})
}

func TestAnotherMemberAnswersForOneWhoseApplicationIsStuck(t *testing.T) {
	inBubble(t, func(t *testing.T, g *group) {
		g.base.Peers = []string{"a", "b", "c"}
		stuck := g.open("a", func(c *uic.Config) { c.Replies = true })
		g.serve("b", &counter{})
		g.serve("c", &counter{})
		g.untilView("a,b,c", stuck)
		o := g.dial(func(c *uic.ClientConfig) { c.Seeds = []string{stuck.end.Info().Addr.String()} })
		assert.Equal(t, "1", string(o.ask("count").Reply))
		time.Sleep(time.Second)
		start := time.Now()
		assert.Equal(t, "2", string(o.ask("count").Reply))
		assert.Zero(t, time.Since(start), "it should have moved to a member that answers")
	})
}

func TestListenerInAServiceDoesNotAnswerForIt(t *testing.T) {
	inBubble(t, func(t *testing.T, g *group) {
		g.counters("a")
		listener := g.open("l").read()
		g.untilView("a,l", listener)
		o := g.dial(func(c *uic.ClientConfig) { c.Seeds = []string{listener.end.Info().Addr.String()} })
		assert.Equal(t, uic.Confirm{Order: 3, Member: "a", Reply: []byte("1")}, o.ask("count"))
		assert.ErrorContains(t, listener.Reply(3, nil), "Config.Replies")
	})
}

func TestServeRefusesToStartFromAGap(t *testing.T) {
	inBubble(t, func(t *testing.T, g *group) {
		a := g.found("a")[0].read()
		assert.ErrorContains(t, <-g.serve("b", &counter{}).ended, "run the same service on every member")
		g.untilView("a", a)
	})
}

func TestSeededClientFollowsTheViewAwayFromItsSeed(t *testing.T) {
	inBubble(t, func(t *testing.T, g *group) {
		a := g.found("a")[0].read()
		o := g.dial(func(c *uic.ClientConfig) { c.Seeds = []string{a.end.Info().Addr.String()} })
		o.ask("one")
		b := g.open("b").read()
		g.untilView("a,b", a, b)
		time.Sleep(time.Second)
		require.NoError(t, a.Leave(g.ctx))
		assert.Equal(t, "b", o.ask("two").Member)
	})
}

func TestLargeRequestsAndReplies(t *testing.T) {
	inBubble(t, func(t *testing.T, g *group) {
		g.counters("a,b")
		o := g.dial()
		g.net.SetLoss(0.01)
		data := make([]byte, uic.MaxMessage)
		if testing.Short() {
			data = data[:1<<20]
		}
		_, _ = rand.NewChaCha8([32]byte{}).Read(data)
		copy(data, "echo ")
		confirm, err := o.Request(g.ctx, uic.Message{Data: data})
		require.NoError(t, err)
		assert.True(t, bytes.Equal(data, confirm.Reply))

		_, err = o.Request(g.ctx, uic.Message{Data: make([]byte, uic.MaxMessage+1)})
		assertFate(t, err, uic.ErrNotSent, uic.ErrTooLarge)
		confirm, err = o.Request(g.ctx, text(fmt.Sprint("big ", uic.MaxMessage+1)))
		assert.ErrorIs(t, err, uic.ErrNoReply)
		assert.NotErrorIs(t, err, uic.ErrOutcomeUnknown)
		assert.Equal(t, uic.Order(3), confirm.Order)
	})
}

// Together the replies exceed what a member keeps.
func TestPipelinedLargeRepliesAreNotLost(t *testing.T) {
	if testing.Short() {
		t.Skip("it moves 160 MiB")
	}
	inBubble(t, func(t *testing.T, g *group) {
		g.counters("a")
		o := g.dial()
		var calls []*uic.Call
		for range 160 {
			calls = append(calls, o.start("big 1048576"))
		}
		for i := range calls {
			confirm, err := calls[i].Await(g.ctx)
			require.NoError(t, err)
			require.Len(t, confirm.Reply, 1<<20)
			calls[i] = nil
		}
	})
}

func TestBlockedRequestsDoNotBlockLaterOnes(t *testing.T) {
	inBubble(t, func(t *testing.T, g *group) {
		g.base.Peers = []string{"a"}
		a := g.open("a", func(c *uic.Config) { c.Replies = true })
		g.tasks.Go(func() {
			for ind, err := range a.Indications(g.ctx) {
				if err == nil && string(ind.Data) == "now" {
					assert.NoError(t, a.Reply(ind.Order, nil))
				}
			}
		})
		o := g.dial()
		for range 100 {
			o.start("never")
		}
		for range 1000 {
			o.ask("now")
		}
	})
}

// A member that does not read stops the group.
func TestOverloadHoldsClientsBackAndExpiresNone(t *testing.T) {
	const clients, size = 20, 512
	inBubble(t, func(t *testing.T, g *group) {
		a := g.found("a", func(c *uic.Config) { c.HistoryBytes = 64 << 10 })[0]
		ctx, stop := context.WithCancel(g.ctx)
		var senders sync.WaitGroup
		accepted := make([]int, clients)
		for i := range clients {
			o := g.dial(func(c *uic.ClientConfig) { c.Name = strconv.Itoa(i) })
			o.ask("open")
			senders.Go(func() {
				time.Sleep(time.Second)
				for ; accepted[i] < 10000; accepted[i]++ {
					if _, err := o.Submit(ctx, uic.Message{Data: make([]byte, size)}); err != nil {
						assertFate(t, err, uic.ErrNotSent, context.Canceled)
						return
					}
				}
			})
		}
		time.Sleep(15 * time.Second)
		stop()
		senders.Wait()
		total := 0
		for _, n := range accepted {
			total += n
		}
		assert.Less(t, total, clients*512+4096)
		a.read()
		g.until("all is delivered", func() bool { return a.order() == uic.Order(1+clients+total) })
		assert.Equal(t, clients, a.Status().Sessions, "waiting must not expire a session")
	})
}

func TestCloseAndCancelSayWhatWasSent(t *testing.T) {
	inBubble(t, func(t *testing.T, g *group) {
		a := g.found("a")[0].read()
		o, fresh := g.dial(), g.dial()
		o.ask("one")
		g.isolate(a)
		ctx, cancel := context.WithTimeout(g.ctx, 3*time.Second)
		defer cancel()
		_, err := fresh.Request(ctx, text("withdrawn"))
		assertFate(t, err, uic.ErrNotSent, context.DeadlineExceeded)
		assert.ErrorContains(t, err, "no member answers")

		call := o.start("in flight")
		time.Sleep(time.Millisecond)
		require.NoError(t, o.Close())
		_, err = call.Await(g.ctx)
		assertFate(t, err, uic.ErrOutcomeUnknown, uic.ErrClosed)
		_, err = o.Request(g.ctx, text("closed"))
		assertFate(t, err, uic.ErrNotSent, uic.ErrClosed)

		g.net.Heal()
		fresh.ask("two")
		g.level(a)
		assert.Equal(t, []string{"one", "two", "level"}, a.texts())
	})
}

func TestClientLearnsThatTheGroupWasFoundedAnew(t *testing.T) {
	inBubble(t, func(t *testing.T, g *group) {
		first := g.counters("a")[0]
		o := g.dial()
		o.ask("count")
		first.crash()
		g.counters("a")
		assert.Equal(t, "1", string(g.dial().ask("count").Reply), "this one has the old session's number")
		_, err := o.Request(g.ctx, text("count"))
		assertFate(t, err, uic.ErrOutcomeUnknown, uic.ErrSessionExpired)
		assert.Equal(t, "2", string(g.dial().ask("count").Reply))
	})
}

func TestDialExplainsWhatIsWrong(t *testing.T) {
	inBubble(t, func(t *testing.T, g *group) {
		g.three()
		for want, change := range map[string]func(*uic.ClientConfig){
			"there is no key":        func(c *uic.ClientConfig) { c.Key = uic.Key{} },
			"not a valid name":       func(c *uic.ClientConfig) { c.Name = "two words" },
			"not a host and a port":  func(c *uic.ClientConfig) { c.Seeds = []string{"127.0.0.1"} },
			"choose from 1s to 24h":  func(c *uic.ClientConfig) { c.SessionTimeout = time.Millisecond },
			"when you give a Transp": func(c *uic.ClientConfig) { c.Interface = "lo" },
			"no member answers":      func(c *uic.ClientConfig) { c.Key = uic.NewKey() },
		} {
			cfg := uic.ClientConfig{Key: g.base.Key, Transport: g.net.Attach()}
			change(&cfg)
			ctx, cancel := context.WithTimeout(g.ctx, 2*time.Second)
			_, err := uic.Dial(ctx, cfg)
			cancel()
			assert.ErrorContains(t, err, want)
		}
	})
}
