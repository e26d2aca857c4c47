package urgc

import (
	"cmp"

	"github.com/urgc/urgc/internal/wire"
)

// maxHolds bounds the holds that a waiting coordinator sends for one mark.
const maxHolds = 5

func (e *Entity) coordinating() bool { return e.view.Coordinator(e.turn.subrun) == e.self }

// gather returns who has requested our subrun, and the log of the latest
// decision that any of them accepted (rule 2). The longest log will not do: it
// may be one that a later, final decision has replaced.
//
// It waits for votes that are saved. With any others it would decide again what is
// about to become final, and everyone would have to save that too.
func (e *Entity) gather() (requests wire.Set, tip wire.Stamp, holder wire.MemberID) {
	if e.saved() {
		requests = wire.Only(e.self)
	}
	latest := e.vote
	for r := range e.view.All().Ranks {
		report := &e.watch.Peer(r).Report
		if report.Subrun != e.turn.subrun || report.Unsaved {
			continue
		}
		requests |= wire.Only(r)
		if report.Accepted > latest.accepted {
			latest, holder = vote{accepted: report.Accepted, tip: report.Tip}, e.view.Members[r].ID
		}
	}
	if latest.accepted == 0 || e.log.sum != 0 && e.log.bypasses(latest.tip) {
		return requests, e.log.final, holder
	}
	return requests, latest.tip, holder
}

// coordinate plays the coordinator's part, and reports whether it decided.
func (e *Entity) coordinate(now wire.Time) bool {
	t := &e.turn
	if t.ready = false; !e.coordinating() {
		return false
	}
	requests, tip, holder := e.gather()
	if !e.view.IsMajority(requests) {
		return false
	}
	if !e.holds(tip) {
		if t.chase = tip; holder != 0 {
			e.lead = holder
		}
		return false
	}
	t.ready, e.settled = true, max(e.settled, e.view.Number)

	entry := e.extension(now, tip)
	if entry != nil && e.log.find(entry.Stamp) != nil {
		// A copy of this member has decided the subrun. We would take its entry for ours,
		// and so deliver that with other chunks than the rest.
		t.ready = false
		return false
	}
	if entry != nil || tip.Index > e.Known() || t.nacks&^wire.Only(e.self) != 0 || now >= t.enteredAt+e.view.Heartbeat() {
		e.decide(now, tip, entry)
		return true
	}
	e.wait(now, requests)
	return false
}

// extension returns the entry to put behind tip, or nil if there is none.
func (e *Entity) extension(now wire.Time, tip wire.Stamp) *wire.Entry {
	p := &e.proposal
	*p = Proposal{Index: tip.Index + 1, Ordered: append(p.Ordered[:0], e.log.frontier...), Cuts: p.Cuts[:0], RetryAt: wire.Never}
	closed := tip.Index >= e.log.final.Index+maxPending
	e.log.walk(tip, func(entry *wire.Entry) bool {
		closed = closed || !entry.Change.None() // rule 5
		for _, c := range entry.Cuts {
			p.Ordered[c.Source] = max(p.Ordered[c.Source], c.UpTo)
		}
		return true
	})
	if closed {
		return nil
	}
	p.Sealed = e.log.sumOf(tip) != 0
	e.host.Propose(now, p)
	own := wire.Report{Leaving: e.leaving, Zombie: e.zombie}
	change := e.watch.Change(now, e.turn.subrun, &own, e.host.Joiner(now), p.Floor)
	if len(p.Cuts) == 0 && change.None() {
		return nil
	}
	entry := &e.decision.Entry
	entry.CopyFrom(&wire.Entry{
		Stamp:  wire.Stamp{Index: p.Index, View: e.view.Number, Subrun: e.turn.subrun},
		Parent: tip, Cuts: p.Cuts, Change: change,
	})
	e.seal(entry, p.Seal)
	return entry
}

// decide accepts and multicasts the one decision of our subrun: it enters a
// later subrun before it returns, and never goes back.
func (e *Entity) decide(now wire.Time, tip wire.Stamp, entry *wire.Entry) {
	if entry != nil {
		e.log.add(entry)
		tip = entry.Stamp
		e.log.slots[tip.Index].sound = tip
	}
	d := &e.decision
	d.Heard, d.Prompted = e.watch.Coordinate(now), e.turn.nacks&^wire.Only(e.self) != 0
	s := e.turn.subrun
	among := e.view.All() &^ e.watch.Skipped()
	if others := e.turn.nacks &^ wire.Only(e.self); among == wire.Only(e.self) && others != 0 {
		among = others // they have work that we cannot see
	} else if others == 0 && d.Heard == e.view.All() && !e.cfg.Rotate && entry != nil && len(entry.Cuts) == 1 {
		// A lone sender gets the next turn: it is then the first to learn that
		// its message is final, and can decide its next one itself. While anyone
		// is unheard the turn goes round, so that others can vouch for it.
		among = cmp.Or(among&wire.Only(entry.Cuts[0].Source), among)
	}
	e.see(now, sighting{subrun: s, next: e.view.Turn(s, among), tip: tip}, d.Heard)
	e.acceptSeen(now)
	e.turn.owed = false

	d.Report = e.report(now)
	e.sendDecision(d)
	e.announced = max(e.announced, d.Final.Index)
	e.counters.Decisions++
}

// wait announces what is final, when there is nothing to order. The last frames
// of a burst can be lost too, so it repeats that for those who do not answer.
func (e *Entity) wait(now wire.Time, requests wire.Set) {
	t := &e.turn
	if e.announced < e.log.final.Index || e.proposal.Blocked != t.blocked {
		t.holds, t.holdAt, t.blocked = 0, now, e.proposal.Blocked
		// If two are a majority and the decision was ours, whoever accepted it has
		// delivered it. The hold is then only for those who do not answer.
		if !t.blocked && e.view.Size() <= 3 && e.vote.accepted != 0 && e.view.Coordinator(e.vote.accepted) == e.self &&
			e.vote.tip == e.log.final && e.vote.tip.Subrun == e.vote.accepted {
			e.announced, t.holdAt = e.log.final.Index, now+e.clock.timeout()
		} else if !t.blocked && e.ownFinalAt == now {
			// Only our own caller waits for this mark, so it is told first. The hold goes
			// in the very next step, unless its next message makes that a decision.
			t.holdAt = now + 1
		}
	} else if requests == e.view.All() || t.holds == maxHolds {
		t.holdAt = wire.Never
	}
	if now >= t.holdAt {
		e.sendHold(now, false)
		t.holdAt = now + e.clock.timeout()<<t.holds
		t.holds++
	}
}

func (e *Entity) sendHold(now wire.Time, nack bool) {
	hold := wire.Hold{Report: e.report(now), Quorum: e.turn.ready, Blocked: e.turn.blocked}
	hold.NACK = nack
	e.frame = hold.Append(e.frame[:0])
	e.sendVote(wire.Everyone)
	e.announced = max(e.announced, hold.Final.Index)
	e.turn.owed, e.turn.loud = false, false
	e.counters.Holds++
}
