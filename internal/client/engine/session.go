package engine

import (
	"cmp"
	"slices"
	"time"

	"github.com/urgc/urgc/internal/client/sessions"
	"github.com/urgc/urgc/internal/wire"
)

const (
	// An answer that takes several times as long as usual is asked of everyone.
	minHedge = 100 * time.Millisecond
	maxHedge = 2 * time.Second
	// stuckAfter is how long a member that seems well may get nothing ordered.
	stuckAfter = 2 * time.Second
	// releaseDelay gives a release the chance to ride on the next request.
	releaseDelay = 50 * time.Millisecond
	releaseBytes = 256 << 10
	// sideLinger is how long pipes to the other members outlast their use.
	sideLinger = 2 * time.Second
)

// session sends every operation through one member, its home, and asks the others
// only for answers.
//
//	done <= issued
type session struct {
	started bool // there is something to open it for
	nonce   wire.Nonce
	id      wire.SessionID
	refused bool
	closing error // why it is to be closed
	err     error // it is over

	queued      []*Call
	queuedBytes int
	open        []*Call // by rising number
	cancels     []*Call // those of them that are cancelling
	issued      wire.Seq
	done        wire.Seq // ordered, as far as we know
	advancedAt  wire.Time

	released      []wire.Seq // to go with the next call
	releasedBytes int
	releaseAt     wire.Time

	answers   int
	replySize int
	latency   time.Duration

	home      line
	written   wire.Seq // to this home
	saidClose bool
	outrunAt  wire.Time // since when others have answered and the home has not
	sides     []*side
	widenedAt wire.Time
}

type side struct {
	line
	id   wire.MemberID
	asks []wire.Seq
}

func (s *session) advance(now wire.Time, done wire.Seq) {
	if done > s.done && done <= s.issued {
		s.done, s.advancedAt = done, now
	}
}

// Close starts to end the session, so that the group need not wait for it to
// expire. Calls fail with the cause.
func (e *Entity) Close(cause error) {
	s := &e.session
	for _, c := range slices.Concat(s.open, s.queued) {
		c.settle(cause)
	}
	s.open, s.cancels, s.queued, s.queuedBytes, s.released = nil, nil, nil, 0, nil
	e.endTasks(cause)
	if s.closing = cause; s.id == 0 {
		e.expire(cause, 0)
	}
}

// Err is nil until the session is over, and then says why.
func (e *Entity) Err() error { return e.session.err }

// Renew lets a new session follow one that is over.
func (e *Entity) Renew() {
	if s := &e.session; s.err != nil {
		*s = session{nonce: s.nonce + 1}
	}
}

// expire ends the session, which the group did at or before the event last. If
// last is zero, we do not know.
func (e *Entity) expire(cause error, last wire.Order) {
	s := &e.session
	if s.err != nil {
		return
	}
	e.hangUp(&s.home)
	e.dropSides(func(*side) bool { return true })
	calls := slices.Concat(s.open, s.queued)
	*s = session{nonce: s.nonce, err: cause}
	for _, c := range calls {
		c.settle(cause)
	}
	e.endTasks(cause)
	for _, sub := range e.subs {
		if sub.Queue != "" && sub.ending == nil {
			sub.ending, sub.until = cause, last
		}
	}
}

func (e *Entity) dropSides(which func(*side) bool) {
	e.session.sides = slices.DeleteFunc(e.session.sides, func(s *side) bool {
		drop := which(s)
		if drop {
			e.hangUp(&s.line)
		}
		return drop
	})
}

func (e *Entity) stepSession(now wire.Time) wire.Time {
	s := &e.session
	if !s.started || !e.Found() {
		return wire.Never
	}
	e.listen(now, s.home.channel)
	for _, side := range slices.Clone(s.sides) { // one that tells of the end empties the list
		e.listen(now, side.channel)
	}
	if s.err != nil {
		return wire.Never
	}
	launch := e.launchCancels(now)
	if e.review(now); s.id != 0 && launch {
		s.launch(now)
	}
	next := min(e.stepHome(now), e.hedge(now), e.stepSides(now))
	quiet, usual := maxProbe, s.home.expect(s.latency)
	if s.id == 0 || len(s.open) != 0 {
		// An answer that is long in coming is looked for less often.
		quiet = min(max(minProbe, usual, (now-s.advancedAt)/4), maxProbe)
	}
	return min(next, e.flush(now, &s.home, quiet))
}

func (e *Entity) listen(now wire.Time, c *channel) {
	s := &e.session
	for c != nil && s.err == nil {
		s.advance(now, c.done)
		note := e.hear(c)
		if note == nil {
			return
		}
		if c == s.home.channel {
			s.outrunAt = wire.Never
		}
		switch note.Kind {
		case wire.NoteOpened:
			if s.id == 0 {
				s.id, s.refused, s.advancedAt = note.Session, note.Session == 0, now
			}
		case wire.NoteAnswer:
			e.onAnswer(now, c, note)
		case wire.NoteEnded:
			e.expire(cmp.Or(s.closing, errTimedOut), note.Order)
		default:
		}
		c.Pop()
	}
}

