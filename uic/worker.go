package uic

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"iter"
	"time"

	"github.com/urgc/urgc/internal/client/engine"
	"github.com/urgc/urgc/internal/client/jobs"
	"github.com/urgc/urgc/internal/wake"
)

// Deal says how a work queue chooses the worker for a job.
type Deal uint8

const (
	// DealRoundRobin takes turns among the workers that have room.
	DealRoundRobin Deal = Deal(jobs.RoundRobin)
	// DealLeastCost takes turns among those with the lowest Cost, and waits if they are busy.
	DealLeastCost Deal = Deal(jobs.LeastCost)
	// DealSorted gives every job to the worker that joined first.
	DealSorted Deal = Deal(jobs.Sorted)
)

// String names the way to deal, as the command line does.
func (d Deal) String() string {
	if d < DealRoundRobin || d > DealSorted {
		return fmt.Sprintf("deal %d", d)
	}
	return [...]string{"round-robin", "least-cost", "sorted"}[d-1]
}

const defaultJobTimeout = 5 * time.Minute

// WorkOptions describe a worker and its queue.
type WorkOptions struct {
	// Queue names the queue, which its first worker makes. From then on it keeps
	// every message that fits Pattern until a worker acknowledges it.
	Queue, Pattern string

	// InFlight is how many jobs this worker may hold, from 1, the default, to 4,096.
	// More hide the round trips to the group, but all lose a try if the worker dies.
	InFlight int
	// Timeout is how long it may hold each, from the deal on. The default is 5 minutes.
	Timeout time.Duration
	// Cost ranks it under DealLeastCost.
	Cost uint32

	// Deal and the fields after it belong to the queue, so they change it for all its
	// workers, and zero keeps what it has. Deal is at first DealRoundRobin.
	Deal Deal
	// Tries is how often a job is dealt before it is set aside; at first 5.
	Tries int
	// RetryDelay is the wait after Job.Fail; at first a second.
	RetryDelay time.Duration
	// MaxJobs is when the queue is full; at first 500,000, which is also the most.
	MaxJobs int
}

func (o *WorkOptions) join() (*jobs.Join, error) {
	if err := (SubscribeOptions{Pattern: o.Pattern, Queue: o.Queue}).check(); err != nil {
		return nil, err
	}
	switch {
	case o.Queue == "":
		return nil, badConfig("a worker needs the name of a queue")
	case jobs.Reserved(o.Pattern):
		return nil, badConfig("no work queue takes subjects under /urgc/, which are the product's own: choose another pattern")
	case o.InFlight < 0 || o.InFlight > jobs.MaxWindow:
		return nil, badConfig(fmt.Sprintf("a worker cannot hold %d jobs: give 1 to %d", o.InFlight, jobs.MaxWindow))
	case min(o.Timeout, o.RetryDelay) < 0 || max(o.Timeout, o.RetryDelay) > jobs.MaxWait:
		return nil, badConfig(fmt.Sprintf("a job's timeout and its retry delay must be positive, and at most %v", jobs.MaxWait))
	case o.Deal > DealSorted:
		return nil, badConfig(fmt.Sprintf("%v is none of DealRoundRobin, DealLeastCost and DealSorted", o.Deal))
	case o.Tries < 0 || o.Tries > jobs.MaxTries:
		return nil, badConfig(fmt.Sprintf("a job cannot have %d tries: give 1 to %d", o.Tries, jobs.MaxTries))
	case o.MaxJobs < 0 || o.MaxJobs > jobs.MaxJobs:
		return nil, badConfig(fmt.Sprintf("a queue cannot hold %d jobs: give 1 to %d", o.MaxJobs, jobs.MaxJobs))
	}
	return &jobs.Join{
		Queue: o.Queue, Pattern: o.Pattern, Cost: uint64(o.Cost), Window: max(o.InFlight, 1), Timeout: jobs.MillisOf(cmp.Or(o.Timeout, defaultJobTimeout)),
		Settings: jobs.Settings{Policy: jobs.Policy(o.Deal), Tries: uint64(o.Tries), Delay: jobs.MillisOf(o.RetryDelay), MaxJobs: uint64(o.MaxJobs)},
	}, nil
}

// Job is a message that a queue has dealt to a worker. It can come more than once, so
// use Order to know it again.
type Job struct {
	Order           Order
	Sender, Subject string
	// Data is the caller's to keep.
	Data []byte
	// Try counts from 1.
	Try int

	reporter *reporter
	deal     jobs.DealNumber
}

// Ack says that the job is done. It returns at once, and the word goes out with others;
// Worker.Leave waits until the group has it. Only a job's first Ack or Fail counts, and
// only within the Timeout. Any goroutine may call them.
func (j Job) Ack() { j.reporter.settle(j.deal, jobs.Ack) }

// Fail has the job dealt again after the RetryDelay, or set aside if that was its last try.
func (j Job) Fail() { j.reporter.settle(j.deal, jobs.Fail) }

// Worker is a place in a work queue.
type Worker struct {
	deals    *Subscription
	reporter *reporter
	timeout  time.Duration
}

// Work returns once the worker has its place in the queue: no message that is sent
// afterwards is lost to that. The context bounds only this call.
func (c *Client) Work(ctx context.Context, options WorkOptions) (*Worker, error) {
	return c.builtins().work(ctx, &options)
}

