package jobs

import (
	"cmp"
	"slices"

	"github.com/urgc/urgc/internal/wire"
)

type (
	// WorkerID counts the workers that have joined, from 1.
	WorkerID uint64
	// DealNumber counts the deals to one worker, from 1.
	DealNumber uint64
)

// firstConsumer is above every subscriber to a queue without acknowledgements.
const firstConsumer = 1 << 59

// Consumer names the worker in a subscription, which then carries its deals.
func (id WorkerID) Consumer() wire.ConsumerID { return firstConsumer + wire.ConsumerID(id) }

// WorkerOf undoes WorkerID.Consumer, or gives zero.
func WorkerOf(c wire.ConsumerID) WorkerID { return WorkerID(max(c, firstConsumer) - firstConsumer) }

// Deal is one try of a job.
type Deal struct {
	Number DealNumber
	// Record is the encoded job. It is empty once the try has taken too long. The deal
	// stays until the worker speaks of it, so one that hangs spoils no more jobs.
	Record []byte

	due wire.Ticks
	// cost is the job's, or zero if its end needs more than counting. By then the record has left the cache.
	cost int
}

// Worker is a place in a queue. Others only read it.
type Worker struct {
	ID      WorkerID
	Session wire.SessionID

	queue   *queue
	cost    uint64
	window  int
	timeout Millis
	stopped bool
	// A silent worker is dealt nothing. When a host with many dies, their sessions end one after
	// another, and a job that went from each to the next would use up its tries.
	silent bool
	dealt  DealNumber
	deals  []Deal // by rising number

	bytes, overdue int // of deals
}

// After lends the open deals that follow a number.
func (w *Worker) After(n DealNumber) []Deal {
	i, _ := slices.BinarySearchFunc(w.deals, n+1, func(d Deal, n DealNumber) int { return cmp.Compare(d.Number, n) })
	return w.deals[i:]
}

func (w *Worker) able() bool { return !w.stopped && w.overdue == 0 }

func (w *Worker) room() bool {
	return w.able() && !w.silent && len(w.deals) < w.window && w.bytes < MaxWindowBytes
}

func (w *Worker) hold(d Deal) {
	if w.deals, w.bytes = append(w.deals, d), w.bytes+len(d.Record); len(d.Record) == 0 {
		w.overdue++
	}
}

// take empties a deal that has its job.
func (w *Worker) take(d *Deal) Job {
	j, _, _ := first(d.Record)
	w.empty(d)
	return j
}

func (w *Worker) empty(d *Deal) { d.Record, w.bytes = nil, w.bytes-len(d.Record) }

// close ends the deals that the runs name, and passes on those that still have their jobs.
func (w *Worker) close(runs []Run, settle func(*Deal, Verdict)) {
	const closed = ^wire.Ticks(0)
	for _, run := range runs {
		deals := w.After(max(run.First, 1) - 1)
		for i := 0; i < len(deals) && deals[i].Number < run.First+DealNumber(run.Count); i++ {
			switch d := &deals[i]; {
			case d.due == closed:
			case len(d.Record) == 0:
				w.overdue--
			default:
				settle(d, run.Verdict)
			}
			deals[i].due = closed
		}
	}
	w.deals = slices.DeleteFunc(w.deals, func(d Deal) bool { return d.due == closed })
}