func (s *session) hedgeAfter() time.Duration { return min(max(minHedge, 4*s.latency), maxHedge) }

// suspectAt is when to give up a home that answers probes but is of no use.
func (s *session) suspectAt() wire.Time {
	at := wire.Never
	if s.id == 0 || s.done < s.issued || s.closing != nil {
		at = max(s.advancedAt, s.home.MovedAt()) + stuckAfter + 4*s.latency
	}
	if s.outrunAt != wire.Never {
		at = min(at, max(s.outrunAt, s.home.MovedAt())+s.hedgeAfter())
	}
	return at
}

func (e *Entity) stepHome(now wire.Time) wire.Time {
	s := &e.session
	if e.check(now, &s.home); s.home.channel != nil && now >= s.suspectAt() {
		e.abandon(now, &s.home)
	}
	if s.home.channel == nil {
		if next := e.dial(now, &s.home, e.choose()); s.home.channel == nil {
			return next
		}
		// The member would take a second pipe of the session for a replacement.
		e.dropSides(func(side *side) bool { return side.id == s.home.member.ID })
		s.written, s.saidClose, s.outrunAt, s.releaseAt = 0, false, wire.Never, now+releaseDelay
		e.greet(s.home.channel)
	}
	home := s.home.channel
	for _, c := range s.open {
		switch {
		case c.op.Seq <= s.written:
			continue
		case !home.Room():
			return s.suspectAt()
		case c.op.Seq > s.done:
			e.say(home, &c.op)
		default:
			e.say(home, &wire.Op{Kind: wire.OpAsk, Seq: c.op.Seq})
		}
		s.written = c.op.Seq
	}
	switch {
	case !home.Room():
	case s.closing != nil && !s.saidClose:
		s.saidClose = true
		e.say(home, &wire.Op{Kind: wire.OpClose, Session: s.id})
	case len(s.released) == 0:
	case now >= s.releaseAt || s.releasedBytes >= releaseBytes:
		// They stay on the list. Only a numbered operation is sure to get through.
		s.releaseAt, s.releasedBytes = wire.Never, 0
		e.say(home, &wire.Op{Kind: wire.OpRelease, Session: s.id, Released: s.released})
	default:
		return min(s.releaseAt, s.suspectAt())
	}
	return s.suspectAt()
}

func (e *Entity) greet(c *channel) {
	s := &e.session
	if s.id != 0 {
		e.say(c, &wire.Op{Kind: wire.OpAttach, Session: s.id})
		return
	}
	ticks := wire.Ticks((e.cfg.Lifetime + sessions.TickLength - 1) / sessions.TickLength)
	e.say(c, &wire.Op{Kind: wire.OpOpen, Nonce: e.cfg.Nonce + s.nonce, Name: e.cfg.Name, Ticks: ticks})
}

// hedge turns to every member for the answers that the home is slow to give.
func (e *Entity) hedge(now wire.Time) wire.Time {
	s := &e.session
	if s.home.channel == nil {
		return wire.Never
	}
	for _, c := range s.open {
		if c.parked {
			continue
		}
		if at := max(c.sentAt, s.home.MovedAt()) + s.hedgeAfter(); now < at {
			return at
		}
		if !c.wide {
			s.widen(c)
			e.counters.Hedges++
		}
		if c.parked = c.op.Seq <= s.done; c.parked && len(s.queued) != 0 {
			s.answers = min(s.answers+1, wire.MaxCalls)
			return now // it has made room for another
		}
	}
	return wire.Never
}

func (e *Entity) stepSides(now wire.Time) wire.Time {
	s := &e.session
	needed := slices.ContainsFunc(s.open, func(c *Call) bool { return c.wide })
	if needed {
		s.widenedAt = now
	}
	e.dropSides(func(side *side) bool { return now-s.widenedAt > sideLinger || e.contact(side.id) == nil })
	for _, m := range e.contacts {
		if needed && (s.home.channel == nil || m.ID != s.home.member.ID) &&
			!slices.ContainsFunc(s.sides, func(side *side) bool { return side.id == m.ID }) {
			s.sides = append(s.sides, &side{id: m.ID})
		}
	}
	next := wire.Never
	for _, side := range s.sides {
		if e.check(now, &side.line); side.channel == nil && needed {
			if next = min(next, e.dial(now, &side.line, e.contact(side.id))); side.channel != nil {
				e.greet(side.channel)
				side.asks = side.asks[:0]
				for _, c := range s.open {
					if c.wide && !slices.Contains(c.answered, side.id) {
						side.asks = append(side.asks, c.op.Seq)
					}
				}
			}
		}
		side.asks = slices.DeleteFunc(side.asks, func(seq wire.Seq) bool {
			if s.find(seq) == nil {
				return true
			}
			room := side.channel != nil && side.Room()
			if room {
				e.say(side.channel, &wire.Op{Kind: wire.OpAsk, Seq: seq})
			}
			return room
		})
		next = min(next, e.flush(now, &side.line, maxProbe))
	}
	return next
}
