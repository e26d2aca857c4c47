package engine

import (
	"bytes"
	"cmp"
	"slices"
	"time"

	"github.com/urgc/urgc/internal/client/builtin"
	"github.com/urgc/urgc/internal/client/sessions"
	"github.com/urgc/urgc/internal/wire"
)

const (
	// An answer that takes several times as long as usual is asked of everyone.
	minHedge = 100 * time.Millisecond
	maxHedge = 2 * time.Second
	// stuckAfter is how long a member that seems well may get nothing ordered.
	// A client that moves loses its place in the member's line. So that a slow group serves it in
	// the end, the time doubles after every second move that has not helped, up to 32 s.
	stuckAfter = 2 * time.Second
	maxStalls  = 8
)

// session sends every operation through one member, its home, and asks the others
// only for answers.
type session struct {
	dialer *dialer
	dir    *directory
	// ended follows the end, which the group ordered at or before the event last, if that is known.
	ended func(cause error, last wire.Order)

	calls
	tasks

	nonce   wire.Nonce
	id      wire.SessionID
	refused bool
	closing error // why it is to be closed
	err     error // it is over
	latency time.Duration
	hedges  uint64 // of this session and those before it

	home      line
	written   wire.Seq // to this home
	saidClose bool
	outrunAt  wire.Time // since when others have answered and the home has not
	sides     sides
}

// Err is nil until the session is over, and then says why.
func (s *session) Err() error { return s.err }

// Epoch changes when Renew begins another session.
func (s *session) Epoch() wire.Nonce { return s.nonce }

// Lifetime is how long the group keeps a session that it does not hear.
func (s *session) Lifetime() time.Duration { return s.dialer.cfg.Lifetime }

// Lease is Lifetime in ticks of the log.
func (s *session) Lease() wire.Ticks { return builtin.TicksIn(s.Lifetime(), sessions.TickLength) }

// Go adds a task to the present session.
func (s *session) Go(t Task) {
	if s.shut != nil {
		t.End(s.shut)
		return
	}
	s.running = append(s.running, t)
}

// Close starts to end the session, so that the group need not wait for it to
// expire. Calls fail with the cause.
func (s *session) Close(cause error) {
	s.fail(cmp.Or(s.err, cause))
	s.endTasks(cause)
	if s.closing = cause; s.id == 0 {
		s.expire(cause, 0)
	}
}

// Renew lets a new session follow one that is over.
func (s *session) Renew() {
	if s.err != nil {
		s.begin(s.nonce + 1)
	}
}

func (s *session) begin(nonce wire.Nonce) {
	*s = session{dialer: s.dialer, dir: s.dir, ended: s.ended, hedges: s.hedges, nonce: nonce}
}

// expire ends the session, which the group did at or before the event last. If
// last is zero, we do not know.
func (s *session) expire(cause error, last wire.Order) {
	if s.err != nil {
		return
	}
	s.dialer.hangUp(&s.home)
	s.sides.drop(s.dialer, func(*side) bool { return true })
	s.fail(cause)
	s.endTasks(cause)
	s.begin(s.nonce)
	s.err, s.shut = cause, cause
	s.ended(cause, last)
}

func (s *session) step(now wire.Time) wire.Time {
	if !s.started || !s.dir.Found() {
		return wire.Never
	}
	s.listen(now, s.home.channel)
	for _, side := range slices.Clone(s.sides.list) { // one that tells of the end empties the list
		s.listen(now, side.channel)
	}
	if s.err != nil {
		return wire.Never
	}
	launch := s.launchCancels(now, s.id, s.dir)
	if s.review(now, s.dir); s.id != 0 && launch {
		s.launch(now, s.id, s.sides.widen)
	}
	next := min(s.stepHome(now), s.hedge(now), s.sides.step(now, s.dialer, &s.calls, s.home.channel, s.greet))
	quiet, usual := maxProbe, s.home.expect(s.latency)
	if s.id == 0 || len(s.open) != 0 {
		// An answer that is long in coming is looked for less often.
		quiet = min(max(minProbe, usual, (now-s.advancedAt)/4), maxProbe)
	}
	return min(next, s.dialer.flush(now, &s.home, quiet))
}

