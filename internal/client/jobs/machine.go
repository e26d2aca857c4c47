// Package jobs is the queues with acknowledgements: a plain state machine that every
// member runs on the log. Since all of them compute who is dealt what, a deal needs no
// record, and any member can hand a worker its jobs.
package jobs

import (
	"math"
	"slices"
	"strings"
	"time"

	"github.com/urgc/urgc/internal/client/builtin"
	"github.com/urgc/urgc/internal/client/subject"
	"github.com/urgc/urgc/internal/wire"
)

// The bounds. They decide what the log means, so only a new feature can change them.
const (
	MaxQueues = 256
	// MaxJobs and MaxQueueBytes bound one queue, and MaxBytes all together.
	MaxJobs       = 500_000
	MaxQueueBytes = 32 << 20
	MaxBytes      = 64 << 20
	// maxOverfull is how far early messages may take that, and well within what a checkpoint holds.
	maxOverfull = 4 * MaxBytes

	MaxWorkers = 1024
	// MaxWindow bounds the jobs that one worker holds, and so does MaxWindowBytes but
	// for the job that fills it. MaxWindows bounds the sum of all workers' windows.
	MaxWindow      = 4096
	MaxWindowBytes = 4 << 20
	MaxWindows     = 65_536

	MaxWaits = 65_536
	MaxTries = 1_000_000
	// MaxWait bounds a timeout and a delay.
	MaxWait = 7 * 24 * time.Hour
)

// Machine is the replicated state.
type Machine struct {
	log  *builtin.Log
	tick time.Duration // the least that one takes
	// silent reports whether a session has gone unheard for half of its lifetime.
	silent func(wire.SessionID) bool

	joined  WorkerID
	queues  []*queue // the oldest first
	workers map[WorkerID]*Worker
	waits   waits

	bytes, windows int
	changed        bool
	report         Report
	// Messages come in rows with one subject, whose queues are then found once.
	subject string
	fitting []*queue
}

var _ builtin.Machine = (*Machine)(nil)

// New returns a machine that stands at the start of the log.
func New(log *builtin.Log, tick time.Duration, silent func(wire.SessionID) bool) *Machine {
	m := &Machine{log: log, tick: tick, silent: silent, workers: map[WorkerID]*Worker{}, changed: true}
	m.waits = waits{answer: m.answer, byOrder: map[wire.Order]wait{}}
	return m
}

// Worker finds a worker. If there is none, gone tells one that has ended from one that
// this member has yet to reach.
func (m *Machine) Worker(id WorkerID) (w *Worker, gone bool) {
	w = m.workers[id]
	return w, w == nil && id <= m.joined
}

// Changed reports, once, that some worker has a new deal or has ended.
func (m *Machine) Changed() (changed bool) {
	changed, m.changed = m.changed, false
	return changed
}

// after is a tick that comes no sooner than so long from now. The present one may be all but over.
func (m *Machine) after(wait Millis) wire.Ticks {
	return m.log.Now() + 1 + builtin.TicksIn(wait.Duration(), m.tick)
}

func (m *Machine) find(name string) *queue {
	if i := slices.IndexFunc(m.queues, func(q *queue) bool { return q.name == name }); i >= 0 {
		return m.queues[i]
	}
	return nil
}

// Reserved reports whether a subject, or all that a pattern fits, is the product's own.
// Those messages are no jobs, and a full queue must not stall the service that sends them.
func Reserved(name string) bool { return strings.HasPrefix(name, "/urgc/") }

func (m *Machine) fit(name string) []*queue {
	if name != m.subject {
		m.subject, m.fitting = name, m.fitting[:0]
		for _, q := range m.queues {
			if !Reserved(name) && subject.Match(q.pattern, name) {
				m.fitting = append(m.fitting, q)
			}
		}
	}
	return m.fitting
}

// setQueues changes the list, and with it what a subject fits.
func (m *Machine) setQueues(queues []*queue) { m.queues, m.subject, m.fitting = queues, "", nil }

