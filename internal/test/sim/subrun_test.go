package sim

import (
	"fmt"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/urgc/urgc/clag"
	"github.com/urgc/urgc/internal/wire"
)

// The schedule on which the paper's Figure 2 loses a confirmed message:
//
//  1. The coordinator decides A as the next number.
//  2. It is cut off before anyone hears of it.
//  3. The others NACK, and give that number to B.
//
// The coordinator must not have delivered A. When it returns it holds a decision
// that never became final, and must drop it.
func TestThePapersLostMessageSchedule(t *testing.T) {
	s, all := found(t, Options{Founders: 5})
	first := all[coordinator(all[0])]
	rest := without(all, first)
	decided := false
	s.OnFrame = func(from, _ *Node, frame []byte) bool {
		var d wire.Decision
		decided = decided || from == first && d.Decode(frame) == nil && d.Extends()
		return true
	}

	s.Partition(first)
	first.Send(1)
	s.Run(ms)
	require.True(t, decided)
	rest[0].Send(2)
	s.settle(50*ms, rest...)
	require.EqualValues(t, 1, first.Order(), "A was delivered on the decision")

	s.Heal()
	s.settle(time.Second, all...)
	events := first.History().Events()
	require.Len(t, events, 3)
	assert.Equal(t, rest[0].Host.Name(), events[1].Sender)
	assert.Equal(t, first.Host.Name(), events[2].Sender)
}

func TestNoTimerIsOnTheGoodPath(t *testing.T) {
	// Data, decision and, above three members, requests and hold. With three the
	// coordinator learns last, from its successor's hold.
	for size, hops := range map[int]int{1: 0, 2: 3, 3: 3, 5: 4, 9: 4} {
		s, all := found(t, Options{Founders: size})
		for _, sender := range all {
			sender.Send(64)
			// A hold that yields to the sender's caller is due a nanosecond later.
			s.Run(time.Duration(hops)*s.LAN.Delay + time.Nanosecond)
			for _, n := range all {
				require.True(t, n.Done(), "%d members: %v has not delivered after %d hops", size, n, hops)
			}
			s.Run(7 * ms)
		}
	}
}

func TestACrashCostsOneShortTimeout(t *testing.T) {
	for _, size := range []int{3, 5, 9} {
		for victim := range size {
			s, all := found(t, Options{Founders: size, Seed: uint64(victim)})
			rest := without(all, all[victim])
			s.traffic(ms/2, 64, all...)
			s.Run(20 * ms)
			all[victim].Crash()
			assert.Less(t, s.longestPause(20*ms, rest[0]), 7*ms)
			assert.Less(t, s.longestPause(100*ms, rest[0]), 2*ms, "the dead member was not passed over")
		}
	}
}

func TestTheEndOfABurstIsRepeated(t *testing.T) {
	for _, kind := range []wire.Kind{wire.KindData, wire.KindDecision, wire.KindRequest, wire.KindHold} {
		for _, size := range []int{3, 5} {
			t.Run(fmt.Sprintf("kind %d with %d members", kind, size), func(t *testing.T) {
				s, all := found(t, Options{Founders: size})
				start, dropped := s.Now(), 0
				s.OnFrame = func(_, _ *Node, frame []byte) bool {
					tail := kind != wire.KindData || len(frame) < 1000
					if wire.KindOf(frame) == kind && tail && s.Now() < start+ms {
						dropped++
						return false
					}
					return true
				}
				all[(int(coordinator(all[0]))+2)%size].Send(10_000)
				s.settle(15*ms, all...) // far less than a heartbeat
				require.Positive(t, dropped)
			})
		}
	}
}

func TestAMemberThatMissedAWholeBurstIsToldSoon(t *testing.T) {
	s, all := found(t, Options{Founders: 5})
	deaf := all[(coordinator(all[0])+3)%5]
	deaf.Deaf = true
	without(all, deaf)[0].Send(64)
	s.Run(ms)
	require.False(t, deaf.Done())
	deaf.Deaf = false
	s.settle(15*ms, all...)
}

func TestABadMemberIsPassedOverAndKept(t *testing.T) {
	for name, degrade := range map[string]func(*Node){
		"lossy": func(n *Node) { n.Loss = 0.3 },
		"slow":  func(n *Node) { n.Slow = 10 * ms },
	} {
		t.Run(name, func(t *testing.T) {
			s, all := found(t, Options{Founders: 5})
			const length = 2 * time.Minute
			degrade(all[2])
			// Two senders at a time, so that the turn goes round.
			stop, stopToo := s.traffic(10*ms, 200, all[0], all[1]), s.traffic(10*ms, 200, all[3], all[4])
			looks, skipped, late := 0, 0, 0
			for end := s.Now() + length; s.Now() < end; looks++ {
				s.Run(50 * ms)
				if all[0].Status().Skipped.Has(2) {
					skipped++
				}
				if all[0].History().Unordered(all[0].process()) > 1 {
					late++
				}
			}
			stop()
			stopToo()
			s.settle(time.Second, all...)
			assert.Greater(t, skipped, looks*8/10)
			assert.Less(t, late, looks/100+1)
			assert.EqualValues(t, 1, viewNumber(all[0]))
		})
	}
}

