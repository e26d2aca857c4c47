package sim

import (
	"errors"
	"fmt"
	"slices"

	"github.com/urgc/urgc/clag"
	"github.com/urgc/urgc/internal/test/check"
	"github.com/urgc/urgc/internal/wire"
)

// Barrier is one call of the read barrier at a member.
type Barrier struct {
	Passed bool

	entity *clag.Entity
	round  wire.Round
	owed   horizon
	done   func() // if set, it is told when it passes
}

// horizon is the last order number that anyone has delivered, in each group.
type horizon map[*group]uint64

func (w *World) horizon() horizon {
	h := horizon{}
	for _, g := range w.groups {
		h[g] = g.history.Len()
	}
	return h
}

// covers checks a state that was shown as current, of a group and after an order number.
// A copied disk forgets votes, and then nothing is promised.
func (w *World) covers(owed horizon, g *group, order uint64) error {
	if g == nil {
		return errors.New("stale read: it is in no group yet")
	}
	if order < owed[g] && !w.copies.made {
		return fmt.Errorf("stale read: it has the events up to %d, and %d was delivered before the call", order, owed[g])
	}
	return nil
}

// Barrier calls the read barrier. When that passes, it is held against all that was delivered by now.
func (n *Node) Barrier() *Barrier {
	b := &Barrier{entity: n.Entity, round: n.Entity.Barrier(), owed: n.w.horizon()}
	n.barriers = append(n.barriers, b)
	n.wakeBy(n.w.now)
	n.w.Tracef("%v calls the barrier, in round %d", n, b.round)
	return b
}

// passBarriers follows each step.
func (n *Node) passBarriers() {
	n.barriers = slices.DeleteFunc(n.barriers, func(b *Barrier) bool {
		if b.entity != n.Entity {
			b.entity, b.round = n.Entity, n.Entity.Barrier()
		}
		if b.Passed = b.round <= n.Entity.Passed(); !b.Passed {
			return false
		}
		if err := n.w.covers(b.owed, n.app.group, n.Order()); err != nil {
			n.w.Fail(fmt.Errorf("%v: %w", n, err))
		}
		if n.passed++; b.done != nil {
			b.done()
		}
		return true
	})
}

// addReaders has members call the barrier, often just after another has delivered.
func (s *storm) addReaders() {
	s.reads = true
	s.OnDeliver = func(*Node, *check.Delivery) {
		if s.Chance(0.2) {
			s.After(0, s.read)
		}
	}
}

func (s *storm) read() {
	if len(s.Clients) != 0 && s.Chance(0.6) {
		crowd{s}.readOutside()
	} else if n := s.any(); n.Alive() {
		n.Barrier()
	}
}

// finishBarriers requires that every barrier passes in a group that has converged.
func (s ending) finishBarriers(core []*Node) {
	if !s.reads {
		return
	}
	waits := func(n *Node) bool { return len(n.barriers) != 0 && n.Registry().Features.Covers(wire.FeatureServices) }
	for _, n := range core {
		n.Barrier()
	}
	s.await(core, "a barrier does not pass", func() bool { return !slices.ContainsFunc(core, waits) })
}
