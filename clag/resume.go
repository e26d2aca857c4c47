package clag

import (
	"errors"
	"fmt"
	"math"
	"time"

	"github.com/urgc/urgc/groupview"
	"github.com/urgc/urgc/internal/wal"
	"github.com/urgc/urgc/internal/wire"
)

// ErrOtherGroup stops a member whose directory is not of the group that runs.
var ErrOtherGroup = fmt.Errorf("%w: it belongs to another group than the one that is running", wal.ErrRefused)

// homePatience is how long a restarted member looks for its own group before it
// concludes that another with the same founders has taken its place.
const homePatience = 2 * time.Second

// resumption is what sets a restarted member apart from one that never stopped.
type resumption struct {
	resumed, stranded bool
	after             wire.Order // the application had the events up to here already

	// Until it has accepted a new decision, it does not know that it is still
	// in the view, and so takes no message.
	resuming bool
	view     wire.ViewNumber
	accepted wire.Subrun
	earlier  wire.Seq // its own chunks up to here are from before the restart
}

// resume takes up what the directory held. The entity is a seeker so far.
func (e *Entity) resume(now wire.Time) {
	k := &keeper{log: e.cfg.Disk}
	e.keeper = k
	found := k.log.Found()
	last, start := found.Last, found.Start
	found.Last, k.after = nil, found.After
	if last == nil {
		e.startLog() // a founder must be the same one after a power cut
		return
	}
	if head := &last.Head; head.Group != 0 {
		k.home, e.superseded, e.founders, e.cfg.Founders = head.Group, head.Supersedes, head.Founders, nil
		e.seek(now)
	}
	member := last.End.Rank(e.cfg.Self.ID) != wire.NoRank
	// One that was let go may be alone in knowing that the view without it is final.
	k.admitted = last.Head.Admitted && last.Head.Self == e.cfg.Self
	if !member && !k.admitted && start == nil {
		if last.Head.Self != e.cfg.Self {
			e.startLog()
		}
		return
	}
	e.seeker, e.group = nil, k.home
	e.follow(now, &last.End)
	for _, s := range e.store.roster.streams {
		for chunk := last.Chunk(s.member.ID, s.held+1); chunk != nil; chunk = last.Chunk(s.member.ID, s.held+1) {
			s.put(s.held+1, s.arena.clone(&e.store.pool, s.held+1, chunk))
		}
		e.store.held[s.rank] = s.held
	}
	if first := &k.log.First().Head; first.View == 1 && first.Final.Index == 0 && first.Group == e.group {
		e.founding = &first.Point
	}
	if k.released.final = last.End.Final.Index; member {
		e.gc.Resume(now, last.Vote, last.Pending)
		k.resuming, k.view, k.accepted, k.earlier = true, last.End.View, last.Vote.Accepted, math.MaxUint64
		k.released.own = e.sender.own.held
	} else if start != nil {
		e.joiner = &joiner{returning: true, blind: true, learnAt: now}
	}
	e.roll(wire.Head{})
	if start == nil {
		if e.becomeZombie(ErrHistoryLost); !member {
			e.retire(now)
		}
		return
	}
	k.resumed, k.next = true, found.Segment+1
	e.replayFrom(start, found.State != nil || start.Order <= k.after)
}

// Resumed reports whether the events go on from the directory's Found.Start, with
// no call of BeginJoin, and whether or not this incarnation is in their views.
func (e *Entity) Resumed() bool { return e.keeper != nil && e.keeper.resumed }

// Order is that of the last event at the cursor.
func (e *Entity) Order() wire.Order { return e.cursor.order }

// Resuming reports whether a restarted member has yet to see its group at work.
func (e *Entity) Resuming() bool { return e.keeper != nil && e.keeper.resuming }

// resumeStream reports whether the member may send. After a restart it first ends
// its stream with an empty chunk, on which everyone drops a record that is half sent.
func (e *Entity) resumeStream() bool {
	if !e.Resuming() {
		return true
	}
	k, own, accepted := e.keeper, e.sender.own, e.gc.Vote().Accepted
	if accepted == 0 || accepted == k.accepted && e.gc.View().Number == k.view ||
		own.known > own.held || !e.store.add(own, own.held+1, nil) {
		return false
	}
	k.resuming, k.earlier = false, own.held
	return true
}

// isEarlier reports whether the cursor's record is our own from before a restart.
func (e *Entity) isEarlier(sender wire.Member) bool {
	return sender.ID == e.cfg.Self.ID && e.cursor.source.read <= e.keeper.earlier
}

// strand ends a returning member that nobody's disk reaches back to, once it has
// delivered what its own holds.
func (e *Entity) strand() {
	if e.drained() {
		e.keeper.stranded = true
		e.stop(ErrHistoryLost)
	}
}

// ExitState says what the next entity on this directory must know of how this one ended.
func (e *Entity) ExitState() (expelled, stranded bool) { return e.exit.outOf != 0, e.keeper.stranded }

// askStranger has a member of another group say what that group is.
func (e *Entity) askStranger(now wire.Time, from wire.MemberID) {
	if k := e.keeper; k != nil && now >= k.askAt && (!e.isMember() || !e.gc.HasMajority()) {
		k.askAt = now + groupview.Heartbeat
		e.sendHello(now, from, 0, true)
	}
}

// isStranger reports whether a Base is of another group than the directory's. That
// may hold what the other group lacks, so only an operator may give it up.
func (e *Entity) isStranger(now wire.Time, group wire.GroupID, base *wire.Base) bool {
	k := e.keeper
	if k == nil || k.home == 0 || group == k.home {
		return false
	}
	const cure = "move the directory away to join that one"
	switch {
	case base.To != e.cfg.Self.ID || e.isMember() && e.gc.HasMajority():
	case base.Supersedes == k.home:
		e.stop(fmt.Errorf("%w, which an operator forced in its place: %s", ErrOtherGroup, cure))
	case base.Settled && base.Founders == e.founders && group != e.superseded &&
		now > e.born+homePatience && (e.gc == nil || e.gc.Settled() == 0 || e.joiner != nil && now > e.joiner.groupAt+homePatience):
		e.stop(fmt.Errorf("%w under the same names: %s", ErrOtherGroup, cure))
	}
	return true
}

// forceLog is gc.Force for a durable member. The new identity goes to disk
// first: a power cut must not leave the member alone in the old group.
func (e *Entity) forceLog(now wire.Time, group wire.GroupID) bool {
	if e.keeper == nil {
		return e.gc.Force(now)
	}
	before, old := e.superseded, e.group
	e.superseded, e.group = old, group
	e.roll(wire.Head{})
	ok := e.gc.Force(now)
	if e.superseded, e.group = before, old; !ok {
		e.roll(wire.Head{})
	}
	return ok
}

// lingers reports whether an excluded member keeps its vote for as long as the
// next view is not seen at work. A durable one is waited for, so it must be there.
func (e *Entity) lingers() bool { return e.keeper != nil && !errors.Is(e.exit.cause, ErrLeft) }
