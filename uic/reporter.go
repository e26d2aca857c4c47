package uic

import (
	"context"
	"errors"
	"fmt"
	"sync"

	"github.com/urgc/urgc/internal/client/engine"
	"github.com/urgc/urgc/internal/client/jobs"
	"github.com/urgc/urgc/internal/wire"
)

// reporter tells the group what a worker has made of its jobs. One report is under way
// at a time, and the next gathers meanwhile. It has a lock of its own, so that an Ack
// does not wait for a step.
type reporter struct {
	calls builtins
	epoch wire.Nonce // of the session that has the place
	queue string
	mute  func() // ends the worker's deals
	due   signal
	done  chan struct{}
	err   error // set before done is closed

	mu     sync.Mutex
	ledger *jobs.Ledger
	doubt  bool // the deals have ended, and a report's answer will say why
}

func startReporter(calls builtins, epoch wire.Nonce, id jobs.WorkerID, queue string, mute func()) *reporter {
	r := &reporter{calls: calls, epoch: epoch, queue: queue, mute: mute, due: newSignal(), done: make(chan struct{}), ledger: jobs.NewLedger(id)}
	go func() {
		r.err = r.run()
		close(r.done)
		mute()
	}()
	return r
}

func (r *reporter) run() error {
	d := r.calls.driver
	for {
		select {
		case <-r.due:
		case <-d.done:
			return d.err
		}
		r.mu.Lock()
		report, last := r.ledger.Take(r.doubt)
		r.mu.Unlock()
		if report == nil {
			continue
		}
		switch _, err := readOutcome(r.send(report)); {
		case errors.Is(err, ErrNoQueue):
			return fmt.Errorf("%w: %q was deleted", ErrNoQueue, r.queue)
		case err != nil && d.running.Err() != nil:
			return ErrClosed
		case err != nil || last:
			return err
		}
	}
}

// send keeps to the worker's own session. A member's client may begin another, in a group
// where the same numbers name other jobs.
func (r *reporter) send(report []byte) (answer []byte, err error) {
	h := r.calls.clientHandle
	call := &builtinCall{handle: h, done: make(chan struct{})}
	call.inner = engine.Call{K: 1, Settled: func() { close(call.done) }}
	h.driver.do(func() {
		if err = h.await(h.driver.running, h.entity.Room); h.entity.Epoch() != r.epoch {
			err = fmt.Errorf("%w: the worker has lost its place, so call Work again", ErrSessionExpired)
		} else if err == nil {
			h.entity.Builtin(&call.inner, jobs.OpReport, "", report)
			h.driver.step()
		}
	})
	if err != nil {
		return nil, err
	}
	return call.await(h.driver.running)
}

func (r *reporter) change(f func(*jobs.Ledger)) {
	r.mu.Lock()
	f(r.ledger)
	r.mu.Unlock()
	r.due.raise()
}

// begin reports whether a deal's job is to be yielded.
func (r *reporter) begin(n jobs.DealNumber, hasJob bool) bool {
	r.mu.Lock()
	begun := r.ledger.Begin(n, hasJob)
	if r.mu.Unlock(); !begun {
		r.due.raise()
	}
	return begun
}

func (r *reporter) settle(n jobs.DealNumber, v jobs.Verdict) {
	if r != nil {
		r.change(func(l *jobs.Ledger) { l.Settle(n, v) })
	}
}

func (r *reporter) stop() {
	r.change((*jobs.Ledger).Stop)
	r.mute()
}

// leave is stop, with one verdict on all jobs that are under way.
func (r *reporter) leave(v jobs.Verdict) {
	r.stop()
	r.change(func(l *jobs.Ledger) { l.SettleAll(v) })
}

func (r *reporter) whyGone(ctx context.Context) error {
	r.change(func(*jobs.Ledger) { r.doubt = true })
	if err := r.wait(ctx); err != nil {
		return err
	}
	return ErrClosed
}

func (r *reporter) failure() error {
	select {
	case <-r.done:
		return r.err
	default:
		return nil
	}
}

func (r *reporter) wait(ctx context.Context) (err error) {
	select {
	case <-r.done:
		return r.err
	case <-ctx.Done():
		r.calls.driver.do(func() { err = r.calls.explain(ctx) })
		return err
	}
}
