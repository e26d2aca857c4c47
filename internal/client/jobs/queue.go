package jobs

import (
	"math"

	"github.com/urgc/urgc/internal/wire"
)

// queue has each of its jobs in one backlog, or in one deal.
type queue struct {
	name, pattern string
	Settings
	workers []*Worker // the oldest first
	last    WorkerID  // whose turn it was
	totals  Totals

	returned, delayed, fresh, aside backlog

	full bool // it has refused a message, and no job has come or gone since

	jobs, bytes int
	starved     bool // no worker had room, and none has changed since
}

// Totals count since a queue was made.
type Totals struct {
	Acked   uint64
	Retried uint64 // tries that came to nothing
	Refused uint64 // messages, since it was full
}

func (q *queue) backlogs() [4]*backlog {
	return [...]*backlog{&q.returned, &q.delayed, &q.fresh, &q.aside}
}

// next is the backlog to deal from, if any. Older jobs go first.
func (q *queue) next(now wire.Ticks) *backlog {
	switch {
	case q.returned.count != 0:
		return &q.returned
	case q.delayed.count != 0 && q.delayed.peek().due <= now:
		return &q.delayed
	case q.fresh.count != 0:
		return &q.fresh
	}
	return nil
}

// hasten follows a cut in the delay. Only the first delayed job is looked at, so it must be the first due.
func (q *queue) hasten(latest wire.Ticks) {
	old := q.delayed
	q.delayed = backlog{}
	for j := range old.all {
		j.due = min(j.due, latest)
		q.delayed.push(&j)
	}
}

// rank orders the workers by preference.
func (q *queue) rank(w *Worker) uint64 {
	switch q.Policy {
	case LeastCost:
		return w.cost
	case Sorted:
		return uint64(w.ID)
	default:
		return 0
	}
}

// choose takes turns among the most preferred workers. If those are merely busy, the
// job waits for them.
func (q *queue) choose() *Worker {
	var chosen *Worker
	best := uint64(math.MaxUint64)
	for _, w := range q.workers {
		rank := q.rank(w)
		if !w.able() || rank > best {
			continue
		}
		if rank < best {
			best, chosen = rank, nil
		}
		if w.room() && (chosen == nil || chosen.ID <= q.last && w.ID > q.last) {
			chosen = w
		}
	}
	return chosen
}

func (q *queue) all(yield func(Job) bool) {
	for _, l := range q.backlogs() {
		for j := range l.all {
			if !yield(j) {
				return
			}
		}
	}
	for _, w := range q.workers {
		for _, d := range w.deals {
			if j, _, _ := first(d.Record); len(d.Record) != 0 && !yield(j) {
				return
			}
		}
	}
}
