package uic

import (
	"context"
	"errors"
	"fmt"
	"sync"

	"github.com/urgc/urgc/internal/client/jobs"
	"github.com/urgc/urgc/internal/wake"
)

// reporter tells the group what a worker has made of its jobs. One report is under way
// at a time, and the next gathers meanwhile. It has a lock of its own, so that an Ack
// does not wait for a step.
type reporter struct {
	calls builtins // in the session that has the place
	queue string
	mute  func() // ends the worker's deals
	due   wake.Signal
	done  chan struct{}
	err   error // set before done is closed

	mu     sync.Mutex
	ledger *jobs.Ledger
	doubt  bool // the deals have ended, and a report's answer will say why
}

func startReporter(calls builtins, id jobs.WorkerID, queue string, mute func()) *reporter {
	r := &reporter{calls: calls, queue: queue, mute: mute, due: wake.NewSignal(), done: make(chan struct{}), ledger: jobs.NewLedger(id)}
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
		switch _, err := readOutcome(r.calls.call(d.running, jobs.OpReport, "", report)); {
		case errors.Is(err, ErrNoQueue):
			return fmt.Errorf("%w: %q was deleted", ErrNoQueue, r.queue)
		case err != nil && d.running.Err() != nil:
			return ErrClosed
		case err != nil || last:
			return err
		}
	}
}

func (r *reporter) change(f func(*jobs.Ledger)) {
	r.mu.Lock()
	f(r.ledger)
	r.mu.Unlock()
	r.due.Raise()
}

// begin reports whether a deal's job is to be yielded.
func (r *reporter) begin(n jobs.DealNumber, hasJob bool) bool {
	r.mu.Lock()
	begun := r.ledger.Begin(n, hasJob)
	if r.mu.Unlock(); !begun {
		r.due.Raise()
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

// unsettled counts the jobs up to a deal that have had no Ack or Fail, and gives the latest deal.
func (r *reporter) unsettled(upTo jobs.DealNumber) (int, jobs.DealNumber) {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.ledger.Unsettled(upTo), r.ledger.Last()
}
