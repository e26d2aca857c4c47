// Package wake is how the goroutines around a state machine wait for it. The machine
// runs under a lock and must not block, so it only raises something here.
package wake

import (
	"context"
	"sync"
	"time"
)

// Signal wakes one goroutine. Raising it again before that has woken does nothing.
type Signal chan struct{}

// NewSignal returns one that is not raised.
func NewSignal() Signal { return make(Signal, 1) }

// Raise never blocks.
func (s Signal) Raise() {
	select {
	case s <- struct{}{}:
	default:
	}
}

// Step takes what a machine has to send, and sends it outside the machine's lock. It
// returns when it must run next, or the zero Time if only a signal can give it work.
// Due is set the first time, and when that time has come.
type Step func(due bool) (next time.Time, err error)

// Loop runs step at once, and again after each Raise and at each time that it asks for.
// It returns step's first error, or nil once stop is closed.
func (s Signal) Loop(stop <-chan struct{}, step Step) error {
	timer := time.NewTimer(0)
	timer.Stop()
	defer timer.Stop()
	var armed time.Time
	var alarm <-chan time.Time // nil while it is not armed, which makes the select cheaper
	for due := true; ; {
		next, err := step(due)
		switch {
		case err != nil:
			return err
		case next.IsZero():
			alarm = nil
		case alarm == nil || !next.Equal(armed):
			timer.Reset(time.Until(next))
			armed, alarm = next, timer.C
		}
		select {
		case <-s:
			due = false
		case <-alarm:
			due, alarm = true, nil
		case <-stop:
			return nil
		}
	}
}

// Broadcast is a sync.Cond whose wait can be cancelled. Its owner's lock guards it, and
// the zero value works.
type Broadcast struct{ raised chan struct{} }

// Raise wakes all who wait.
func (b *Broadcast) Raise() {
	if b.raised != nil {
		close(b.raised)
		b.raised = nil
	}
}

// Wait lets go of the lock until the next Raise, or until ctx ends.
func (b *Broadcast) Wait(ctx context.Context, held sync.Locker) {
	if b.raised == nil {
		b.raised = make(chan struct{})
	}
	raised := b.raised
	held.Unlock()
	defer held.Lock()
	select {
	case <-raised:
	case <-ctx.Done():
	}
}

// After waits for a time, and reports false if stop is closed first.
func After(stop <-chan struct{}, d time.Duration) bool {
	select {
	case <-time.After(d):
		return true
	case <-stop:
		return false
	}
}
