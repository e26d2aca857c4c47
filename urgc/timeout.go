package urgc

import (
	"time"

	"github.com/urgc/urgc/groupview"
	"github.com/urgc/urgc/internal/net/rtt"
	"github.com/urgc/urgc/internal/wire"
)

// Nothing in this file bears on safety: going to a later subrun is always safe.

const (
	// minTimeout is the least that a coordinator is given, and so about the
	// pause that a crash costs on a LAN.
	minTimeout = 4 * time.Millisecond
	// maxResend bounds the time between two NACKs.
	maxResend = 2 * groupview.Heartbeat
	// reportEvery spaces the reports of a member that is catching up or is
	// holding the group back.
	reportEvery = 2 * time.Millisecond
	// lostAfter is how long the group may stand still before a member concludes
	// that it has no majority.
	lostAfter = time.Second
)

// turn is the state of the current subrun.
type turn struct {
	subrun    wire.Subrun
	enteredAt wire.Time
	busySince wire.Time // since when a decision is due, or Never

	owed bool // our request is still to be sent
	loud bool // and to everyone

	nacks    wire.Set
	resendAt wire.Time
	resend   time.Duration

	held    bool // the coordinator has sent a hold
	blocked bool // which says that a slow reader stops it

	// The coordinator's own part.
	ready  bool       // it has a majority and their latest log
	chase  wire.Stamp // that log, if it had to be fetched
	holds  int
	holdAt wire.Time
}

// clock is the timing that outlives a subrun.
type clock struct {
	rtt             rtt.Estimator
	abandoned       wire.Subrun   // given up, since the last decision
	lastMark        wire.Index    // of the last decision seen
	delay           time.Duration // of each frame, at the host
	steppedAt       wire.Time
	quietFor        time.Duration // since the last decision, less our own pauses
	reportedAt      wire.Time
	reportedHistory wire.Index
	published       wire.Index // the history_p of our last multicast
	publishedAt     wire.Time
	stragglers      [wire.MaxMembers]straggler
}

// straggler is the last stale NACK that a process sent.
type straggler struct {
	id     wire.MemberID
	view   wire.ViewNumber
	subrun wire.Subrun
}

func (c *clock) timeout() time.Duration { return c.rtt.Timeout(minTimeout + 2*c.delay) }

func (e *Entity) enter(now wire.Time, s wire.Subrun) {
	e.turn = turn{subrun: s, enteredAt: now, busySince: wire.Never, holdAt: wire.Never, owed: true, loud: e.turn.loud}
}

// measure learns from a decision how long to wait for the next. The timeout grows
// only on proof that it was too short. If every NACK or lost subrun lengthened it,
// a lossy network would drive it to the ceiling.
func (e *Entity) measure(now wire.Time, d *wire.Decision) {
	t, c := &e.turn, &e.clock
	switch nacked := t.nacks.Has(e.self); {
	case d.Accepted == c.abandoned, d.Accepted == t.subrun && nacked && !d.Prompted:
		c.rtt.Expired()
	case d.Accepted != t.subrun:
	case t.busySince == wire.Never || d.Prompted || t.nacks != 0:
		// Not while nothing becomes final: the timeout must then be free to grow
		// until a whole majority is in time.
		if d.Final.Index > c.lastMark || d.Final == d.Tip {
			c.rtt.Relax()
		}
	default:
		c.rtt.Sample(now - t.busySince)
	}
	c.lastMark = d.Final.Index
}

// busy reports whether we know of something that the coordinator should decide.
func (e *Entity) busy() bool {
	if e.turn.blocked || e.turn.nacks != 0 {
		return e.turn.nacks != 0
	}
	if e.acceptable() || e.vote.tip.Index > e.log.final.Index || e.turn.chase.Index != 0 {
		return true
	}
	for r, upTo := range e.host.Orderable() {
		if upTo > e.log.frontier[r] {
			return true
		}
	}
	return false
}

// countNACKs gives up the subrun once a majority has waited too long in it. One
// deaf or slow member therefore cannot blame a coordinator or run ahead.
func (e *Entity) countNACKs(now wire.Time) bool {
	nacks := e.turn.nacks
	if !e.view.IsMajority(nacks) {
		return false
	}
	skip := e.watch.Skipped() | wire.Only(e.view.Coordinator(e.turn.subrun))
	e.watch.SetSkipped(now, skip)
	// Those who sent a NACK are up, so a row of dead coordinators costs one
	// timeout and not one each.
	if nacks&^skip != 0 {
		nacks &^= skip
	}
	if e.clock.abandoned != 0 {
		e.clock.rtt.Expired() // twice with no decision between
	}
	e.clock.abandoned = e.turn.subrun
	e.enter(now, e.view.Turn(e.turn.subrun, nacks))
	e.turn.loud = true // the others may have counted other NACKs
	e.counters.Skips++
	return true
}

// keepTime sends what is owed or overdue, and returns the next deadline.
func (e *Entity) keepTime(now wire.Time) wire.Time {
	c, t := &e.clock, &e.turn
	c.quietFor += min(now-c.steppedAt, maxResend)
	c.steppedAt = now
	if t.ready {
		e.payRequest(now)
		return min(t.enteredAt+e.view.Heartbeat(), t.holdAt, e.proposal.RetryAt)
	}
	if !e.busy() {
		t.busySince = wire.Never
	} else if t.busySince == wire.Never {
		t.busySince = now
	}
	if now >= e.nackAt() {
		e.nack(now)
		if e.view.IsMajority(t.nacks) {
			return e.Step(now)
		}
	}
	e.payRequest(now)
	return min(e.nackAt(), e.reportProgress(now))
}

func (e *Entity) nackAt() wire.Time {
	t := &e.turn
	if t.nacks.Has(e.self) {
		return t.resendAt
	}
	return min(t.busySince, t.enteredAt+groupview.Heartbeat*3/2) + e.clock.timeout()
}

// nack tells everyone that we have waited too long. The coordinator says it with
// a hold: it has no majority, or cannot get their log.
func (e *Entity) nack(now wire.Time) {
	t := &e.turn
	if !t.nacks.Has(e.self) {
		t.nacks |= wire.Only(e.self)
		t.resend = min(e.clock.timeout(), maxResend)
	}
	t.resendAt, t.owed, t.loud = now+t.resend, false, false
	// Under heavy loss a subrun takes several tries, so the pace drops gently.
	t.resend = min(t.resend*4/3, maxResend)
	e.counters.NACKs++
	if e.coordinating() {
		e.sendHold(now, true)
	} else {
		e.sendRequest(now, wire.Everyone, true)
	}
}

// reportProgress speaks for a member that enters no subrun by accepting: one
// that is catching up must not look mute, and one that holds the group back must
// say when it has read on.
func (e *Entity) reportProgress(now wire.Time) wire.Time {
	history, _ := e.host.History(e.clock.published)
	behind := e.acceptable() && e.turn.subrun == e.seen.subrun
	readOn := history > e.clock.reportedHistory
	if news := behind && (readOn || e.turn.subrun > e.vote.promised) || e.turn.blocked && readOn; !news {
		return wire.Never
	}
	if at := e.clock.reportedAt + reportEvery; now < at {
		return at
	}
	e.sendRequest(now, wire.Everyone, false)
	if e.turn.blocked {
		// The way may be clear now, so a decision is due, or the coordinator is dead.
		e.turn.blocked, e.turn.busySince = false, now
		return e.nackAt()
	}
	return wire.Never
}
