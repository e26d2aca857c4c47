package core

import (
	"bytes"
	"time"

	"github.com/urgc/urgc/internal/wire"
)

const (
	// A primary stops running ahead of the log at either of these.
	maxAhead      = 1024
	maxAheadBytes = 16 << 20
	// maxBehindBytes bounds the updates that wait for a working copy, each with its
	// overhead. One that is further behind is discarded.
	maxBehindBytes = 256 << 20
	updateOverhead = 32
)

// Config is one replica's settings. They need not agree with the others'.
type Config struct {
	Rotate   bool
	Patience time.Duration
}

// Machine is one replica's part in the protocol.
//
// The replica has two copies of its service. The committed copy takes the updates that
// count. The working copy does the Jobs, so it may be ahead of the log. When that turns
// out wrong, Working becomes zero, and the replica must Begin with a new one.
type Machine struct {
	cfg Config
	state
	work   work
	watch  watch
	outbox [][]byte
}

// work is what is known of the working copy.
type work struct {
	id ID // zero if there is none

	behind      [][]byte // others' updates that it has yet to take
	behindBytes int

	running    wire.Order // the request that it executes, or zero
	epoch      Epoch      // of that job, and of those ahead
	ahead      []int      // the size of each result that has yet to count
	aheadBytes int
	halted     bool // the last of them calls or passes, so no job can follow it yet

	enlisting, answering bool // such a record is on the way
}

// Job is for the working copy: to take another primary's update, or to execute.
type Job struct {
	Update  []byte
	Request *Request
	// Call, if set, must be made first, and its answer given to the execution.
	Call *OpenCall
}

// Effect is what a record means for the committed copy.
type Effect struct {
	Update []byte
	// Answered, unless zero, is the request that gets Reply.
	Answered wire.Order
	Reply    []byte
	// Deposed names the primary that this replica has replaced.
	Deposed string
}

// New returns a machine with no working copy.
func New(cfg Config) *Machine { return &Machine{cfg: cfg} }

// Primary names the primary, if there is one.
func (m *Machine) Primary() string { return m.primary().name }

// Open counts the requests that have no reply yet.
func (m *Machine) Open() int { return len(m.requests) }

// Working is the working copy's ID, or zero.
func (m *Machine) Working() ID { return m.work.id }

// Begin takes a working copy that equals the committed one.
func (m *Machine) Begin(id ID) { m.Discard(m.work.id); m.work.id = id }

// Discard gives up a working copy, if it is the current one. It must follow the loss of
// any record that the copy has sent.
func (m *Machine) Discard(id ID) {
	if id == m.work.id {
		m.work, m.watch, m.outbox = work{}, watch{}, nil
	}
}

// Snapshot encodes what depends on the log.
func (m *Machine) Snapshot() []byte { return m.encode() }

// Restore takes, and keeps, what Snapshot gave.
func (m *Machine) Restore(b []byte) (err error) {
	m.Discard(m.work.id)
	m.state, err = decodeState(b)
	return err
}

// View takes a view from the log.
func (m *Machine) View(now wire.Time, at wire.Order, members []string) {
	m.view(at, members)
	m.settle(now)
}

// Request takes a request from the log. It reports false if there is no room for it.
func (m *Machine) Request(now wire.Time, r Request) bool {
	defer m.settle(now)
	return m.add(r)
}

// Record takes a record from the log. The effect points into it.
func (m *Machine) Record(now wire.Time, at wire.Order, sender string, rec *Record) (e Effect) {
	defer m.settle(now)
	w, before := &m.work, m.primary()
	own, counts := rec.Author == w.id, m.apply(at, sender, rec)
	switch {
	case own && rec.Kind == KindEnlist:
		w.enlisting = false
	case own && rec.Kind == KindAlive:
		w.answering = false
	case !counts:
	case own && rec.Kind == KindProbe:
		m.watch.probed(now)
	case own && rec.Kind == KindDepose:
		e.Deposed = before.name
	case rec.Kind == KindProbe && m.leads() && !w.answering:
		w.answering = true
		m.send(Record{Kind: KindAlive})
	case rec.Kind == KindUpdate:
		if e.Update = rec.Update; rec.Call == nil {
			e.Answered, e.Reply = rec.Order, rec.Reply
		}
		m.counted(own, rec.Update)
	}
	return e
}

