package engine

import (
	"cmp"
	"slices"
	"time"

	"github.com/urgc/urgc/internal/wire"
)

// Task is work that makes calls of its own for as long as a session lasts.
type Task interface {
	// Step follows each of the session's, and returns when to call it again.
	Step(now wire.Time) (next wire.Time, done bool)
	// End says that the session is over, or is about to be closed.
	End(cause error)
}

// Go adds a task to the present session.
func (e *Entity) Go(t Task) {
	if err := cmp.Or(e.session.err, e.session.closing); err != nil {
		t.End(err)
		return
	}
	e.tasks = append(e.tasks, t)
}

// Tasks lends those that are not done.
func (e *Entity) Tasks() []Task { return e.tasks }

// Waiting counts the calls that are marked so, and are not settled.
func (e *Entity) Waiting() (n int) {
	for _, calls := range [...][]*Call{e.session.open, e.session.queued} {
		for _, c := range calls {
			if c.Waits && !c.over {
				n++
			}
		}
	}
	return n
}

// Lifetime is how long the group keeps a session that it does not hear.
func (e *Entity) Lifetime() time.Duration { return e.cfg.Lifetime }

func (e *Entity) stepTasks(now wire.Time) wire.Time {
	next := wire.Never
	e.tasks = slices.DeleteFunc(e.tasks, func(t Task) bool {
		at, done := t.Step(now)
		next = min(next, at)
		return done
	})
	return next
}

func (e *Entity) endTasks(cause error) {
	for _, t := range e.tasks {
		t.End(cause)
	}
	e.tasks = nil
}
