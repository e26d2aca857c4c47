package urgc

import "github.com/urgc/urgc/internal/wire"

// Disk is what a host knows of the vote that a restart would go on with (rule 8).
type Disk interface {
	// Saved reports whether a vote's acceptance would outlive a power cut.
	Saved(vote wire.Vote) bool
	// Leased reports whether a restart would begin at a subrun or later, having promised
	// so, and whether frames may leave on the strength of that.
	Leased(subrun wire.Subrun) bool
	// SendAhead is Send with no wait for the disk.
	SendAhead(to wire.MemberID, frame []byte)
}

// saved reports whether our vote may be counted. Nothing rests on one for a log that is
// final already.
func (e *Entity) saved() bool {
	return e.vote.accepted == 0 || e.vote.tip == e.log.final || e.host.Saved(e.Vote())
}

// sendVote sends the frame, which is a request or a hold, as soon as others may count on it.
func (e *Entity) sendVote(to wire.MemberID) {
	e.send(to, e.host.Leased(e.vote.promised) && e.saved())
}

// sendDecision lets the others save a decision while we do. Our own vote for it then
// follows in a request.
func (e *Entity) sendDecision(d *wire.Decision) {
	ahead := e.host.Leased(e.vote.promised)
	d.Unsaved = ahead && !e.saved()
	e.frame = d.Append(e.frame[:0])
	if e.send(wire.Everyone, ahead); d.Unsaved {
		e.oweAcknowledgement()
	}
}

// oweAcknowledgement is for a decision that carried no vote. Where two are a majority,
// everyone is told of ours, and so need not wait for the next coordinator's mark.
func (e *Entity) oweAcknowledgement() {
	e.turn.owed, e.turn.loud = true, e.turn.loud || e.view.Size() <= 3
}
