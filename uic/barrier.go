package uic

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"go.uber.org/atomic"

	"github.com/urgc/urgc/clag"
	"github.com/urgc/urgc/internal/wake"
	"github.com/urgc/urgc/internal/wire"
)

// maxFences bounds the fences that wait for the reader. Later calls share the last.
const maxFences = 64

var (
	errNoMajority = errors.New("this member has not reached a majority of the voters")
	errUnread     = errors.New("the application has not read what is delivered: keep reading Indications, and call Barrier from another goroutine")
	errCatchingUp = errors.New("this member has not caught up with the group")
)

// Barrier returns once the loop that reads Indications has finished with all that any
// member had delivered or confirmed before the call. What the application reads from
// its state afterwards is linearizable. It gives an order number that the state reflects.
//
// It asks a majority of the voters, trusts no clock, and writes nothing to the log or
// the disk. Concurrent calls share the question. It must not be called from that loop.
// It fails with ErrTooOld beside a member of the first release.
func (m *Member) Barrier(ctx context.Context) (Order, error) {
	d, machine := m.driver, m.machine
	var f *fence
	for f == nil {
		d.do(func() {
			if entity := machine.current.entity; d.err == nil && entity.Registry().Features.Covers(wire.FeatureServices) {
				var fresh bool
				if f, fresh = machine.fences.join(entity); fresh {
					d.step()
				}
			}
		})
		if f == nil {
			if err := m.awaitServices(ctx); err != nil {
				return 0, err
			}
		}
	}
	select {
	case <-f.open:
		return f.order, nil
	case <-d.done:
		return 0, d.err
	case <-ctx.Done():
		var why error
		d.do(func() { why = f.obstacle(machine.current.entity) })
		return 0, fmt.Errorf("%w: %w", context.Cause(ctx), why)
	}
}

func (m *Member) awaitServices(ctx context.Context) error {
	if err := m.Err(); err != nil {
		return err
	}
	return m.awaitFeature(ctx, wire.FeatureServices)
}

// fence holds back the callers that share a round of the barrier.
type fence struct {
	round wire.Round
	open  chan struct{}

	// Once the round has passed: the reader must have finished so many takes from the
	// receive queue, and then has the events up to order.
	passed bool
	takes  uint64
	order  Order
}

func (f *fence) obstacle(entity *clag.Entity) error {
	switch {
	case f.passed:
		return errUnread
	case !entity.HasMajority():
		return errNoMajority
	default:
		return errCatchingUp
	}
}

// fences follows rounds from the entity to the application. All but the atomics is under
// the driver's lock.
type fences struct {
	entity  *clag.Entity // whose rounds they have
	waiting []*fence
	reads   wake.Signal // clients' reads have passed their round

	finished atomic.Uint64 // the takes that the reader is done with
	awaited  atomic.Bool   // a fence waits for more
}

// join returns the fence for a call, and whether that needs a step.
func (s *fences) join(entity *clag.Entity) (f *fence, fresh bool) {
	s.follow(entity)
	round := entity.Barrier()
	if n := len(s.waiting); n != 0 {
		if last := s.waiting[n-1]; n >= maxFences || last.round == round && !last.passed {
			fresh, last.round, last.passed = last.round != round, round, false
			return last, fresh
		}
	}
	f = &fence{round: round, open: make(chan struct{})}
	s.waiting = append(s.waiting, f)
	return f, true
}

// mark returns a fence that opens once the reader has finished with what is delivered by now.
func (s *fences) mark(entity *clag.Entity, q *receiveQueue) *fence {
	s.follow(entity)
	f := &fence{open: make(chan struct{}), passed: true, takes: q.takesToEmpty(), order: Order(entity.Order())}
	s.waiting = append(s.waiting, f)
	s.release(q)
	return f
}

// follow asks again when another incarnation has begun, whose state may come from elsewhere.
func (s *fences) follow(entity *clag.Entity) {
	if entity != s.entity {
		s.entity = entity
		for _, f := range s.waiting {
			f.round, f.passed = entity.Barrier(), false
		}
	}
}

// publish follows each step.
func (s *fences) publish(entity *clag.Entity, q *receiveQueue) {
	if entity.Agent().HasReads(entity.Passed()) {
		s.reads.Raise()
	}
	if len(s.waiting) == 0 {
		return
	}
	s.follow(entity)
	for _, f := range s.waiting {
		if !f.passed && f.round <= entity.Passed() && q.err == nil && entity.Suicide() == nil {
			f.passed, f.takes, f.order = true, q.takesToEmpty(), Order(entity.Order())
		}
	}
	s.release(q)
}

// release opens the fences that the reader has reached.
func (s *fences) release(q *receiveQueue) {
	// Whichever of this and finish comes second sees what the other has stored.
	s.awaited.Store(slices.ContainsFunc(s.waiting, func(f *fence) bool { return f.passed }))
	finished := s.finished.Load()
	s.waiting = slices.DeleteFunc(s.waiting, func(f *fence) bool {
		// A queue that has failed drops what the application has not seen.
		reached := f.passed && f.takes <= finished && q.err == nil
		if reached {
			close(f.open)
		}
		return reached
	})
}

// finish is the reader's call, with no lock, when it is done with all that it has taken.
func (s *fences) finish(d *driver, q *receiveQueue) {
	// Only the reader changes q.takes.
	if s.finished.Store(q.takes); s.awaited.Load() {
		d.do(func() { s.release(q) })
	}
}

// pause ends a reading loop, which may have broken off at the end of what it took.
func (r *reader) pause() {
	if r.read == len(r.batch.items) && !r.row.more() {
		r.machine.fences.finish(r.driver, r.machine.receiveQueue)
	}
}

// takesToEmpty is what takes will be when all that is queued now has been taken.
func (q *receiveQueue) takesToEmpty() uint64 {
	n := q.takes + uint64(len(q.spool.extents))
	if q.restore != nil {
		n++
	}
	if len(q.filling.items) != 0 {
		n++
	}
	return n
}