func (s *session) listen(now wire.Time, c *channel) {
	for c != nil && s.err == nil {
		s.advance(now, c.done)
		note := s.dialer.hear(c)
		if note == nil {
			return
		}
		if c == s.home.channel {
			s.outrunAt = wire.Never
		}
		switch note.Kind {
		case wire.NoteOpened:
			if s.id == 0 {
				s.id, s.refused, s.advancedAt, s.stalls = note.Session, note.Session == 0, now, 0
			}
		case wire.NoteAnswer:
			s.onAnswer(now, c, note)
		case wire.NoteEnded:
			s.expire(cmp.Or(s.closing, errTimedOut), note.Order)
		default:
		}
		c.Pop()
	}
}

func (s *session) onAnswer(now wire.Time, from *channel, note *wire.Note) {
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
		s.sides.widen(c)
	}
}

func (s *session) hedgeAfter() time.Duration { return min(max(minHedge, 4*s.latency), maxHedge) }

// suspectAt is when to give up a home that answers probes but is of no use.
func (s *session) suspectAt() wire.Time {
	at := wire.Never
	if s.id == 0 || s.done < s.issued || s.closing != nil {
		at = max(s.advancedAt, s.home.MovedAt()) + stuckAfter<<(s.stalls/2) + 4*s.latency
	}
	if s.outrunAt != wire.Never {
		at = min(at, max(s.outrunAt, s.home.MovedAt())+s.hedgeAfter())
	}
	return at
}

func (s *session) stepHome(now wire.Time) wire.Time {
	if s.dialer.check(now, &s.home); s.home.channel != nil && now >= s.suspectAt() {
		if s.outrunAt == wire.Never {
			s.stalls = min(s.stalls+1, maxStalls)
		}
		s.dialer.abandon(now, &s.home)
	}
	if s.home.channel == nil {
		if next := s.dialer.dial(now, &s.home, s.dir.choose()); s.home.channel == nil {
			return next
		}
		// The member would take a second pipe of the session for a replacement.
		s.sides.drop(s.dialer, func(side *side) bool { return side.id == s.home.member.ID })
		s.written, s.saidClose, s.outrunAt, s.releaseAt = 0, false, wire.Never, now+releaseDelay
		s.greet(s.home.channel)
	}
	home := s.home.channel
	for _, c := range s.open {
		switch {
		case c.op.Seq <= s.written:
			continue
		case !home.Room():
			return s.suspectAt()
		case c.op.Seq > s.done:
			s.dialer.say(home, &c.op)
		default:
			s.dialer.say(home, &wire.Op{Kind: wire.OpAsk, Seq: c.op.Seq})
		}
		s.written = c.op.Seq
	}
	switch {
	case !home.Room():
	case s.closing != nil && !s.saidClose:
		s.saidClose = true
		s.dialer.say(home, &wire.Op{Kind: wire.OpClose, Session: s.id})
	case len(s.released) == 0:
	case now >= s.releaseAt || s.releasedBytes >= releaseBytes:
		// They stay on the list. Only a numbered operation is sure to get through.
		s.releaseAt, s.releasedBytes = wire.Never, 0
		s.dialer.say(home, &wire.Op{Kind: wire.OpRelease, Session: s.id, Released: s.released})
	default:
		return min(s.releaseAt, s.suspectAt())
	}
	return s.suspectAt()
}

func (s *session) greet(c *channel) {
	if s.id != 0 {
		s.dialer.say(c, &wire.Op{Kind: wire.OpAttach, Session: s.id})
		return
	}
	s.dialer.say(c, &wire.Op{Kind: wire.OpOpen, Nonce: s.dialer.cfg.Nonce + s.nonce, Name: s.dialer.cfg.Name, Ticks: s.Lease()})
}

// hedge turns to every member for the answers that the home is slow to give.
func (s *session) hedge(now wire.Time) wire.Time {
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
			s.sides.widen(c)
			s.hedges++
		}
		if c.parked = c.op.Seq <= s.done; c.parked && len(s.queued) != 0 {
			s.answers = min(s.answers+1, wire.MaxCalls)
			return now // it has made room for another
		}
	}
	return wire.Never
}
