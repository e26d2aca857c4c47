package sim

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/urgc/urgc/internal/client/engine"
	"github.com/urgc/urgc/internal/client/jobs"
	"github.com/urgc/urgc/internal/wire"
)

// scarceSubject fits a queue that is often full, and a second one.
const scarceSubject = "/scarce"

// employer is the work queues' part of a storm. The first queue takes much of the storm's
// own traffic, from members and from clients of the first release.
type employer struct {
	*storm
	queues    []*WorkQueue
	clients   []*Client
	workers   []*Worker
	published []*publication
	emptyUpTo uint64
}

type publication struct {
	engine.Call
	client *Client
	data   []byte
}

func (s *storm) addJobs() {
	e := &employer{storm: s}
	for _, join := range []jobs.Join{
		{Queue: "busy", Pattern: queuePattern},
		{Queue: "small", Pattern: scarceSubject, Settings: jobs.Settings{MaxJobs: 3}},
		{Queue: "wide", Pattern: "/*"},
	} {
		join.Policy, join.Tries, join.Delay = pick(s.Rand, jobs.RoundRobin, jobs.LeastCost, jobs.Sorted), pick[uint64](s.Rand, 1, 2, 5), 1
		e.queues = append(e.queues, &WorkQueue{Join: join})
	}
	s.clientFeatures = wire.Supported
	for range 2 + s.Rand.IntN(2) {
		e.clients = append(e.clients, s.Dial(pick(s.Rand, time.Second, time.Second, time.Hour)))
	}
	for _, q := range e.queues {
		e.hire(q)
	}
	s.employer = e
}

func (e *employer) hire(q *WorkQueue) {
	k := pick(e.Rand, e.clients...).Work(q, pick(e.Rand, 1, 2, 16), pick(e.Rand, 100*ms, 3*time.Second), e.Rand.Uint64N(2))
	k.Do = func() (time.Duration, jobs.Verdict) {
		return e.UpTo(pick(e.Rand, 0, ms, 20*ms, 20*ms, 1500*ms)), pick(e.Rand, jobs.Ack, jobs.Ack, jobs.Ack, jobs.Fail)
	}
	e.workers = append(e.workers, k)
}

// act is one action of a worker or a publisher.
func (e *employer) act() {
	switch c := pick(e.Rand, e.clients...); {
	case e.Chance(0.1) && len(e.workers) < 12:
		e.hire(pick(e.Rand, e.queues...))
	case e.Chance(0.04):
		pick(e.Rand, e.workers...).Leave()
	case c.Alive() && c.CL.Err() == nil && c.CL.RoomToPublish() && e.Chance(0.5):
		if on, _ := c.CL.Feature(e.now, wire.FeatureServices); on {
			e.publish(c, pick(e.Rand, "none", "some", "all"))
		}
	}
}

func (e *employer) publish(c *Client, acks string) {
	p := &publication{client: c, data: pattern(^uint64(len(e.published)), 8+e.Rand.IntN(pick(e.Rand, 20, 2*e.MaxDatagram)))}
	p.K, p.Settled = 1, func() {
		order, small, wide := uint64(p.Order), e.queues[1], e.queues[2]
		missed := func(q *WorkQueue) bool { return q.made && q.After < order && !q.Acked(order) }
		if p.Err == nil && e.oneOrder() && (acks != "none" && !small.Acked(order) && !wide.Acked(order) || acks == "all" && (missed(small) || missed(wide))) {
			e.Fail(fmt.Errorf("jobs: message %d was confirmed before %s had acknowledged it", order, acks))
		}
		e.note(p.Err == nil && acks == "all", "all acknowledged")
	}
	e.published = append(e.published, p)
	e.sends.Add(c.process(), p.data, c.confirmed)
	if e.sends.MayRefuse(c.process()); acks == "none" {
		c.CL.Request(&p.Call, scarceSubject, p.data)
	} else {
		c.CL.Publish(&p.Call, acks == "all", scarceSubject, p.data)
	}
	c.wakeBy(e.now)
}

// oneOrder reports whether no operator or loss of memory has made a second history.
func (e *employer) oneOrder() bool { return len(e.groups) == 1 && !e.copies.made }

// finish requires that, in a group that has converged, good workers empty the queues and
// every publisher hears of its message.
func (e *employer) finish(core []*Node) {
	if e == nil || !e.oneOrder() || !core[0].Alive() || !core[0].Registry().Features.Covers(wire.FeatureServices) {
		return
	}
	for _, k := range e.workers {
		k.Do = nil
	}
	var last []*Worker
	for _, q := range e.queues {
		e.note(core[0].Queue(q).Aside != 0, "set a job aside")
		last = append(last, e.Dial(time.Hour).Work(q, 16, time.Minute, 0))
	}
	speaker, retryAt := core[0], e.now
	if e.ending().await(core, "jobs or their publishers still wait", func() bool {
		for _, k := range e.workers {
			// A large job may take longer than that to arrive, however often it is tried again.
			if k.join.Timeout < jobs.MillisOf(time.Second) && k.ledger != nil && !k.leaving {
				k.Leave()
			}
		}
		for _, q := range e.queues {
			if e.now >= retryAt && speaker.canSend() && speaker.Queue(q).Aside != 0 {
				speaker.Command(jobs.Retry, q)
				retryAt = e.now + 100*ms
			}
		}
		if slices.ContainsFunc(last, func(k *Worker) bool { return k.ledger == nil || speaker.Queue(k.queue).Bytes != 0 }) {
			return false
		}
		waits := slices.ContainsFunc(e.published, func(p *publication) bool { return p.client.Alive() && !p.Over() })
		if waits && e.now >= retryAt { // some replies wait for the next event
			speaker.Send(1)
			retryAt = e.now + 100*ms
		}
		return !waits
	}) {
		e.emptyUpTo = uint64(speaker.Entity.Order())
	}
}

func (e *employer) judge() {
	if e == nil || !e.oneOrder() {
		return
	}
	history := e.groups[0].history
	var errs []error
	for _, q := range e.queues {
		errs = append(errs, history.Jobs(&q.WorkQueue, e.emptyUpTo))
		for _, t := range q.Seen {
			e.note(t.Number > 1 && e.emptyUpTo != 0, "dealt a job again")
		}
	}
	for _, p := range e.published {
		if p.Over() && !p.Sent() {
			errs = append(errs, history.Refused(p.client.process(), p.data))
		} else if p.Order != 0 {
			errs = append(errs, history.Confirm(p.client.process(), uint64(p.Order), p.data))
		}
		e.note(errors.Is(p.Err, jobs.ErrFull), "a full queue refused")
	}
	if err := errors.Join(errs...); err != nil {
		e.Fail(err)
	}
}
