package jobs

import (
	"bytes"
	"maps"
	"slices"

	"github.com/urgc/urgc/internal/client/builtin"
	"github.com/urgc/urgc/internal/wire"
	"github.com/urgc/urgc/internal/wire/codec"
)

// maxCopied is the largest job in flight that Share copies. Larger ones are shared.
const maxCopied = 256

// Append adds nothing, since a checkpoint takes the state from Share.
func (*Machine) Append(b []byte) []byte { return b }

// Share encodes the machine in parts, which never change. They share the jobs' bytes, so
// the cost does not grow with the depth of a queue but for a pointer to each block. A
// machine that has never had a queue has no parts.
func (m *Machine) Share() wire.Parts {
	if m.joined == 0 {
		return nil
	}
	var e encoder
	e.numbers(uint64(m.joined), uint64(len(m.queues)))
	for _, q := range m.queues {
		e.queue(q)
	}
	e.numbers(uint64(len(m.waits.byOrder)))
	for _, order := range slices.Sorted(maps.Keys(m.waits.byOrder)) {
		w := m.waits.byOrder[order]
		e.numbers(uint64(order), uint64(w.call.Session), uint64(w.call.Seq), uint64(w.open))
		e.open = codec.PutFlags(e.open, w.all)
	}
	return append(e.parts, e.open)
}

type encoder struct {
	parts wire.Parts
	open  []byte
}

func (e *encoder) numbers(list ...uint64) {
	for _, n := range list {
		e.open = codec.PutNumber(e.open, n)
	}
}

// share adds the blocks as one field of bytes.
func (e *encoder) share(blocks ...[]byte) {
	size := 0
	for _, b := range blocks {
		size += len(b)
	}
	if e.numbers(uint64(size)); size > maxCopied {
		e.parts, e.open = append(append(e.parts, e.open), blocks...), e.open[len(e.open):]
		return
	}
	for _, b := range blocks {
		e.open = append(e.open, b...)
	}
}

func (e *encoder) queue(q *queue) {
	e.open = q.append(codec.PutBytes(codec.PutBytes(e.open, q.name), q.pattern))
	e.numbers(uint64(q.last), q.totals.Acked, q.totals.Retried, q.totals.Refused)
	e.open = codec.PutFlags(e.open, q.full)
	for _, l := range q.backlogs() {
		e.share(l.blocks...)
	}
	e.numbers(uint64(len(q.workers)))
	for _, w := range q.workers {
		e.numbers(uint64(w.ID), uint64(w.Session), uint64(w.timeout), w.cost, uint64(w.window), uint64(w.dealt))
		e.open = codec.PutNumber(codec.PutFlags(e.open, w.stopped, w.silent), uint64(len(w.deals)))
		for _, d := range w.deals {
			e.numbers(uint64(d.Number), uint64(d.due))
			e.share(d.Record)
		}
	}
}

// Read takes up what Share has encoded.
func (m *Machine) Read(r *codec.Reader) {
	m.joined = WorkerID(r.UpTo(firstConsumer))
	r.Require(m.joined != 0)
	for range r.Count(MaxQueues) {
		m.readQueue(r)
	}
	for range r.Count(MaxWaits) {
		order := wire.Order(r.Number())
		w := wait{call: builtin.ReadCallID(r), open: r.Count(MaxQueues)}
		r.Flags(&w.all)
		m.waits.add(order, w)
	}
	r.Require(m.windows <= MaxWindows && len(m.workers) <= MaxWorkers)
}

func (m *Machine) readQueue(r *codec.Reader) {
	q := &queue{}
	q.name, q.pattern = readNames(r)
	q.Settings, q.last, q.totals = readSettings(r), WorkerID(r.Number()), Totals{r.Number(), r.Number(), r.Number()}
	r.Require(m.find(q.name) == nil)
	m.setQueues(append(m.queues, q))
	var full bool
	r.Flags(&full)
	for _, l := range q.backlogs() {
		for records := r.Bytes(wire.MaxBuiltin); len(records) != 0 && r.Err() == nil; {
			j, size := m.readJob(r, q, records)
			l.push(&j)
			records = records[size:]
		}
	}
	for range r.Count(MaxWorkers) {
		w := &Worker{ID: WorkerID(r.Number()), Session: wire.SessionID(r.Number()), timeout: readMillis(r), queue: q}
		w.cost, w.window, w.dealt = r.Number(), r.Count(MaxWindow), DealNumber(r.Number())
		r.Flags(&w.stopped, &w.silent)
		r.Require(w.ID <= m.joined && m.workers[w.ID] == nil)
		for range r.Count(w.window) {
			d := Deal{Number: DealNumber(r.UpTo(uint64(w.dealt))), due: wire.Ticks(r.Number()), Record: bytes.Clone(r.Bytes(MaxQueueBytes))}
			if r.Require(len(w.After(max(d.Number, 1)-1)) == 0); len(d.Record) != 0 {
				m.readJob(r, q, d.Record)
			}
			w.hold(d)
		}
		m.enrol(w)
	}
	q.full = full
}

func (m *Machine) readJob(r *codec.Reader, q *queue, records []byte) (j Job, size int) {
	size, err := j.Decode(records)
	r.Require(err == nil)
	m.count(q, &j, +1)
	return j, size
}
