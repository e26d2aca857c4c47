package urgc

import (
	"time"

	"github.com/urgc/urgc/internal/wire"
)

// Vote is what must outlive a restart, with the entries of Pending. A host may save
// a later promise than this.
func (e *Entity) Vote() wire.Vote {
	return wire.Vote{Promised: e.vote.promised, Accepted: e.vote.accepted, Tip: e.vote.tip}
}

// SetDelay says how long the host holds a frame back. A request and a decision may
// each be held so, and to give a subrun up any sooner would let none finish.
func (e *Entity) SetDelay(d time.Duration) { e.clock.delay = d }

// Resume gives a new entity the saved vote of its view, and the entries that it
// may vouch for. Each of its decisions was either saved before it left, or came before
// the saved promise. So the entity is past every subrun that it has decided.
func (e *Entity) Resume(now wire.Time, saved wire.Vote, entries []wire.Entry) {
	e.vote = vote{saved.Promised, saved.Accepted, saved.Tip}
	e.seen = sighting{subrun: saved.Accepted, next: saved.Accepted + 1, tip: saved.Tip}
	for at, i := saved.Tip, len(entries)-1; i >= 0; i-- {
		if entry := &entries[i]; entry.Stamp == at {
			e.log.add(entry)
			e.log.slots[at.Index].accepted = at
			at, i = entry.Parent, len(entries)
		}
	}
	e.enter(now, max(e.turn.subrun, saved.Promised, saved.Accepted+1))
}
