package clag

import (
	"slices"

	"github.com/urgc/urgc/groupview"
	"github.com/urgc/urgc/internal/wire"
)

// maxLent is the largest buffer that a stream keeps from one record to the next.
// A larger one is given away with its message.
const maxLent = 256 << 10

// EventKind says what an Event is.
type EventKind uint8

const (
	// EventMessage is a message in the total order.
	EventMessage EventKind = iota
	// EventView is a view in the total order.
	EventView
	// EventSnapshot asks for the application's state as it is after the event
	// Order. The host answers with Entity.ProvideSnapshot.
	EventSnapshot
	// EventSessionEnded says, under Config.Replies, that a session is over after
	// the event Order. It takes no order number.
	EventSessionEnded
)

// Event is the paper's urgc.msg.Ind, with its message.
type Event struct {
	Kind     EventKind
	Order    wire.Order
	Sender   wire.Member
	Session  wire.SessionID // of a client, and then Sender has only a name
	Subject  string
	Data     []byte
	Given    bool // the host may keep Data
	Earlier  bool // this member sent it before its restart
	View     *groupview.View
	Snapshot SnapshotID
}

// cursor walks the final log, and makes events of it at the host's pace.
type cursor struct {
	start  wire.Index // where this incarnation began to follow the log
	at     wire.Stamp // the last entry that is wholly delivered
	roster *roster    // the view after it
	order  wire.Order
	inside bool // the next entry is begun
	cut    int  // and its cuts before this one are done
	source *stream
	rest   []byte  // of source's current chunk
	replay *replay // nil once it reads the ring

	announce bool             // the view in roster is still to be delivered
	quiet    bool             // events are counted but not delivered, until we are admitted
	ended    []wire.SessionID // still to be delivered
	event    Event
	row      Row
}

// deliver runs the cursor, and reports whether history_p has moved.
func (e *Entity) deliver() bool {
	c := &e.cursor
	before := c.at.Index
	if e.exit.zombie {
		c.at, _ = e.gc.Final()
		c.replay = nil
	}
	for opened := e.opened(); opened && !e.exit.zombie && e.host.Room(); {
		if len(c.ended) != 0 {
			e.emitEnded()
			continue
		}
		if len(c.rest) != 0 {
			e.readRecord()
		} else if !e.advance() {
			break
		}
	}
	if c.at.Index == before {
		return false
	}
	e.trim()
	return true
}

func (e *Entity) drained() bool { return e.cursor.at.Index == e.ring.Last() && !e.cursor.announce }

// advance takes one step that is not within a chunk, if there is one.
func (e *Entity) advance() bool {
	c := &e.cursor
	if c.announce {
		c.announce = false
		c.quiet = c.quiet && c.roster.view.Rank(e.cfg.Self.ID) == wire.NoRank
		e.emit(Event{Kind: EventView, View: c.roster.view})
		return true
	}
	if !c.inside && (e.checkpoint() || e.mark()) {
		return true
	}
	if c.replay != nil {
		return e.advanceReplay()
	}
	if c.at.Index >= e.deliverable() {
		return false
	}
	entry, _ := e.ring.At(c.at.Index + 1)
	if s := c.nextSource(entry); s != nil {
		c.open(s, s.get(s.read))
		for whole, last := true, entry.Cuts[c.cut].UpTo; whole && s.read < last; {
			if c.rest, whole = joined(c.rest, s.get(s.read+1)); whole {
				s.read++
			}
		}
		return true
	}
	if !entry.Change.None() {
		for r := range entry.Change.Remove.Ranks {
			c.roster.streams[r].partial = nil // half a message, never to be finished
		}
		c.roster, c.announce = e.store.roster, true
		if c.at.Index < e.ring.Last() {
			_, c.roster = e.ring.At(c.at.Index + 1)
		}
	}
	return true
}

// nextSource moves on to the entry's next chunk and returns its stream, or else
// moves past the entry.
func (c *cursor) nextSource(entry *wire.Entry) *stream {
	for c.inside = true; c.cut < len(entry.Cuts); c.cut++ {
		cut := entry.Cuts[c.cut]
		if s := c.roster.streams[cut.Source]; s.read < cut.UpTo {
			s.read++
			return s
		}
	}
	c.at, c.cut, c.inside = entry.Stamp, 0, false
	return nil
}

// open begins a chunk. An empty one says that its source has restarted, and will
// never finish the record that it was sending.
func (c *cursor) open(s *stream, chunk []byte) {
	if c.source, c.rest = s, chunk; len(chunk) == 0 {
		s.partial = nil
	}
}

// readRecord consumes the current chunk up to the end of a record, or of a row of them.
func (e *Entity) readRecord() {
	c, s := &e.cursor, e.cursor.source
	if len(s.partial) == 0 {
		if e.readRow() {
			return
		}
		if kind, head, end, _ := wire.RecordHeader(c.rest); head != 0 && end <= len(c.rest) {
			body := c.rest[head:end:end]
			c.rest = c.rest[end:]
			e.emitRecord(kind, body, false)
			return
		}
	}
	kind, head, end, err := wire.RecordHeader(s.partial)
	for ; head == 0 && err == nil && len(c.rest) != 0; kind, head, end, err = wire.RecordHeader(s.partial) {
		s.partial, c.rest = append(s.partial, c.rest[0]), c.rest[1:]
	}
	if err != nil {
		// Members may have joined different chunks, so all drop just the header.
		e.counters.Malformed++
		s.partial = nil
	}
	if head == 0 {
		return
	}
	n := min(end-len(s.partial), len(c.rest))
	s.partial, c.rest = append(slices.Grow(s.partial, end-len(s.partial)), c.rest[:n]...), c.rest[n:]
	if len(s.partial) < end {
		return
	}
	body, given := s.partial[head:end:end], cap(s.partial) > maxLent
	if s.partial = s.partial[:0]; given {
		s.partial = nil
	}
	e.emitRecord(kind, body, given)
}

func (e *Entity) emitRecord(kind wire.RecordKind, body []byte, given bool) {
	if kind == wire.RecordMessage {
		e.emit(Event{Kind: EventMessage, Sender: e.cursor.source.member, Data: body, Given: given})
	} else if e.emitOther(kind, body, given) != nil {
		e.counters.Malformed++
	}
}

func (e *Entity) emit(event Event) {
	c := &e.cursor
	if c.order++; !c.quiet {
		c.event = event
		c.event.Order = c.order
		c.event.Earlier = e.keeper != nil && e.isEarlier(event.Sender)
		e.host.Deliver(&c.event)
		c.event.Data = nil // it may be 16 MiB, and is the host's now
	}
}
