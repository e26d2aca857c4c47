package groupview

import (
	"time"

	"github.com/urgc/urgc/internal/wire"
)

// justNow is how old an answer can be and still show that a member is up.
const justNow = 10 * time.Millisecond

// Floor protects mute members' votes. The zero Floor protects none.
type Floor struct {
	Kept   wire.Set // are not excluded
	Voters int      // unless so many voters remain, or a joiner takes their name
	// JoinerCounts says that the joiner would keep its vote through a crash.
	JoinerCounts bool
	// Evicted go as if they had asked to.
	Evicted wire.Set
}

// Change returns the view change that the coordinator of subrun s should
// decide, if any. Own is its own report, and joiner may be zero.
//
// Any change is safe. The care here is for progress: the new view must start
// with a majority that is up. With a dead, letting c leave {a, b, c} would
// leave b waiting for a for ever, so c stays until a can go too.
func (w *Watch) Change(now wire.Time, s wire.Subrun, own *wire.Report, joiner wire.Member, floor Floor) wire.Change {
	up := w.answeredSince(now - justNow)
	var zombies, leavers wire.Set
	for r := range w.view.All().Ranks {
		report := &w.peers[r].Report
		if r == w.self {
			report = own
		}
		if r == w.self || report.Subrun == s {
			up |= wire.Only(r)
		}
		if report.Leaving && report.Zombie {
			zombies |= wire.Only(r)
		} else if report.Leaving || floor.Evicted.Has(r) {
			leavers |= wire.Only(r)
		}
	}

	going := [...]wire.Set{w.Mute(w.excludeAfter) &^ up, zombies, leavers}
	c := wire.Change{Remove: w.removal(up, going, floor)}
	if c.Remove == 0 && leavers&up != 0 {
		// Nobody can leave behind a view that needs an absent voter, so that goes first.
		c.Remove = w.removal(up, going, Floor{})
	}
	if joiner.ID != 0 {
		// The joiner makes up for one who is kept, and first for its own namesake. The
		// first release knows no change that removes a name and adds it.
		replaced := w.view.Named([]string{joiner.Name}) & floor.Kept
		if floor.Kept &^= replaced; replaced == 0 && floor.JoinerCounts {
			floor.Voters--
		}
		// The new view may not depend on the joiner, except as the second member. Those who
		// are going may be needed for that, while a kept vote is not there.
		for _, these := range [...][3]wire.Set{going, {going[0]}} {
			remove := w.removal(up, these, floor)
			stay := w.view.Size() - remove.Len()
			if w.view.AdmitsFor(joiner, remove&replaced) && (stay == 1 || (up&^remove).Len() > (stay+1)/2) {
				c = wire.Change{Remove: remove, Add: joiner}
				break
			} else if !c.None() {
				break
			}
		}
	}
	if c.None() {
		return c
	}
	first := w.self
	if c.Remove.Has(first) {
		first = w.view.Coordinator(w.view.Turn(s, up&^c.Remove))
	}
	c.First = w.view.Next(c).Rank(w.view.Members[first].ID)
	return c
}

// removal shrinks the group one majority at a time, the least useful members first.
func (w *Watch) removal(up wire.Set, going [3]wire.Set, floor Floor) (removed wire.Set) {
	limit := max(min(1, w.view.Size()-1), (w.view.Size()-1)/2)
	kept := going[0] & floor.Kept &^ (going[1] | going[2])
	for _, candidates := range [...]wire.Set{going[0] &^ kept, going[1], going[2], kept} {
		for r := range candidates.Ranks {
			remove := removed | wire.Only(r)
			stay := w.view.Size() - remove.Len()
			if remove.Len() <= limit && (up&^remove).Len() > stay/2 && (stay >= floor.Voters || !kept.Has(r)) {
				removed = remove
			}
		}
	}
	return removed
}
