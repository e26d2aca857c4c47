package engine

import (
	"bytes"

	"github.com/urgc/urgc/internal/wire"
)

// Tunnel carries the records of an entity of the tree, to one member at a time. What is
// under way when it moves is lost, so its user begins again whenever Dials changes.
type Tunnel struct {
	dialer  *dialer
	line    line
	dials   uint64
	records [][]byte
	bytes   int
}

// Dials numbers the pipe that is open, and is zero while there is none.
func (t *Tunnel) Dials() uint64 {
	if t.line.channel == nil {
		return 0
	}
	return t.dials
}

// Room reports whether Write may be called on the pipe that is open.
func (t *Tunnel) Room() bool { return t.line.Room() }

// Write queues a record, which must never change.
func (t *Tunnel) Write(body []byte) {
	t.line.Write(append(wire.AppendRecordHeader(nil, wire.RecordTree, 1+len(body)), wire.TunnelMark), body)
}

// Waiting reports whether Take has records.
func (t *Tunnel) Waiting() bool { return len(t.records) != 0 }

// Take returns the records that have come, and whether Step must follow.
func (t *Tunnel) Take() (records [][]byte, wasFull bool) {
	records, wasFull = t.records, t.bytes >= maxEventBytes
	t.records, t.bytes = nil, 0
	return records, wasFull
}

// Move gives up the member of the pipe that is open.
func (t *Tunnel) Move() { t.line.broken = true }

func (t *Tunnel) step(now wire.Time) wire.Time {
	if t == nil || !t.dialer.dir.Found() {
		return wire.Never
	}
	if t.dialer.check(now, &t.line); t.line.channel == nil {
		if next := t.dialer.dial(now, &t.line, t.dialer.dir.choose()); t.line.channel == nil {
			return next
		}
		t.dials, t.records, t.bytes = t.dials+1, nil, 0
	}
	for t.bytes < maxEventBytes {
		body, _, err := t.line.Peek(wire.MaxRecord)
		if t.line.broken = t.line.broken || err != nil; body == nil {
			break
		}
		t.records, t.bytes = append(t.records, bytes.Clone(body)), t.bytes+len(body)
		t.line.Pop()
	}
	return t.dialer.flush(now, &t.line, maxProbe/2)
}
