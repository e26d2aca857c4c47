package engine

import (
	"bytes"
	"cmp"
	"fmt"
	"slices"

	"github.com/urgc/urgc/internal/wire"
)

// All asks for a reply from every member.
const All = -1

const (
	// Calls wait unsent up to either bound, but for the one that fills it.
	maxQueued      = 256
	maxQueuedBytes = 1 << 20
	// maxFlightBytes bounds the requests that are sent and not yet ordered.
	maxFlightBytes = 4 << 20
	// Nobody knows the size of a reply beforehand. So few calls fly at first, and
	// later as many as would draw maxReplyFlight at the size of recent replies.
	firstFlight    = 8
	maxReplyFlight = 16 << 20
)

// Answer is one member's confirmation.
type Answer struct {
	Member string
	Reply  []byte
}

// Call is one numbered operation.
type Call struct {
	// K is how many members must answer: 1 or more, or All.
	K int
	// Settled is called once, when the fields below are final. It must not call
	// the entity.
	Settled func()
	// Waits says that the answer may take any time, so that its lateness is no sign of trouble.
	Waits bool

	Order   wire.Order // zero if it is not known
	Answers []Answer
	Err     error

	op       wire.Op
	size     int
	sentAt   wire.Time
	answered []wire.MemberID
	consumer wire.ConsumerID
	over     bool
	refused  bool // the group has turned it away
	wide     bool // every member is asked
	parked   bool // the application is taking its time over the reply

	cancelling bool // it is kept until an OpCancel has gone, or cannot
	cancelled  bool // an OpCancel releases it
}

// Sent reports whether any member may have the call.
func (c *Call) Sent() bool { return c.op.Seq != 0 && !c.refused }

// Over reports whether the call is settled.
func (c *Call) Over() bool { return c.over }

func (c *Call) settle(err error) {
	if !c.over {
		if c.over, c.Err = true, err; c.Settled != nil {
			c.Settled()
		}
	}
}

// Room reports whether Request may be called.
func (e *Entity) Room() bool {
	return len(e.session.queued) < maxQueued && e.session.queuedBytes < maxQueuedBytes
}

// Request queues a message. It keeps data, which must never change.
func (e *Entity) Request(c *Call, subject string, data []byte) {
	c.op = wire.Op{Kind: wire.OpRequest, Subject: []byte(subject), Data: data}
	e.enqueue(c)
}

// RequestOnce is Request with the key of once, whose feature must be on. A call that
// is answered with no order number has a key that another message has used.
func (e *Entity) RequestOnce(c *Call, once *wire.Once, data []byte) {
	c.op = wire.Op{Kind: wire.OpOnce, Key: once.Key, Digest: once.Digest, Subject: once.Subject, Data: data}
	e.enqueue(c)
}

func (e *Entity) enqueue(c *Call) {
	s := &e.session
	if err := cmp.Or(s.err, s.closing); err != nil {
		c.settle(err)
		return
	}
	c.size = len(c.op.Data)
	s.queued, s.queuedBytes, s.started = append(s.queued, c), s.queuedBytes+c.size, true
}

// launch numbers the queued calls that may be sent.
func (s *session) launch(now wire.Time) {
	flight, bytes := 0, 0
	for _, c := range s.open {
		if !c.parked {
			flight++
		}
		bytes += len(c.op.Data)
	}
	limit := min(firstFlight+s.answers, max(2, maxReplyFlight/(s.replySize+1)))
	n := 0
	for ; n < len(s.queued) && len(s.open) < wire.MaxCalls && flight < limit && bytes < maxFlightBytes; n++ {
		c := s.queued[n]
		s.issue(now, c)
		s.queuedBytes -= c.size
		if flight, bytes = flight+1, bytes+c.size; c.K != 1 {
			s.widen(c)
		}
	}
	s.queued = slices.Delete(s.queued, 0, n)
}

func (s *session) issue(now wire.Time, c *Call) {
	if len(s.open) == 0 || s.issued == s.done {
		s.advancedAt = now
	}
	s.issued++
	c.op.Session, c.op.Seq, c.op.Released, c.sentAt = s.id, s.issued, s.released, now
	s.released, s.releaseAt, s.releasedBytes = nil, wire.Never, 0
	s.open = append(s.open, c)
}

// widen asks every member for a call's answer.
func (s *session) widen(c *Call) {
	c.wide = true
	for _, side := range s.sides {
		if side.channel != nil {
			side.asks = append(side.asks, c.op.Seq)
		}
	}
}

func (s *session) find(seq wire.Seq) *Call {
	i, ok := slices.BinarySearchFunc(s.open, seq, func(c *Call, seq wire.Seq) int { return cmp.Compare(c.op.Seq, seq) })
	if !ok {
		return nil
	}
	return s.open[i]
}

func (e *Entity) onAnswer(now wire.Time, from *channel, note *wire.Note) {
	s := &e.session
	s.advance(now, note.Seq)
	c := s.find(note.Seq)
	if c == nil || c.over || slices.Contains(c.answered, from.member.ID) {
		return
	}
	if note.Order == 0 && (c.op.Kind == wire.OpRequest || c.op.Kind == wire.OpOnce && len(note.Data) != 0) {
		c.refuse(note.Data)
		return
	}
	c.Order, c.consumer, c.answered = note.Order, note.Consumer, append(c.answered, from.member.ID)
	s.replySize, s.releasedBytes = max(len(note.Data), s.replySize-s.replySize/16), s.releasedBytes+len(note.Data)
	// A member that joined later can pass a reply on, but that is not one of k. Nor is
	// the second answer of one that has returned with its log, under a new identity.
	again := slices.ContainsFunc(c.Answers, func(a Answer) bool { return a.Member == from.member.Name })
	if !note.Lost && !again && (c.K == 1 || !note.Inherited) {
		answer := Answer{Member: from.member.Name}
		if len(note.Data) != 0 {
			answer.Reply = bytes.Clone(note.Data)
		}
		c.Answers = append(c.Answers, answer)
	}
	switch {
	case len(c.Answers) == c.K:
		if c.K == 1 && from != s.home.channel {
			s.outrunAt = min(s.outrunAt, now)
		}
		if !c.parked || from != s.home.channel {
			s.latency += (min(now-c.sentAt, maxHedge) - s.latency) / 8
		}
		c.settle(nil)
	case !c.wide:
		s.widen(c)
	}
}

// review settles the calls that no member is left to answer, and releases those
// that are over.
func (e *Entity) review(now wire.Time) {
	s := &e.session
	s.open = slices.DeleteFunc(s.open, func(c *Call) bool {
		if c.op.Seq > s.done || c.cancelling {
			return false
		}
		c.op.Data = nil
		if !c.over && len(c.answered) != 0 && e.view >= e.newest &&
			!slices.ContainsFunc(e.contacts, func(m contact) bool { return !slices.Contains(c.answered, m.ID) }) {
			c.settle(c.shortfall())
		}
		if c.over && !c.cancelled {
			s.released, s.answers = append(s.released, c.op.Seq), min(s.answers+1, wire.MaxCalls)
			s.releaseAt = min(s.releaseAt, now+releaseDelay)
		}
		return c.over
	})
}

func (c *Call) shortfall() error {
	if c.K == All && len(c.Answers) != 0 {
		return nil
	}
	return fmt.Errorf("%w: the request was delivered as number %d, but %d replied and no other can", ErrNoReply, c.Order, len(c.Answers))
}
