package clag

import (
	"errors"
	"time"

	"github.com/urgc/urgc/groupview"
	"github.com/urgc/urgc/internal/wire"
)

const (
	// linger is the longest that a member that is out of the view stays to help the
	// others into the next one.
	linger      = 5 * time.Second
	lingerEvery = groupview.Heartbeat / 10
	lastLinger  = 3 * groupview.Heartbeat
)

// departure is the way out of the group. A member that is still in the view never
// just stops, since the others may need its vote to agree on a view without it.
type departure struct {
	name     string
	maxStall time.Duration
	// awaited says that the others wait for this member to come back. If it is
	// excluded, it keeps its vote for as long as the next view is not seen at work.
	awaited    bool
	host       Host
	standing   *standing
	resumption *resumption
	snapshots  *snapshotSender
	delivery   *delivery
	sender     *sender
	handover   handover
	asked      bool // by its own application, and not only by an operator's removal

	outOf  wire.ViewNumber // a view that we know to be without us
	calm   bool            // and a majority of it is at work
	outAt  wire.Subrun     // the last decision that we had accepted by then
	until  wire.Time
	tellAt wire.Time
	// lastUntil is how long the last member stays for the one before it.
	lastUntil wire.Time

	stalledAt wire.Time
	stalled   bool
	stranded  bool // nobody has what follows the directory's log
}

// stop ends the entity at once.
func (d *departure) stop(err error) {
	if d.standing.removed && errors.Is(err, ErrLeft) {
		err = ErrRemoved
	}
	if d.standing.err == nil {
		d.standing.err = err
		d.snapshots.dropAll()
	}
}

func (d *departure) becomeZombie(cause error) {
	d.standing.leave(cause)
	d.standing.zombie = true
	d.snapshots.dropAll()
	d.standing.gc.Leave(true)
}

// strand ends a returning member that nobody's disk reaches back to, once it has
// delivered what its own holds.
func (d *departure) strand() {
	if d.delivery.drained() {
		d.stranded = true
		d.stop(ErrHistoryLost)
	}
}

// prepare makes the decisions to go, ahead of the subrun that acts on them.
func (d *departure) prepare(now wire.Time) {
	st := d.standing
	// One that has left still reads to the end of its log, and must not wait for ever to get there.
	if st.zombie || !st.isMember() && (d.delivery.err == nil || st.phase != leaving) {
		return
	}
	if d.delivery.err != nil {
		d.becomeZombie(d.delivery.err)
		return
	}
	if !st.wish && d.delivery.evicted(d.name) && st.gc.View().Size() > 1 {
		st.wish, st.removed = true, true
	}
	if st.wish && st.phase != leaving && d.sender.idle() && !d.resumption.resuming && !d.handover.pending(now) {
		st.leave(ErrLeft)
		st.gc.Leave(false)
	}
	stalled := d.maxStall > 0 && !d.delivery.drained() && !d.host.Room()
	if stalled && !d.stalled {
		d.stalledAt = now
	}
	if d.stalled = stalled; stalled && now-d.stalledAt >= d.maxStall {
		d.becomeZombie(ErrStalled)
	}
}

// reconsider follows a change of view, which may have taken away whoever a leaver counted on
// to hold the log. One that was removed and is the last stays until it has taken in another.
func (d *departure) reconsider(now wire.Time) {
	st := d.standing
	if st.zombie || d.outOf != 0 || st.phase == leaving && !errors.Is(st.cause, ErrLeft) {
		return
	}
	last := st.removed && !d.asked && st.gc.View().Size() == 1
	if last {
		st.wish, st.removed = false, false
	}
	if st.phase == leaving && (last || d.handover.pending(now)) {
		st.phase, st.cause = serving, nil
		st.gc.Stay()
	}
}

// retire notes that the view without us is final here.
func (d *departure) retire(now wire.Time) {
	d.standing.retired = true
	d.tellAt = now + lingerEvery
	d.noteOut(now, d.standing.gc.View().Number, false)
}

// noteOut notes that a view is without us, and whether it was seen at work.
func (d *departure) noteOut(now wire.Time, view wire.ViewNumber, calm bool) {
	d.standing.leave(ErrExcluded)
	if d.calm = d.calm || calm; d.outOf == 0 {
		d.outOf, d.outAt, d.until = view, d.standing.gc.Vote().Accepted, now+linger
	}
}

// misinformed reports whether the view without us belongs to another history, as a
// rolled-back disk can make one. Every later decision of our view would lead to it.
func (d *departure) misinformed(now wire.Time) bool {
	st, gc := d.standing, d.standing.gc
	if !errors.Is(st.cause, ErrExcluded) || st.zombie || !st.isMember() {
		return false
	}
	final, _ := gc.Final()
	return gc.View().Number >= d.outOf ||
		now >= d.until && gc.HasMajority() && gc.Vote().Accepted != d.outAt && gc.Vote().Tip == final
}

// step ends a leaving entity once nobody needs it. Until the new view is at work,
// we may be the only one who knows that it is final.
func (d *departure) step(now wire.Time) wire.Time {
	st := d.standing
	left := errors.Is(st.cause, ErrLeft)
	graceful := left && !st.zombie
	if d.outOf == 0 {
		if st.gc.View().Size() != 1 || graceful && !d.delivery.drained() {
			return wire.Never
		}
		// The last member but one may not know yet that it was let go.
		if now < d.lastUntil {
			return d.lastUntil
		}
		d.stop(st.cause)
		return wire.Never
	}
	if d.misinformed(now) {
		st.phase, st.cause, d.outOf, d.calm = serving, nil, 0, false
		st.gc.Distrust()
		return now
	}
	unread := graceful && (!st.retired || !d.delivery.drained())
	if !unread && (d.calm || st.gc.Settled() >= d.outOf) || now >= d.until && (!unread || !st.retired) && (left || !d.awaited) {
		d.stop(st.cause)
		return wire.Never
	}
	if now >= d.tellAt {
		d.tellAt = now + lingerEvery
		if st.retired && now < d.until {
			st.gc.Tell(now, wire.Everyone)
		}
	}
	return d.tellAt
}
