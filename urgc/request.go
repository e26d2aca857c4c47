package urgc

import (
	"math"

	"github.com/urgc/urgc/groupview"
	"github.com/urgc/urgc/internal/wire"
)

// report describes this member in its current subrun. Saying so is the promise
// of rule 1: from here on it accepts no decision of an earlier subrun.
func (e *Entity) report(now wire.Time) wire.Report {
	e.vote.promised = e.turn.subrun
	e.clock.reportedAt = now
	e.clock.reportedHistory, _ = e.host.History(e.clock.published)
	return wire.Report{
		View: e.view.Number, Subrun: e.turn.subrun,
		Accepted: e.vote.accepted, Tip: e.vote.tip, Final: e.log.final,
		History: e.clock.reportedHistory, Skip: e.watch.Skipped(), Buffer: uint64(e.cfg.ReceiveBuffer >> 10),
		Leaving: e.leaving, Zombie: e.zombie,
	}
}

func (e *Entity) sendRequest(now wire.Time, to wire.MemberID, nack bool) {
	report := e.report(now)
	report.NACK = nack
	e.frame = report.Append(e.frame[:0])
	e.sendVote(to)
}

// send sends the frame, which has our latest report, ahead of the disk or behind it.
func (e *Entity) send(to wire.MemberID, ahead bool) {
	if c := &e.clock; to == wire.Everyone {
		c.published, c.publishedAt = c.reportedHistory, c.reportedAt
	}
	if ahead {
		e.host.SendAhead(to, e.frame)
	} else {
		e.host.Send(to, e.frame)
	}
}

// Tell sends this member's report to a process that seems to be behind.
func (e *Entity) Tell(now wire.Time, to wire.MemberID) { e.sendRequest(now, to, false) }

// payRequest sends the request that entering a subrun owes. A coordinator owes
// itself none, and so can still accept the decision before its own.
func (e *Entity) payRequest(now wire.Time) {
	if !e.turn.owed {
		return
	}
	// A lone sender keeps the turn, and alone hears our requests. But if we pause, the
	// others get turns too, and must know that we were here a moment ago, and how far.
	heard := e.clock.published
	if e.cfg.Rotate {
		heard = math.MaxUint64 // they all get our requests in turn
	}
	history, urgent := e.host.History(heard)
	urgent = urgent || history > heard && now-e.clock.publishedAt > groupview.Heartbeat
	if e.turn.loud || urgent && !e.coordinating() {
		e.sendRequest(now, wire.Everyone, false)
	} else if !e.coordinating() {
		e.sendRequest(now, e.view.Members[e.view.Coordinator(e.turn.subrun)].ID, false)
	}
	e.turn.owed, e.turn.loud = false, false
}

// hear takes what is common to every report. It returns the sender's rank, or
// wire.NoRank unless the report is a member's and of our view (rule 5).
func (e *Entity) hear(now wire.Time, from wire.MemberID, report *wire.Report) wire.Rank {
	// A mark is a fact whoever states it, and may be all that we lack to reach
	// the sender's view.
	if report.Final.Index > e.log.final.Index {
		e.log.mark(report.Final)
		e.lead = from
		if report.View > e.view.Number {
			e.finalize(now)
		}
	}
	r := e.view.Rank(from)
	if r == wire.NoRank || r == e.self {
		return wire.NoRank
	}
	// A decision may arrive after the request that says that it is saved.
	if last := &e.watch.Peer(r).Report; last.View == report.View && last.Subrun == report.Subrun && last.Accepted == report.Accepted {
		report.Unsaved = report.Unsaved && last.Unsaved
	}
	e.watch.Hear(now, r, report, e.turn.subrun)
	if report.View != e.view.Number {
		return wire.NoRank
	}
	e.tally(report.Accepted, report.Tip)
	return r
}

func (e *Entity) onRequest(now wire.Time, from wire.MemberID, report *wire.Report) {
	r := e.hear(now, from, report)
	if r != wire.NoRank {
		e.follow(now, r, report)
	}
	if report.NACK && (report.View < e.view.Number || r != wire.NoRank && report.Subrun < e.turn.subrun) {
		e.helpStraggler(now, from, report)
	}
}

// helpStraggler answers a NACK for a subrun that is over. At first only the
// coordinator does. If the NACK comes again everyone does, since the straggler
// may be deaf to the coordinator.
func (e *Entity) helpStraggler(now wire.Time, from wire.MemberID, report *wire.Report) {
	nack := straggler{from, report.View, report.Subrun}
	last := &e.clock.stragglers[from%wire.MemberID(len(e.clock.stragglers))]
	if e.coordinating() || e.self == wire.NoRank || *last != (straggler{}) && (last.id != from || *last == nack) {
		e.Tell(now, from)
	}
	*last = nack
}

func (e *Entity) onHold(now wire.Time, from wire.MemberID, hold *wire.Hold) {
	e.announced = max(e.announced, hold.Final.Index)
	r := e.hear(now, from, &hold.Report)
	if hold.Quorum {
		e.settled = max(e.settled, hold.View)
	}
	// A coordinator's NACK. Those who know of the next view may all be outside
	// it, and then speak only when they are spoken to.
	if hold.NACK && hold.View < e.view.Number {
		e.helpStraggler(now, from, &hold.Report)
	}
	if r == wire.NoRank {
		return
	}
	e.follow(now, r, &hold.Report)
	if hold.Subrun == e.turn.subrun {
		// A hold is repeated when a request is missing, which may be ours.
		e.turn.owed = e.turn.owed || e.turn.held
		e.turn.held, e.turn.blocked = true, hold.Blocked
	}
}

// follow moves up to the subrun of a report. Nobody can run ahead and drag the
// others along, because a subrun is first entered either on a decision or on
// NACKs from a majority.
func (e *Entity) follow(now wire.Time, r wire.Rank, report *wire.Report) {
	// While the payloads of a decision are on their way it is better to wait
	// and acknowledge it than to request the next subrun without it.
	waiting := e.acceptable() && report.Subrun == e.seen.next && !report.NACK
	if report.Subrun > e.turn.subrun && !waiting {
		e.enter(now, report.Subrun)
		e.watch.SetSkipped(now, report.Skip)
	}
	if report.Subrun == e.turn.subrun && report.NACK {
		e.turn.nacks |= wire.Only(r)
	}
}