func TestOrderingGoesOnOverAOneWayLink(t *testing.T) {
	for _, size := range []int{3, 5} {
		s, all := found(t, Options{Founders: size})
		s.Block(all[0], all[1])
		stop := s.traffic(5*ms, 3000, all...)
		assert.Less(t, s.longestPause(5*time.Second, all[1]), 50*ms)
		stop()
		s.settle(100*ms, all...)
		assert.EqualValues(t, 1, viewNumber(all[0]))
		assert.Positive(t, all[1].Status().Counters.Recoveries)
	}
}

func TestADeafMemberDragsNobodyAlong(t *testing.T) {
	s, all := found(t, Options{Founders: 3})
	deaf := all[1]
	deaf.Deaf = true
	subrun := deaf.Status().Subrun
	s.traffic(ms, 64, all...)
	assert.Less(t, s.longestPause(2*time.Second, all[0]), 10*ms)
	assert.Equal(t, subrun, deaf.Status().Subrun)
	assert.False(t, deaf.Entity.HasMajority())
	s.view(2*time.Second, all[0], all[2])
}

func TestLateLargeDatagramsExcludeNobody(t *testing.T) {
	s, all := found(t, Options{Founders: 5})
	s.LAN.LargeBy = time.Second
	stops := []func(){s.traffic(50*ms, 5000, all...), s.traffic(20*ms, 20, all...)}
	s.Run(10 * time.Second)
	assert.Greater(t, all[0].Order(), uint64(300))
	for _, stop := range stops {
		stop()
	}
	s.settle(20*time.Second, all...)
	assert.Len(t, s.Live(), 5)
	assert.EqualValues(t, 1, viewNumber(all[0]))
}

func TestTheLargestMessageHoldsNobodyUp(t *testing.T) {
	s, all := found(t, Options{Founders: 3})
	s.LAN.Delay = ms
	stop := s.traffic(ms, 64, all[1], all[2])
	s.Run(10 * ms)
	all[0].Send(wire.MaxMessage)
	assert.Less(t, s.longestPause(100*ms, all[1]), 10*ms)
	require.Positive(t, all[0].History().Unordered(all[0].process()), "it was over too soon to show anything")
	stop()
	s.settle(5*time.Second, all...)
	assert.EqualValues(t, 1, viewNumber(all[0]))
}

func TestAGroupOrdersOverALongRoundTrip(t *testing.T) {
	s, all := found(t, Options{Founders: 5})
	s.LAN.Delay, s.LAN.Jitter = 20*ms, 5*ms
	stop := s.traffic(10*ms, 64, all...)
	s.Run(5 * time.Second)
	before := all[0].Status().Counters.Skips
	assert.Less(t, s.longestPause(5*time.Second, all[0]), 250*ms)
	assert.LessOrEqual(t, all[0].Status().Counters.Skips-before, uint64(5), "the timeout has not followed the round trip")
	stop()
	s.settle(time.Second, all...)
}

// With a bare majority every lost datagram takes a NACK to repair, so under loss
// most subruns have one.
func TestLossDoesNotLengthenTheTimeout(t *testing.T) {
	s, all := found(t, Options{Founders: 9, Member: clag.Config{ExcludeAfter: time.Hour}})
	for _, n := range all[5:] {
		n.Crash()
	}
	s.LAN.Loss = 0.15
	s.traffic(5*ms, 64, all[:5]...)
	s.Run(5 * time.Second)
	assert.Less(t, s.longestPause(5*time.Second, all[0]), 300*ms)
}

// In a large window some repair is nearly always lost too. Waiting for a timeout
// each time would cost an order of magnitude.
func TestALostRepairIsAskedForAgainAtOnce(t *testing.T) {
	took := func(loss float64) time.Duration {
		s, all := found(t, Options{Founders: 3, Member: clag.Config{ReceiveBuffer: 4 << 20}})
		s.LAN.Loss, s.LAN.Delay = loss, ms
		start := s.Now()
		all[0].Send(wire.MaxMessage)
		s.settle(10*time.Second, all...)
		return s.Now() - start
	}
	assert.Less(t, took(0.05), 6*took(0))
}

// The timeout starts far below the round trip, every member is needed, and one has
// missed the entries that are waiting to become final.
func TestABareMajorityOutgrowsATimeoutThatIsTooShort(t *testing.T) {
	for seed := range uint64(40) {
		s, all := found(t, Options{Founders: 4, Seed: seed})
		all[2].Crash()
		s.LAN.Delay, s.LAN.Jitter = 10*ms, 2*ms
		all[3].Deaf = true
		all[0].Send(8)
		s.Run(time.Duration(seed) * 3 * ms)
		all[3].Deaf = false
		s.settle(time.Second, all[0], all[1], all[3])
	}
}