func (m *Machine) counted(own bool, update []byte) {
	switch w := &m.work; {
	case own && len(w.ahead) != 0:
		w.aheadBytes, w.ahead = w.aheadBytes-w.ahead[0], w.ahead[1:]
		w.halted = w.halted && len(w.ahead) != 0
	case w.id == 0 || len(update) == 0:
	case w.behindBytes > maxBehindBytes:
		m.Discard(w.id)
	default:
		w.behind, w.behindBytes = append(w.behind, bytes.Clone(update)), w.behindBytes+len(update)+updateOverhead
	}
}

// settle follows each event of the log.
func (m *Machine) settle(now wire.Time) {
	w := &m.work
	if w.epoch != m.epoch && (w.running != 0 || len(w.ahead) != 0) {
		m.Discard(w.id)
	}
	if len(m.requests) != 0 && m.place(w.id) > 0 {
		m.watch.follow(now, m.sign, m.requests[0].Order)
	} else {
		m.watch = watch{}
	}
}

func (m *Machine) leads() bool { return m.work.id != 0 && m.primary().id == m.work.id }

func (m *Machine) send(rec Record) {
	rec.Author, rec.Epoch = m.work.id, m.epoch
	m.outbox = append(m.outbox, rec.Encode())
}

// Next gives the working copy its next job, once it has done the last. Finish must
// follow one with a Request.
func (m *Machine) Next() (job Job, ok bool) {
	w := &m.work
	switch {
	case w.id == 0:
		return job, false
	case len(w.behind) != 0:
		job.Update, w.behind[0], w.behind = w.behind[0], nil, w.behind[1:]
		w.behindBytes -= len(job.Update) + updateOverhead
		return job, true
	case m.place(w.id) < 0 && !w.enlisting:
		// A copy executes only after its own record, so never a request of a replayed log.
		w.enlisting = true
		m.send(Record{Kind: KindEnlist})
	}
	if !m.leads() || w.halted || len(w.ahead) >= min(len(m.requests), maxAhead) || w.aheadBytes >= maxAheadBytes {
		return job, false
	}
	request := m.requests[len(w.ahead)]
	if job.Request = &request; len(w.ahead) == 0 {
		job.Call = m.call
	}
	w.running, w.epoch = request.Order, m.epoch
	return job, true
}

// Finish takes the result of a job, of at most MaxResult bytes. The working copy must
// then take its update.
func (m *Machine) Finish(id ID, result Result) {
	w := &m.work
	if id != w.id {
		return
	}
	pass := m.cfg.Rotate && result.Call == nil && len(m.line) > 1
	m.send(Record{Kind: KindUpdate, Order: w.running, Pass: pass, Result: result})
	w.ahead, w.aheadBytes = append(w.ahead, result.Size()), w.aheadBytes+result.Size()
	w.running, w.halted = 0, pass || result.Call != nil
}

// Deadline is when Step is next needed.
func (m *Machine) Deadline() wire.Time {
	// Doubling lets a primary get its update in at last, however slow it is.
	return m.watch.deadline(m.cfg.Patience << min(m.deposals, maxDoublings))
}

// Step does what is due by now.
func (m *Machine) Step(now wire.Time) {
	if m.Deadline() <= now {
		m.send(Record{Kind: m.watch.expire(now), Order: m.sign})
	}
}

// Sending reports whether Outbox has anything.
func (m *Machine) Sending() bool { return len(m.outbox) != 0 }

// Outbox gives the records to send, in this order. All are the current working copy's.
func (m *Machine) Outbox() (records [][]byte) {
	records, m.outbox = m.outbox, nil
	return records
}
