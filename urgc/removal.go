package urgc

import "github.com/urgc/urgc/internal/wire"

// Removing is the members that an entry would remove which is not final yet: in the log that
// this member has accepted, or in that of the latest decision that it has seen.
func (e *Entity) Removing() (going wire.Set) {
	for _, tip := range [...]wire.Stamp{e.vote.tip, e.seen.tip} {
		// Nothing is put behind a change of view (rule 5).
		if entry := e.log.find(tip); entry != nil && tip.Index > e.log.final.Index {
			going |= entry.Change.Remove
		}
	}
	return going
}
