package clag

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/urgc/urgc/groupview"
	"github.com/urgc/urgc/internal/wire"
)

// linger is the longest that a member that is out of the view stays to help the
// others into the next one.
const linger = 5 * time.Second

// The ways in which an entity ends.
var (
	ErrLeft      = errors.New("left the group")
	ErrNameTaken = errors.New("a live process already has this name: stop it, or choose another name")

	ErrSuicide     = errors.New("suicide")
	ErrExcluded    = fmt.Errorf("%w: the group excluded this member", ErrSuicide)
	ErrHistoryLost = fmt.Errorf("%w: this member cannot recover messages that it missed", ErrSuicide)
	ErrStalled     = fmt.Errorf("%w: the application stopped reading for longer than allowed", ErrSuicide)
)

// ErrHasMajority is the refusal of Force.
var ErrHasMajority = errors.New("only a member that has lost its majority, and is not on its way out, can start a new group")

const (
	lingerEvery = groupview.Heartbeat / 10
	lastLinger  = 3 * groupview.Heartbeat
)

// exit is the way out of the group. A member that is still in the view never
// just stops, since the others may need its vote to agree on a view without it.
type exit struct {
	wish    bool  // to leave once our messages are ordered
	cause   error // why we are going, once that is settled
	zombie  bool  // we deliver no more
	retired bool  // the view without us is final here

	outOf  wire.ViewNumber // a view that we know to be without us
	calm   bool            // and a majority of it is at work
	until  wire.Time
	tellAt wire.Time
	// lastUntil is how long the last member stays for the one before it.
	lastUntil wire.Time

	stalledAt wire.Time
	stalled   bool

	err error // set when all is over
}

func (x *exit) staying() bool { return !x.wish && x.cause == nil }

// Err is nil until the entity has ended, and then says why.
func (e *Entity) Err() error { return e.exit.err }

// Suicide is why a member that still votes delivers no more, or nil.
func (e *Entity) Suicide() error {
	if e.exit.zombie {
		return e.exit.cause
	}
	return nil
}

// Leave starts a graceful leave, which ends with ErrLeft. The outbox is emptied
// first.
func (e *Entity) Leave() {
	if e.exit.wish = true; e.joiner != nil && e.joiner.askedAt == 0 && e.askedAt == 0 {
		e.stop(ErrLeft)
	}
}

// Close ends the entity at once, and frees the snapshots that it holds.
func (e *Entity) Close() { e.stop(ErrLeft) }

func (e *Entity) stop(err error) {
	if e.exit.err == nil {
		e.exit.err = err
		e.donor.dropAll()
	}
}

func (e *Entity) becomeZombie(cause error) {
	if e.exit.cause == nil {
		e.exit.cause = cause
	}
	e.exit.zombie = true
	e.donor.dropAll()
	e.gc.Leave(true)
}

// prepareExit makes the decisions to go, ahead of the subrun that acts on them.
func (e *Entity) prepareExit(now wire.Time) {
	x := &e.exit
	if !e.isMember() || x.zombie {
		return
	}
	if x.wish && x.cause == nil && e.sender.idle() && !e.Resuming() {
		x.cause = ErrLeft
		e.gc.Leave(false)
	}
	stalled := e.cfg.MaxStall > 0 && !e.drained() && !e.host.Room()
	if stalled && !x.stalled {
		x.stalledAt = now
	}
	if x.stalled = stalled; stalled && now-x.stalledAt >= e.cfg.MaxStall {
		e.becomeZombie(ErrStalled)
	}
}

func (e *Entity) retire(now wire.Time) {
	e.exit.retired = true
	e.exit.tellAt = now + lingerEvery
	e.noteOut(now, e.gc.View().Number)
}

func (e *Entity) noteOut(now wire.Time, view wire.ViewNumber) {
	x := &e.exit
	if x.cause == nil {
		x.cause = ErrExcluded
	}
	if x.outOf == 0 {
		x.outOf, x.until = view, now+linger
	}
}

// stepExit ends the entity once nobody needs it. Until the new view is at work,
// we may be the only one who knows that it is final.
func (e *Entity) stepExit(now wire.Time) wire.Time {
	x := &e.exit
	graceful := errors.Is(x.cause, ErrLeft) && !x.zombie
	switch {
	case e.joiner != nil && x.wish:
		if e.joiner.withdrawn(now) {
			e.stop(ErrLeft)
		}
		return wire.Never // a joiner steps often anyway
	case x.outOf == 0:
		if x.cause == nil || e.gc.View().Size() != 1 || graceful && !e.drained() {
			return wire.Never
		}
		// The last member but one may not know yet that it was let go.
		if now < x.lastUntil {
			return x.lastUntil
		}
		e.stop(x.cause)
		return wire.Never
	}
	unread := graceful && (!x.retired || !e.drained())
	if !unread && (x.calm || e.gc.Settled() >= x.outOf) || now >= x.until && (!unread || !x.retired) && !e.lingers() {
		e.stop(x.cause)
		return wire.Never
	}
	if now >= x.tellAt {
		x.tellAt = now + lingerEvery
		if x.retired && now < x.until {
			e.gc.Tell(now, wire.Everyone)
		}
	}
	return x.tellAt
}

func (e *Entity) onBase(now wire.Time, from wire.MemberID, group wire.GroupID, frame []byte) error {
	var base wire.Base
	if err := base.Decode(frame); err != nil {
		return err
	}
	switch {
	case e.isStranger(now, group, &base):
	case e.seeker != nil:
		e.discover(now, from, group, &base)
	case base.To != e.cfg.Self.ID || e.gc == nil:
	case group == e.group:
		if v := e.gc.View(); base.View == v.Number && !slices.Equal(base.Members, v.Members) || base.Oldest > base.Final.Index+1 ||
			base.View < v.Number && base.Final.Index > e.ring.Last() {
			return wire.ErrMalformed // it contradicts our log, or itself
		}
		e.compare(now, from, &base)
	case base.Supersedes == e.group && !e.gc.HasMajority():
		e.stop(ErrExcluded)
	}
	return nil
}

// compare sets our place in the log against another member's.
func (e *Entity) compare(now wire.Time, from wire.MemberID, base *wire.Base) {
	inView := base.Rank(e.cfg.Self.ID) != wire.NoRank
	if e.joiner == nil && !inView && base.View >= e.gc.View().Number {
		e.noteOut(now, base.View)
		e.exit.calm = e.exit.calm || base.Settled
	}
	switch lost := base.Oldest > e.ring.Last()+1 && !e.exit.retired && e.gone(now, from); {
	case !lost:
	case e.joiner != nil && e.joiner.returning && !e.exit.wish:
		// One that is leaving has no next life, in which to learn that it was admitted.
		e.strand()
	case e.joiner != nil:
		e.abandonJoin(now)
	case inView:
		// Stopping here could cost the group its majority. So we stop only
		// delivering, and vote on from the latest final decision.
		e.becomeZombie(ErrHistoryLost)
		e.gc.Jump(now, &base.Point)
		e.restart(&base.Point)
		e.startLog()
	default:
		e.exit.zombie, e.recovery.hopeless = true, true
	}
}

// Force continues the group from this member alone, under a new identity.
func (e *Entity) Force(now wire.Time, group wire.GroupID) error {
	if e.exit.err != nil || !e.isMember() || !e.exit.staying() || e.gc.HasMajority() {
		return ErrHasMajority
	}
	if !e.forceLog(now, group) {
		return ErrExcluded
	}
	e.superseded, e.group, e.founding = e.group, group, nil
	e.recovery = recovery{}
	e.donor.dropAll()
	return nil
}
