package urgc

import (
	"slices"

	"github.com/urgc/urgc/internal/wire"
)

// lookAhead bounds how far past the final log Missing searches, and so how far
// the recovery of entries runs ahead of the recovery of payloads.
const lookAhead = 256

// Learn takes an entry that came with a decision or out of band.
func (e *Entity) Learn(entry *wire.Entry, final bool) {
	if final {
		// Only a disk that has forgotten makes two entries final at one index. We would
		// wait for ever for the first, whose holder may be gone.
		if s := e.log.slots[entry.Index]; s != nil && s.marked.Index != 0 && s.marked != entry.Stamp {
			e.Distrust()
		}
		e.log.mark(entry.Stamp)
	}
	e.log.add(entry)
	if e.view.Fits(entry) {
		e.host.Need(entry)
	}
}

// Missing returns the first index from which entries must be fetched, if any.
func (e *Entity) Missing() (wire.Index, bool) {
	next := e.log.final.Index + 1
	for ; next <= e.log.known; next++ {
		if next > e.log.final.Index+lookAhead {
			return 0, false
		}
		if e.log.slots[next].finalEntry() == nil {
			return next, true
		}
	}
	tip := e.turn.chase
	if tip.Index == 0 {
		tip = e.seen.tip // even if it came too late, the next decision will extend it
	}
	gap := e.log.walk(tip, func(*wire.Entry) bool { return true })
	return min(next, gap.Index), gap.Index > e.log.final.Index
}

// Ordered is the last chunk of a source in the log that this member has accepted.
func (e *Entity) Ordered(source wire.Rank) wire.Seq {
	return e.log.ordered(e.vote.tip, source)
}

// Extends reports whether a log is known to be the final one, or to continue it.
func (e *Entity) Extends(tip wire.Stamp) bool {
	return e.log.walk(tip, func(*wire.Entry) bool { return true }) == e.log.final
}

// Lead is the process that last showed that it has what this member lacks.
func (e *Entity) Lead() wire.MemberID { return e.lead }

// Pending returns the entries that this member accepted and that are not final
// yet, oldest first. They are only lent.
func (e *Entity) Pending() []*wire.Entry {
	var entries []*wire.Entry
	e.log.walk(e.vote.tip, func(entry *wire.Entry) bool {
		entries = append(entries, entry)
		return true
	})
	slices.Reverse(entries)
	return entries
}
