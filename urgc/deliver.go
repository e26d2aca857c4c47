package urgc

import (
	"github.com/urgc/urgc/groupview"
	"github.com/urgc/urgc/internal/wire"
)

// tally marks a log final once a majority has accepted the decision of one and
// the same subrun (rule 4). A majority that holds the entry through decisions of
// different subruns is not enough, and nor is a vote that a power cut could undo.
func (e *Entity) tally(subrun wire.Subrun, tip wire.Stamp) {
	if subrun == 0 || tip.Index <= e.log.final.Index {
		return
	}
	var votes wire.Set
	if e.vote.accepted == subrun && e.vote.tip == tip && e.saved() {
		votes = wire.Only(e.self)
	}
	for r := range e.view.All().Ranks {
		if report := &e.watch.Peer(r).Report; report.Accepted == subrun && report.Tip == tip && !report.Unsaved {
			votes |= wire.Only(r)
		}
	}
	if e.view.IsMajority(votes) {
		e.log.mark(tip)
	}
}

// finalize hands the host every entry that is final and whole.
func (e *Entity) finalize(now wire.Time) {
	for e.log.known > e.log.final.Index && e.host.Room() && e.finalizeNext(now) {
	}
}

func (e *Entity) finalizeNext(now wire.Time) bool {
	entry := e.log.slots[e.log.final.Index+1].finalEntry()
	if entry != nil && entry.Parent != e.log.final {
		e.Distrust()
		return false
	}
	if entry == nil || !e.hasPayloads(entry) || !e.sound(entry.Stamp) {
		return false
	}
	e.host.Final(now, entry)
	if e.ownFinalAt = wire.Never; len(entry.Cuts) == 1 && entry.Cuts[0].Source == e.self {
		e.ownFinalAt = now
	}
	change := entry.Change
	e.log.advance(entry)
	if !change.None() {
		e.install(now, e.view.Next(change), change.First)
	}
	return true
}

// install starts a view. Its subruns are numbered afresh, and no vote of the
// old view counts in it (rule 5).
func (e *Entity) install(now wire.Time, v *groupview.View, first wire.Rank) {
	frontier := make([]wire.Seq, v.Size())
	if e.view != nil {
		for i, m := range v.Members {
			if old := e.view.Rank(m.ID); old != wire.NoRank {
				frontier[i] = e.log.frontier[old]
			}
		}
	}
	e.view, e.self, e.log.frontier = v, v.Rank(e.cfg.Self), frontier
	e.watch = groupview.NewWatch(now, v, e.cfg.Self, e.cfg.ExcludeAfter, e.watch)
	e.vote, e.seen = vote{}, sighting{}
	e.clock.quietFor, e.clock.abandoned, e.clock.steppedAt = 0, 0, now
	e.enter(now, wire.Subrun(v.Size())+wire.Subrun(first))
	e.host.Install(now, v)
}

// Force breaks the majority rule, for an operator whose majority is gone for
// good. It keeps the log that this member accepted, since that may have been
// confirmed elsewhere, and ends it with a view of this member alone, in an entry
// that has the given cuts. The caller must then give the group a new identity.
//
// A joiner takes the place of the whole view, under the given name. If a member proves
// to be out of the view, Force returns false, having made nothing
// final that was not so already.
func (e *Entity) Force(now wire.Time, name string, cuts func() []wire.Cut) bool {
	joiner := e.self == wire.NoRank
	for (joiner || e.self != wire.NoRank) && e.finalizeNext(now) {
	}
	if !joiner && e.self == wire.NoRank {
		return false
	}
	// Behind a mark whose entry is missing, our accepted log may be a dead fork.
	if e.log.known <= e.log.final.Index && e.holds(e.vote.tip) {
		tip := e.vote.tip
		if last := e.log.find(tip); last != nil && last.Change.Remove.Has(e.self) {
			tip = last.Parent
		}
		for e.log.mark(tip); e.finalizeNext(now); {
		}
	}
	clear(e.log.slots)
	e.log.known = e.log.final.Index
	if others := e.view.All() &^ wire.Only(e.self); others != 0 {
		last := wire.Entry{
			Stamp:  wire.Stamp{Index: e.log.final.Index + 1, View: e.view.Number, Subrun: e.turn.subrun},
			Parent: e.log.final, Cuts: cuts(), Change: wire.Change{Remove: others},
		}
		if e.self == wire.NoRank {
			last.Change.Add = wire.Member{ID: e.cfg.Self, Name: name}
		}
		e.seal(&last, false)
		e.Learn(&last, true)
		e.finalizeNext(now)
	}
	e.announced = 0
	return true
}
