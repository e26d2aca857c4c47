package object

import (
	"errors"
	"fmt"
	"log/slog"
	"runtime/debug"
	"sync"

	"github.com/urgc/urgc/object/internal/calls"
)

// maxWorkers bounds the operations that run at once, apart from those that make calls.
// Operations may sleep or do I/O, so it is far above the number of cores.
const maxWorkers = 1024

// operations are those that this member has code for, by object and name.
type operations map[string]map[string]Operation

// workers runs operations. The node's lock guards it, and is not held while one runs.
type workers struct {
	mu    *sync.Mutex
	ops   operations
	log   *slog.Logger
	group sync.WaitGroup
	// stuck gets the reason why this member cannot follow the log.
	stuck    chan error
	progress sync.Cond // an operation has finished

	runs  runs
	queue []*Tx
	wake  sync.Cond
	count int
	idle  int
	// coming is set while some worker is about to look at the queue. Only one is woken at a
	// time, and wakes the next, so short operations share a worker and cost no switch.
	coming bool
	closed bool
}

func newWorkers(mu *sync.Mutex, ops operations, log *slog.Logger) *workers {
	w := &workers{mu: mu, ops: ops, log: log, stuck: make(chan error, 1)}
	w.wake.L, w.progress.L = mu, mu
	return w
}

func (w *workers) add(job *calls.Job) {
	tx := &Tx{object: job.Object, mu: w.mu, job: job}
	job.Stop = stopper{tx}
	if job.Waits() {
		w.group.Go(func() {
			w.mu.Lock()
			defer w.mu.Unlock()
			w.execute(tx, false)
		})
		return
	}
	w.queue = append(w.queue, tx)
	w.summon()
}

func (w *workers) summon() {
	switch {
	case w.coming || len(w.queue) == 0:
	case w.idle != 0:
		w.idle, w.coming = w.idle-1, true
		w.wake.Signal()
	case w.count < maxWorkers:
		w.count, w.coming = w.count+1, true
		w.group.Go(w.work)
	}
}

func (w *workers) work() {
	w.mu.Lock()
	defer func() { // also if an operation ends the goroutine
		w.count, w.coming = w.count-1, false
		if !w.closed {
			w.summon()
		}
		w.mu.Unlock()
	}()
	for !w.closed {
		if w.coming = false; len(w.queue) == 0 {
			w.idle++
			w.wake.Wait()
			continue
		}
		tx := w.queue[0]
		if w.queue[0] = nil; len(w.queue) == 1 {
			w.queue = w.queue[:0] // which keeps its room
		} else {
			w.queue = w.queue[1:]
		}
		w.summon()
		w.execute(tx, true)
	}
}

var errGoexit = errors.New("the operation ended its goroutine")

// execute is entered and left with the lock held.
func (w *workers) execute(tx *Tx, pooled bool) {
	job, op := tx.job, w.ops[tx.job.Object][tx.job.Op]
	if op == nil && job.Replicated() {
		select {
		case w.stuck <- fmt.Errorf("every member must run %s.%s, and this one does not declare it: give it the program that the others run", job.Object, job.Op):
		default:
		}
		return
	}
	var result []byte
	var failure *calls.Failure
	skip, returned := tx.cancelled, false
	w.runs.add(tx)
	w.mu.Unlock()
	defer func() {
		if cause := recover(); cause != nil {
			w.log.Error("an operation panicked", "object", job.Object, "operation", job.Op, "cause", cause, "stack", string(debug.Stack()))
			failure = calls.Fail(calls.Failed, "%s.%s panicked: %v", job.Object, job.Op, cause)
		} else if !returned {
			failure = failureOf(errGoexit)
		}
		if err := tx.finish(); failure == nil {
			failure = failureOf(err)
		}
		w.mu.Lock()
		w.runs.remove(tx)
		tx.stop()
		w.coming = w.coming || pooled
		job.Finish(result, failure)
		w.progress.Signal()
	}()
	var err error
	switch {
	case skip:
	case op == nil:
		failure = calls.Fail(calls.Unknown, "the host of %q that took the call has no operation %q: give all its hosts the same program", job.Object, job.Op)
	default:
		result, err = op.run(tx, job)
		failure = failureOf(err)
	}
	returned = true
}

// stopper keeps the method out of Tx's API.
type stopper struct{ tx *Tx }

func (s stopper) Stop() { s.tx.stop() }

func (w *workers) close() {
	w.closed = true
	w.wake.Broadcast()
	w.progress.Broadcast()
}

func (w *workers) wait() { w.group.Wait() }