// Admit says whether every queue that a message fits has room for it. If not, the
// message must not be delivered, so that no queue has what another lacks.
func (m *Machine) Admit(sender string, name, data []byte) Outcome {
	if len(m.queues) == 0 || len(name) == 0 {
		return Outcome{}
	}
	if string(name) != m.subject { // which needs no copy
		m.fit(string(name))
	}
	refusal := m.Room(sender, m.subject, len(data))
	if refusal.Problem != 0 {
		q := m.find(refusal.Text)
		q.totals.Refused, q.full = q.totals.Refused+1, true
	}
	return refusal
}

// Room says what Admit would, and changes nothing.
func (m *Machine) Room(sender, name string, size int) Outcome {
	cost := len(sender) + len(name) + size + overhead
	for i, q := range m.fit(name) {
		switch {
		case uint64(q.jobs) >= q.MaxJobs || q.bytes+cost > MaxQueueBytes:
			return Outcome{Problem: QueueFull, Text: q.name}
		case m.bytes+(i+1)*cost > MaxBytes:
			return Outcome{Problem: GroupFull, Text: q.name}
		}
	}
	return Outcome{}
}

// Message gives a message to its queues. Only an early one, which readers have had
// already, comes without Admit, and may take them past their bounds, up to maxOverfull.
func (m *Machine) Message(msg *builtin.Message) {
	if len(m.queues) == 0 {
		return
	}
	j := Job{Order: msg.Order, Session: msg.Session, Sender: []byte(msg.Sender), Subject: []byte(msg.Subject), Data: msg.Data}
	_, j.awaited = m.waits.byOrder[msg.Order]
	fitting := m.fit(msg.Subject)
	room := int64(m.bytes)+int64(len(fitting))*int64(j.cost()) <= maxOverfull
	for _, q := range fitting {
		if !room {
			q.totals.Refused, q.full = q.totals.Refused+1, true
			continue
		}
		q.fresh.push(&j)
		m.count(q, &j, +1)
		m.deal(q)
	}
}

// Call runs a client's operation.
func (m *Machine) Call(c *builtin.Call) {
	var join Join
	switch {
	case c.Kind == OpJoin && join.Decode(c.Data) == nil:
		m.answer(c.ID, m.join(c.ID.Session, &join))
	case c.Kind == OpReport && m.report.Decode(c.Data) == nil:
		m.answer(c.ID, m.settle(c.ID.Session, &m.report))
	case c.Kind >= OpPublishSome && len(c.Subject) != 0:
		m.publish(c)
	default:
		m.log.Refuse(c.ID, builtin.Invalid, "it is malformed")
	}
}

func (m *Machine) answer(call builtin.CallID, o Outcome) {
	b := o.Append(nil)
	if !m.log.Fits(len(b)) {
		o.Text = ""
		b = o.Append(nil)
	}
	m.log.Answer(call, b)
}

func (m *Machine) publish(c *builtin.Call) {
	switch refusal := m.Admit(c.Sender, c.Subject, c.Data); {
	case refusal.Problem != 0:
		m.answer(c.ID, refusal)
	case len(m.fitting) == 0:
		m.answer(c.ID, Outcome{Problem: NoQueue})
	case len(m.waits.byOrder) == MaxWaits:
		m.answer(c.ID, Outcome{Problem: ManyWaits})
	default:
		m.waits.add(m.log.Deliver(m.subject, c.Data), wait{c.ID, c.Kind == OpPublishAll, len(m.fitting)})
	}
}

// Cancel forgets a publisher. Its jobs stay.
func (m *Machine) Cancel(call builtin.CallID) { m.waits.remove(call) }

func (m *Machine) count(q *queue, j *Job, sign int) { m.charge(q, j.cost(), sign) }

func (m *Machine) charge(q *queue, cost, sign int) {
	q.jobs, q.bytes, m.bytes = q.jobs+sign, q.bytes+sign*cost, m.bytes+sign*cost
	q.full = false
}

func (m *Machine) deal(q *queue) {
	for !q.starved {
		from := q.next(m.log.Now())
		if from == nil {
			return
		}
		w := q.choose()
		if q.starved = w == nil; !q.starved {
			j, record := from.pop()
			w.dealt, q.last = w.dealt+1, w.ID
			d := Deal{Number: w.dealt, Record: record, due: m.after(w.timeout)}
			if !j.awaited {
				d.cost = j.cost()
			}
			w.hold(d)
			m.changed = true
		}
	}
}