// Work is Client.Work inside a member. The member's own Indications must still be read.
func (m *Member) Work(ctx context.Context, options WorkOptions) (*Worker, error) {
	return m.builtins().work(ctx, &options)
}

func (b builtins) work(ctx context.Context, o *WorkOptions) (*Worker, error) {
	join, err := o.join()
	if err != nil {
		return nil, err
	}
	var id jobs.WorkerID
	call, err := b.start(ctx, jobs.OpJoin, "", join.Append(nil))
	if err == nil {
		b = call.sameSession()
		id, err = b.awaitPlace(ctx, call, o.Queue)
	}
	if err != nil {
		return nil, fmt.Errorf("cannot join the queue %q: %w", o.Queue, err)
	}
	s := &Subscription{client: b.clientHandle, changed: wake.NewSignal()}
	s.inner = engine.Deals(id, o.Pattern, s.changed.Raise)
	w := &Worker{s, startReporter(b, id, o.Queue, func() { _ = s.Close() }), cmp.Or(o.Timeout, defaultJobTimeout)}
	if b.driver.do(func() { err = s.start(b.driver.running) }); err != nil {
		w.reporter.leave(jobs.Return)
		return nil, err
	}
	return w, nil
}

func (b builtins) awaitPlace(ctx context.Context, call *builtinCall, queue string) (_ jobs.WorkerID, err error) {
	select {
	case <-call.done:
		o, err := readOutcome(call.await(ctx))
		if errors.Is(err, jobs.ErrPattern) {
			err = badConfig(err.Error())
		}
		return o.Worker, err
	case <-ctx.Done():
	}
	// It may yet get a place, and would then be dealt jobs that nobody reads.
	go func() {
		if o, err := readOutcome(call.await(b.driver.running)); err == nil {
			startReporter(b, o.Worker, queue, func() {}).leave(jobs.Return)
		}
	}()
	b.driver.do(func() { err = b.explain(ctx) })
	return 0, err
}

func readOutcome(answer []byte, err error) (o jobs.Outcome, _ error) {
	if err == nil {
		err = o.Decode(answer)
	}
	return o, cmp.Or(err, o.Err())
}

// Jobs yields the jobs as they are dealt. Each needs its Ack or Fail. It ends by yielding
// an error: that of ctx, ErrClosed after Leave or Close, ErrNoQueue if the queue was
// deleted, or ErrSessionExpired, when the jobs that it held have gone to others.
//
// A worker gets no more jobs while it holds one past the Timeout. If that lasts, as when an
// Ack is forgotten, Jobs ends with an error that says so, within twice the Timeout and 20 s.
//
// One loop may read at a time. The next resumes where the last broke off.
func (w *Worker) Jobs(ctx context.Context) iter.Seq2[Job, error] {
	return func(yield func(Job, error) bool) {
		err := w.unlessOverdue(ctx, func(watched context.Context) error { return w.read(ctx, watched, yield) })
		if err != nil {
			yield(Job{}, err)
		}
	}
}

// read yields jobs until watched ends. It returns nil if the loop breaks off.
func (w *Worker) read(ctx, watched context.Context, yield func(Job, error) bool) error {
	job := Job{reporter: w.reporter}
	for ind, err := range w.deals.Indications(watched) {
		switch {
		case err == nil && ind.Kind == KindGap:
			err = w.reporter.whyGone(ctx)
		case errors.Is(err, ErrClosed):
			err = cmp.Or(w.reporter.failure(), err)
		case err == nil && !w.reporter.begin(jobs.DealNumber(ind.Order), len(ind.Data) != 0):
			continue
		case err == nil:
			job.deal = jobs.DealNumber(ind.Order)
			err = job.decode(ind.Data)
		}
		if err != nil || !yield(job, nil) {
			return err
		}
	}
	return nil
}

func (j *Job) decode(record []byte) error {
	var inner jobs.Job
	_, err := inner.Decode(record)
	j.fill(&inner)
	return err
}

// fill keeps the texts that the job shares with the one before.
func (j *Job) fill(inner *jobs.Job) {
	j.Order, j.Data, j.Try = Order(inner.Order), inner.Data, int(inner.Tries)+1
	if j.Sender != string(inner.Sender) {
		j.Sender = string(inner.Sender)
	}
	if j.Subject != string(inner.Subject) {
		j.Subject = string(inner.Subject)
	}
}

// Leave ends Jobs, and gives back those that it has not yielded, at no cost to their
// tries. It returns once each of the others has had its Ack or Fail, and the group has
// recorded that. If ctx ends first, or a job is long overdue as in Jobs, it fails and all that goes on.
func (w *Worker) Leave(ctx context.Context) error {
	w.reporter.stop()
	return w.unlessOverdue(ctx, w.reporter.wait)
}

// Close is Leave in haste: it fails the jobs that are under way, and waits up to a second
// for the group. It may be called again, and after Leave.
func (w *Worker) Close() error {
	w.reporter.leave(jobs.Fail)
	ctx, cancel := context.WithTimeout(context.Background(), closePatience)
	defer cancel()
	_ = w.reporter.wait(ctx) // it goes on, or the session ends
	return nil
}
