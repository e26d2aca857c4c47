package urgc

import "github.com/urgc/urgc/internal/wire"

func (e *Entity) onDecision(now wire.Time, from wire.MemberID, d *wire.Decision) {
	e.announced = max(e.announced, d.Final.Index)
	e.settled = max(e.settled, d.View)
	decision := sighting{d.Accepted, d.Subrun, d.Tip, d.Unsaved}
	r := e.hear(now, from, &d.Report)
	if d.Extends() {
		e.Learn(&d.Entry, false)
	}
	if r == wire.NoRank || r != e.view.Coordinator(d.Accepted) || d.Accepted <= e.seen.subrun {
		return
	}
	e.lead = from
	e.measure(now, d)
	e.see(now, decision, d.Heard)
	if d.Accepted > e.turn.subrun {
		e.enter(now, d.Accepted)
		e.turn.owed = false // that subrun is decided already
	}
	if d.Subrun >= e.turn.subrun {
		e.watch.SetSkipped(now, d.Skip)
	}
	if d.Subrun > e.turn.subrun && !e.acceptable() {
		e.enter(now, d.Subrun)
	}
}

func (e *Entity) see(now wire.Time, decision sighting, heard wire.Set) {
	e.seen = decision
	e.clock.quietFor, e.clock.abandoned = 0, 0
	e.watch.Turned(now, heard)
}

// acceptable reports whether the latest decision awaits only its log (rule 1).
func (e *Entity) acceptable() bool {
	return e.seen.subrun > e.vote.accepted && e.seen.subrun >= e.vote.promised
}

// accept takes the latest decision once its whole log is here (rule 3).
func (e *Entity) accept(now wire.Time) {
	if e.acceptable() && e.holds(e.seen.tip) {
		e.acceptSeen(now)
	}
}

func (e *Entity) acceptSeen(now wire.Time) {
	e.vote.accepted, e.vote.tip = e.seen.subrun, e.seen.tip
	e.log.walk(e.vote.tip, func(entry *wire.Entry) bool {
		e.log.slots[entry.Index].accepted = entry.Stamp
		return true
	})
	e.tally(e.vote.accepted, e.vote.tip)
	if e.seen.next > e.turn.subrun {
		e.enter(now, e.seen.next)
	}
	e.turn.owed = true
	if e.seen.unsaved {
		e.oweAcknowledgement()
	}
}

// holds reports whether the log tip extends our final log, and is all here,
// payloads included.
func (e *Entity) holds(tip wire.Stamp) bool {
	return tip.Index <= e.log.final.Index+2*maxPending && e.log.walk(tip, e.hasPayloads) == e.log.final && e.sound(tip)
}

func (e *Entity) hasPayloads(entry *wire.Entry) bool {
	if !e.view.Fits(entry) {
		return false
	}
	held := e.host.Held()
	for _, c := range entry.Cuts {
		if held[c.Source] < c.UpTo {
			e.host.Need(entry)
			return false
		}
	}
	return true
}