// redeal follows a change to a queue's workers.
func (m *Machine) redeal(q *queue) {
	q.starved = false
	m.deal(q)
}

func (m *Machine) join(session wire.SessionID, op *Join) Outcome {
	q := m.find(op.Queue)
	switch {
	case len(m.workers) == MaxWorkers || m.windows+op.Window > MaxWindows:
		return Outcome{Problem: ManyWorkers}
	case q == nil && len(m.queues) == MaxQueues:
		return Outcome{Problem: ManyQueues}
	case q == nil:
		q = &queue{name: op.Queue, pattern: op.Pattern, Settings: defaults}
		m.setQueues(append(m.queues, q))
	case q.pattern != op.Pattern:
		return Outcome{Problem: OtherPattern, Text: q.pattern}
	}
	m.joined++
	delay := q.Delay
	if q.Settings = op.over(q.Settings); q.Delay < delay {
		q.hasten(m.after(q.Delay))
	}
	m.enrol(&Worker{ID: m.joined, Session: session, queue: q, cost: op.Cost, window: op.Window, timeout: op.Timeout})
	m.redeal(q)
	return Outcome{Worker: m.joined}
}

func (m *Machine) enrol(w *Worker) {
	m.workers[w.ID], m.windows, w.queue.workers = w, m.windows+w.window, append(w.queue.workers, w)
}

func (m *Machine) settle(session wire.SessionID, r *Report) Outcome {
	w := m.workers[r.Worker]
	if w == nil || w.Session != session {
		return Outcome{Problem: NoWorker}
	}
	q := w.queue
	if r.Stop {
		w.stopped, r.Runs = true, append(r.Runs, Run{Return, r.Begun + 1, math.MaxInt32})
	}
	w.close(r.Runs, func(d *Deal, v Verdict) {
		if v == Ack && d.cost != 0 {
			q.totals.Acked++
			m.charge(q, d.cost, -1)
			w.empty(d)
			return
		}
		switch j := w.take(d); v {
		case Ack:
			q.totals.Acked++
			m.count(q, &j, -1)
			m.waits.settle(&j, q, 0)
		case Fail:
			m.setBack(q, &j, Failed)
		case Return:
			q.returned.push(&j)
		}
	})
	if r.Leave {
		m.dismiss(q, func(other *Worker) bool { return other == w }, q.returned.push)
	}
	m.redeal(q)
	return Outcome{}
}

func (m *Machine) setBack(q *queue, j *Job, why Setback) {
	j.Tries, j.Setback = j.Tries+1, why
	switch q.totals.Retried++; {
	case j.Tries >= q.Tries:
		m.waits.settle(j, q, SetAside)
		q.aside.push(j)
	case why == Failed:
		j.due = m.after(q.Delay)
		q.delayed.push(j)
	default:
		q.returned.push(j)
	}
}

// dismiss removes workers, and passes on the jobs that they hold.
func (m *Machine) dismiss(q *queue, which func(*Worker) bool, held func(*Job)) {
	q.workers = slices.DeleteFunc(q.workers, func(w *Worker) bool {
		if !which(w) {
			return false
		}
		for i := range w.deals {
			if d := &w.deals[i]; len(d.Record) != 0 {
				j := w.take(d)
				held(&j)
			}
		}
		delete(m.workers, w.ID)
		m.windows, m.changed = m.windows-w.window, true
		return true
	})
}

// End forgets the workers and the publishers of a session.
func (m *Machine) End(session wire.SessionID) {
	m.waits.end(session)
	for _, q := range m.queues {
		m.dismiss(q, func(w *Worker) bool { return w.Session == session }, func(j *Job) { m.setBack(q, j, WorkerLost) })
		m.redeal(q)
	}
}

// Tick ends the tries that have taken too long, and the delays that are over.
func (m *Machine) Tick() {
	now := m.log.Now()
	for _, q := range m.queues {
		for _, w := range q.workers {
			w.silent = m.silent(w.Session)
			for i := range w.deals {
				if d := &w.deals[i]; len(d.Record) != 0 && d.due <= now {
					j := w.take(d)
					w.overdue++
					m.setBack(q, &j, TimedOut)
				}
			}
		}
		m.redeal(q)
	}
}
