package engine

import (
	"bytes"
	"cmp"
	"errors"

	"github.com/urgc/urgc/internal/wire"
)

// A subscription holds events up to either bound, but for the one that fills it.
// Then its pipe goes unread, and the member just stops sending.
const (
	maxEvents     = 1024
	maxEventBytes = 1 << 20
)

// ErrLeft ends a subscription that has left and has had all that was its own.
var ErrLeft = errors.New("left")

// ErrComplete ends a subscription that has had all up to its Until.
var ErrComplete = errors.New("complete")

// Event is a message or, if From is set, the gap from there to Order.
type Event struct {
	Order, From     wire.Order
	Session         wire.SessionID
	Sender, Subject string
	Data            []byte
}

// Subscription follows the messages that fit a pattern, at one member at a time.
// Its position is an order number, which means the same at all of them.
type Subscription struct {
	Pattern string     // empty for every message, with a subject or without
	Queue   string     // if set, it gets only its turns in this queue
	From    wire.Order // zero is the present; it is set once that is known
	Until   wire.Order // zero is never; not for a queue
	// Changed is called when there are new events, or Started or Err has changed.
	// It must not call the entity.
	Changed func()
	// Err is set at the end. Events that came before it can still be taken.
	Err error

	events []Event
	bytes  int
	after  wire.Order
	line   line
	fresh  bool // nothing has come down this pipe

	join, leave *Call
	consumer    wire.ConsumerID
	ending      error
	until       wire.Order

	// A gap at one member may be none at another that joined earlier.
	offers int
	best   wire.MemberID
	least  wire.Order
}

// Started reports whether the subscription knows where it begins.
func (s *Subscription) Started() bool { return s.From != 0 }

func (s *Subscription) complete() bool { return s.Until != 0 && s.Started() && s.after >= s.Until }

// Take returns the events that wait, and takes the old list for reuse.
func (s *Subscription) Take(spare []Event) []Event {
	clear(spare)
	events := s.events
	s.events, s.bytes = spare[:0], 0
	return events
}

// Full reports whether Take must be followed by Step.
func (s *Subscription) Full() bool { return len(s.events) >= maxEvents || s.bytes >= maxEventBytes }

func (s *Subscription) suits(c *contact) bool { return s.Pattern != "" || c.all }

// servers counts the members that can serve it.
func (s *Subscription) servers(dir *directory) (n int) {
	for i := range dir.contacts {
		if c := &dir.contacts[i]; s.suits(c) || c.declined == 0 {
			n++
		}
	}
	return n
}

// stepConsumer follows a subscription's way into a queue and out of it.
func (s *Subscription) stepConsumer(q *calls) {
	if s.consumer == 0 && s.join.over {
		if s.consumer = s.join.consumer; s.consumer == 0 {
			s.ending, s.until = s.join.Err, 0
			if s.ending == nil {
				s.ending = errQueuesFull
			}
			return
		}
		s.after, s.From = s.join.Order, s.join.Order+1
		s.Changed()
	}
	switch {
	case s.consumer == 0 || s.leave == nil || s.ending != nil:
	case s.leave.op.Kind == 0:
		s.leave.op = wire.Op{Kind: wire.OpLeave, Consumer: s.consumer}
		q.enqueue(s.leave)
	case s.leave.over && s.leave.Err == nil:
		s.ending, s.until = ErrLeft, s.leave.Order
	}
}

func (s *Subscription) collect(now wire.Time, d *dialer) {
	before, started, last := len(s.events), s.Started(), cmp.Or(s.Until, wire.MaxOrder)
	for s.line.channel != nil && !s.Full() && !s.complete() {
		note := d.hear(s.line.channel)
		if note == nil {
			break
		}
		if note.Kind == wire.NoteGap && s.fresh && s.shop(note.Order, s.servers(d.dir)) {
			d.abandon(now, &s.line)
			break
		}
		switch s.fresh, s.offers, s.best = false, 0, 0; {
		case !s.Started():
			s.From = note.Order + 1
		case note.Order <= s.after:
		case note.Kind == wire.NoteGap:
			s.events = append(s.events, Event{From: s.after + 1, Order: min(note.Order, last)})
		case note.Kind == wire.NoteMessage && note.Order <= last:
			s.bytes += len(note.Data)
			s.events = append(s.events, Event{
				Order: note.Order, Session: note.Session, Sender: note.Sender, Subject: note.Subject, Data: bytes.Clone(note.Data),
			})
		}
		s.after = max(s.after, note.Order)
		s.line.Pop()
	}
	if len(s.events) != before || s.Started() != started {
		s.Changed()
	}
}

// shop notes a member's gap, and reports whether to see if another has a smaller one.
func (s *Subscription) shop(upTo wire.Order, members int) bool {
	member := s.line.member.ID
	if s.best == 0 {
		s.offers = 1
	}
	if s.best == 0 || upTo <= s.least {
		s.best, s.least = member, upTo
	}
	return s.offers < members || s.offers == members && s.best != member
}
