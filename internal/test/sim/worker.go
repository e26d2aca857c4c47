package sim

import (
	"fmt"
	"time"

	"github.com/urgc/urgc/internal/client/engine"
	"github.com/urgc/urgc/internal/client/jobs"
	"github.com/urgc/urgc/internal/test/check"
	"github.com/urgc/urgc/internal/wire"
)

// Worker is a client's place in a work queue, and the program that does its jobs.
type Worker struct {
	// Do says how long a job takes, and what comes of it. By default each is acknowledged at once.
	Do func() (time.Duration, jobs.Verdict)
	// Ended says that it has left, or has lost its place.
	Ended bool

	client    *Client
	queue     *WorkQueue
	join      jobs.Join
	deals     engine.Subscription
	ledger    *jobs.Ledger // nil until it has joined
	reporting bool
	leaving   bool
	held      int // as far as the group can know
}

// WorkQueue is what the checker knows of one.
type WorkQueue struct {
	check.WorkQueue
	jobs.Join
	made    bool
	retried bool // by an operator
}

// whenOn runs f once the client knows that the group has work queues, if it ever does.
func (c *Client) whenOn(f func()) {
	if on, _ := c.CL.Feature(c.w.now, wire.FeatureServices); on {
		f()
	} else if c.Alive() {
		c.w.After(100*ms, func() { c.whenOn(f) })
	}
	c.wakeBy(c.w.now)
}

// call is a builtin's, whose outcome comes outside the entity.
func (c *Client) call(kind wire.OpKind, data []byte, done func(*engine.Call, jobs.Outcome, error)) {
	call := &engine.Call{K: 1}
	call.Settled = func() {
		c.w.After(0, func() {
			o, err := jobs.Outcome{}, call.Err
			if err == nil {
				o, err = engine.ReadOutcome(call.Answers[0].Reply)
			}
			done(call, o, err)
		})
	}
	c.CL.Builtin(call, kind, "", data)
	c.wakeBy(c.w.now)
}

// Work starts a worker that may hold so many jobs, each for so long.
func (c *Client) Work(q *WorkQueue, window int, timeout time.Duration, cost uint64) *Worker {
	k := &Worker{client: c, queue: q, join: q.Join}
	q.WorkQueue.Pattern, k.join.Window, k.join.Timeout, k.join.Cost = q.Join.Pattern, window, jobs.MillisOf(timeout), cost
	c.whenOn(func() { c.call(jobs.OpJoin, k.join.Append(nil), k.joined) })
	return k
}

func (k *Worker) joined(call *engine.Call, o jobs.Outcome, err error) {
	c, q := k.client, k.queue
	if k.Ended = err != nil; k.Ended {
		return
	}
	if !q.made || uint64(call.Order) < q.After {
		q.made, q.After = true, uint64(call.Order)
	}
	c.w.Tracef("%v is worker %d of %s", c.Node, o.Worker, q.Queue)
	k.ledger, k.deals = jobs.NewLedger(o.Worker), engine.Deals(o.Worker, k.join.Pattern, func() { c.w.After(0, k.take) })
	c.CL.Subscribe(&k.deals)
	c.wakeBy(c.w.now)
}

func (k *Worker) take() {
	w, q := k.client.w, k.queue
	for _, e := range k.deals.Take(nil) {
		n := jobs.DealNumber(e.Order)
		if k.Ended = k.Ended || e.From != 0; k.Ended || !k.client.Alive() || !k.ledger.Begin(n, len(e.Data) != 0) {
			continue
		}
		var job jobs.Job
		if _, err := job.Decode(e.Data); err != nil {
			w.Fail(fmt.Errorf("jobs: %w", err))
		}
		if k.held++; k.held > k.join.Window {
			w.Fail(fmt.Errorf("jobs: %v holds more than %d", k.client.Node, k.join.Window))
		}
		takes, verdict := time.Duration(0), jobs.Ack
		if k.Do != nil {
			takes, verdict = k.Do()
		}
		w.Tracef("%v has try %d of job %d in %s, for %v, with verdict %d", k.client.Node, job.Tries+1, job.Order, q.Queue, takes, verdict)
		i := len(q.Seen)
		q.Seen = append(q.Seen, check.Try{Order: uint64(job.Order), Data: job.Data, Number: job.Tries + 1, Retried: q.retried})
		w.After(takes, func() {
			if k.held--; k.client.Alive() {
				q.Seen[i].Acked = verdict == jobs.Ack
				k.ledger.Settle(n, verdict)
				k.report()
			}
		})
	}
	k.report()
}

// Leave is that of uic.Worker.
func (k *Worker) Leave() {
	if k.ledger != nil {
		k.leaving = true
		k.ledger.Stop()
		k.report()
	}
}

func (k *Worker) report() {
	if k.client.wakeBy(k.client.w.now); k.reporting || k.Ended {
		return
	}
	report, last := k.ledger.Take(false)
	if k.reporting = report != nil; k.reporting {
		k.client.call(jobs.OpReport, report, func(_ *engine.Call, _ jobs.Outcome, err error) {
			k.reporting, k.Ended = false, k.Ended || last || err != nil
			k.report()
		})
	}
}

// Command sends an operator's word on a work queue.
func (n *Node) Command(verb jobs.Verb, q *WorkQueue) {
	q.retried = q.retried || verb == jobs.Retry
	n.app.outbox = append(n.app.outbox, (&jobs.Command{Verb: verb, Queue: q.Queue}).Append(nil))
	n.wakeBy(n.w.now)
}

// Queue describes a work queue as this member has it.
func (n *Node) Queue(q *WorkQueue) (found jobs.Status) {
	for _, status := range n.Entity.Agent().Jobs().Status() {
		if status.Name == q.Queue {
			found = status
		}
	}
	return found
}
