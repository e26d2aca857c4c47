package sim

import (
	"math"
	"testing"
	"time"

	"github.com/anishathalye/porcupine"
	"github.com/stretchr/testify/require"

	"github.com/urgc/urgc/internal/client/engine"
)

// access is a write that took an order number, or a read of the state after one.
type access struct {
	write bool
	order uint64
}

// lengthOfLog is a log as a single machine would keep it. It may also grow by events that no client sent.
var lengthOfLog = porcupine.Model{
	Init: func() any { return uint64(0) },
	Step: func(state, input, _ any) (bool, any) {
		length, _ := state.(uint64)
		a, _ := input.(access)
		return a.order > length || !a.write && a.order == length, a.order
	},
}

// recordAccesses runs four clients through a storm, each in a closed loop. Half of their reads
// go to the group, and half to some member's own state: after its barrier, or with none.
func recordAccesses(t *testing.T, seed uint64, barrier bool) (history []porcupine.Operation) {
	o := Trial{Seed: seed, Durable: seed%3 == 0}.options()
	o.Releases, o.Founders, o.Member.Replies = Releases{}, 3+int(seed%3), false
	calm, _ := foundForReads(t, o)
	s := newStorm(calm.World)
	var loop func(*Client)
	loop = func(c *Client) {
		at := s.now
		done := func(a access) {
			if a.order != 0 {
				history = append(history, porcupine.Operation{Input: a, Call: int64(at), Return: int64(s.now)})
			}
			s.After(time.Microsecond+s.UpTo(20*ms), func() { loop(c) })
		}
		switch n := s.any(); {
		case s.Chance(0.4):
			if call := c.Request("", 8, 1); call != nil {
				settled := call.Settled
				call.Settled = func() { settled(); done(access{true, uint64(call.Order)}) }
			}
		case s.Chance(0.5) || !n.Admitted() || !n.Alive():
			c.Read(func(r *engine.Read) { done(access{order: uint64(r.Order)}) })
		case barrier:
			n.Barrier().done = func() { done(access{order: n.Order()}) }
		default:
			done(access{order: n.Order()})
		}
	}
	for range 4 {
		loop(s.Dial(math.MaxInt32 * ms))
	}
	s.blow()
	require.NoError(t, s.Err())
	if len(s.groups) != 1 {
		return nil
	}
	return history
}

func TestPorcupineAcceptsReadsOnlyWithTheBarrier(t *testing.T) {
	enough := 2000
	if testing.Short() {
		enough = 200
	}
	accesses, rejected := 0, 0
	for seed := uint64(0); accesses < enough || rejected == 0; seed++ {
		require.Less(t, seed, uint64(200), "only %d accesses, and %d runs without the barrier rejected", accesses, rejected)
		history := recordAccesses(t, seed, true)
		require.True(t, porcupine.CheckOperations(lengthOfLog, history), "seed %d", seed)
		if accesses += len(history); rejected == 0 && !porcupine.CheckOperations(lengthOfLog, recordAccesses(t, seed, false)) {
			rejected++
		}
	}
}
