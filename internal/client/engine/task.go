package engine

import (
	"slices"

	"github.com/urgc/urgc/internal/wire"
)

// Task is work that makes calls of its own for as long as a session lasts.
type Task interface {
	// Step follows each of the session's, and returns when to call it again.
	Step(now wire.Time) (next wire.Time, done bool)
	// End says that the session is over, or is about to be closed.
	End(cause error)
}

// tasks holds those of one session.
type tasks struct{ running []Task }

// Tasks lends those that are not done.
func (ts *tasks) Tasks() []Task { return ts.running }

func (ts *tasks) step(now wire.Time) wire.Time {
	next := wire.Never
	ts.running = slices.DeleteFunc(ts.running, func(t Task) bool {
		at, done := t.Step(now)
		next = min(next, at)
		return done
	})
	return next
}

func (ts *tasks) endTasks(cause error) {
	for _, t := range ts.running {
		t.End(cause)
	}
	ts.running = nil
}
