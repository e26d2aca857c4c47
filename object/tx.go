package object

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/urgc/urgc/object/internal/calls"
	"github.com/urgc/urgc/object/internal/store"
)

// Tx is one run of an operation. Tables and counters are used through it, and it is the
// Caller of nested calls. It is of no use once the operation has returned.
//
// An operation ends only when its nested calls have. If one of them fails and nobody has
// waited for it, the operation fails.
type Tx struct {
	object string
	mu     *sync.Mutex // the node's, which guards the rest
	job    *calls.Job  // nil once the operation has returned
	nested []*pending
	slot   int           // in runs
	began  time.Duration // by their clock

	ctx       context.Context // made on demand
	cancel    context.CancelFunc
	cancelled bool
}

// Object is the name of the object that the operation runs at.
func (tx *Tx) Object() string { return tx.object }

// Context ends when the operation's work can no longer take effect.
func (tx *Tx) Context() context.Context {
	tx.mu.Lock()
	defer tx.mu.Unlock()
	if tx.ctx == nil {
		if tx.ctx, tx.cancel = context.WithCancel(context.Background()); tx.cancelled {
			tx.cancel()
		}
	}
	return tx.ctx
}

// stop ends the context. The lock is held.
func (tx *Tx) stop() {
	if tx.cancelled = true; tx.cancel != nil {
		tx.cancel()
	}
}

var errReturned = errors.New("object: a Tx was used after its operation had returned")

// lock returns the job. To go on without one would lose a write in silence.
func (tx *Tx) lock() *calls.Job {
	if tx.mu.Lock(); tx.job == nil {
		tx.mu.Unlock()
		panic(errReturned)
	}
	return tx.job
}

func (tx *Tx) get(row store.Row) ([]byte, bool) {
	job := tx.lock()
	defer tx.mu.Unlock()
	return job.Get(row)
}

func (tx *Tx) list(table string) []string {
	job := tx.lock()
	defer tx.mu.Unlock()
	return job.List(table)
}

func (tx *Tx) put(w store.Write) {
	job := tx.lock()
	defer tx.mu.Unlock()
	job.Put(w)
}

func (tx *Tx) fail(row store.Row, err error) {
	job := tx.lock()
	defer tx.mu.Unlock()
	job.Break(calls.Fail(calls.Failed, "%s.%s, key %q of %s: %v", job.Object, job.Op, row.Key, row.Table, err))
}

func (tx *Tx) start(_ context.Context, call *calls.Call, p *pending, _ bool) {
	p.open()
	job := tx.lock()
	defer tx.mu.Unlock()
	tx.nested = append(tx.nested, p)
	job.Call(call, p)
}

// track notes a nested call that could not be sent.
func (tx *Tx) track(p *pending) {
	tx.lock()
	defer tx.mu.Unlock()
	tx.nested = append(tx.nested, p)
}

// finish waits for the nested calls, and returns a failure that nobody has seen.
func (tx *Tx) finish() (err error) {
	tx.mu.Lock()
	tx.job = nil
	tx.mu.Unlock()
	for _, p := range tx.nested {
		<-p.done
		if failure := cmp.Or(p.err, errorOf(p.outcome.Failure)); err == nil && failure != nil && !p.seen.Load() {
			err = fmt.Errorf("a nested call failed, and nobody waited for it: %w", failure)
		}
	}
	return err
}
