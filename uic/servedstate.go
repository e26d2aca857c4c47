package uic

import (
	"cmp"
	"context"
	"io"
	"slices"

	"go.uber.org/atomic"
)

// servedState lets one goroutine at a time at a service, and knows how far it has got.
type servedState struct {
	// turn is the lock on the rest. It is a channel so that a wait for it can end.
	turn    chan struct{}
	service Service
	clocked *clockedService
	applied Order // zero while the state reflects no known event
	waiting []*stateWaiter
}

// stateWaiter is a goroutine that waits for an event to be applied.
type stateWaiter struct {
	order Order
	ready chan struct{}
	gone  atomic.Bool
}

func newServedState(service Service) *servedState {
	return &servedState{turn: make(chan struct{}, 1), service: service, clocked: newClockedService(service)}
}

// lock takes the turn in order to follow the log.
func (s *servedState) lock() {
	s.turn <- struct{}{}
	s.clocked.clock.applying = true
}

func (s *servedState) unlock() {
	s.clocked.clock.applying = false
	<-s.turn
}

func (s *servedState) Snapshot(w io.Writer) error {
	s.turn <- struct{}{}
	defer s.unlock()
	return s.clocked.snapshot(w)
}

// Restore may go back in the order. The KindRestored that follows says where to.
func (s *servedState) Restore(r io.Reader) error {
	s.turn <- struct{}{}
	defer s.unlock()
	s.applied = 0
	return s.clocked.restore(r)
}

func (s *servedState) apply(next *Indication, reply func(Order, []byte)) {
	s.lock()
	defer s.unlock()
	before := s.applied // an early message has no order number
	s.applied = 0       // should Apply panic
	if next.Kind != KindRestored {
		ind := *next
		ind.More, ind.Ticket = false, 0 // they differ from member to member
		s.clocked.apply(&ind, reply)
	}
	if s.applied = cmp.Or(next.Order, before); len(s.waiting) != 0 {
		s.waiting = slices.DeleteFunc(s.waiting, func(w *stateWaiter) bool {
			if w.order <= s.applied {
				close(w.ready)
			}
			return w.order <= s.applied
		})
	}
}

// inspect runs f once the state reflects an event. It gives ErrClosed if stopped is closed first.
func (s *servedState) inspect(ctx context.Context, stopped <-chan struct{}, order Order, f func(Order)) error {
	for {
		select {
		case s.turn <- struct{}{}:
		case <-ctx.Done():
			return context.Cause(ctx)
		}
		select {
		case <-stopped:
			s.unlock()
			return ErrClosed
		default:
		}
		if s.applied >= max(order, 1) {
			break
		}
		if err := s.await(ctx, stopped, order); err != nil {
			return err
		}
	}
	defer s.unlock()
	f(s.applied)
	return nil
}

// await gives up the turn, and waits until it is worth taking again.
func (s *servedState) await(ctx context.Context, stopped <-chan struct{}, order Order) error {
	w := &stateWaiter{order: order, ready: make(chan struct{})}
	// Those who gave up are dropped here, since they cannot wait for the turn to do it.
	s.waiting = append(slices.DeleteFunc(s.waiting, func(w *stateWaiter) bool { return w.gone.Load() }), w)
	s.unlock()
	select {
	case <-w.ready:
	case <-stopped:
	case <-ctx.Done():
		w.gone.Store(true)
		return context.Cause(ctx)
	}
	return nil
}
