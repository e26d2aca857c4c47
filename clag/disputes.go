package clag

import (
	"slices"
	"time"

	"github.com/urgc/urgc/internal/wire"
)

// disputeFor is how long a contradiction is reported after its holder was last heard.
// A member with no majority reports it for as long as it runs.
const disputeFor = 30 * time.Second

// dispute is another process whose final log contradicts ours. The first entry that
// differs is found by halving.
type dispute struct {
	id       wire.MemberID
	name     string
	majority int        // of its view
	agreed   wire.Index // nothing is known to differ up to here
	differs  wire.Proof // its own, at the first index that is known to
	heardAt  wire.Time
	askAt    wire.Time
}

func (d *dispute) settled() bool { return d.agreed+1 >= d.differs.Index }

func (d *dispute) middle() wire.Index { return d.agreed + (d.differs.Index-d.agreed)/2 }

// disputes has one for each name, and at most wire.MaxMembers.
type disputes []dispute

func (all disputes) with(id wire.MemberID) *dispute {
	for i := range all {
		if all[i].id == id {
			return &all[i]
		}
	}
	return nil
}

// weigh sets a process's proof against our own sum at that index, and reports whether
// that begins a dispute.
func (all *disputes) weigh(now wire.Time, from wire.MemberID, c *wire.Check, own wire.Sum) (begun bool) {
	d, known := all.with(from), own != 0 && c.Proof.Sum != 0
	differs := known && own != c.Proof.Sum
	switch {
	case d == nil && !differs:
		return false
	case d == nil:
		*all = slices.DeleteFunc(*all, func(d dispute) bool { return d.name == c.Name })
		*all = append((*all)[max(0, len(*all)+1-wire.MaxMembers):], dispute{id: from, name: c.Name, differs: c.Proof})
		d, begun = all.with(from), true
	case differs && c.Proof.Index < d.differs.Index:
		d.differs, d.askAt = c.Proof, now
	case !differs && c.Proof.Index == d.middle() && !d.settled():
		d.agreed, d.askAt = c.Proof.Index, now
	case known && !differs && c.Proof.Index >= d.differs.Index:
		// It runs on another directory now, or its twin did before.
		*all = slices.DeleteFunc(*all, func(d dispute) bool { return d.id == from })
		return false
	}
	d.majority, d.heardAt = c.Majority, now
	return begun
}

// lost gives the first index from which a majority agrees on another log than ours.
// A majority of their own view will do for a member that has none.
func (all disputes) lost(view []wire.Member, hasMajority bool) (first wire.Index, lost bool) {
	for _, d := range all {
		agree, inView := 0, 0
		for _, other := range all {
			if other.settled() && other.differs == d.differs {
				if agree++; slices.ContainsFunc(view, func(m wire.Member) bool { return m.Name == other.name }) {
					inView++
				}
			}
		}
		if 2*inView > len(view) || !hasMajority && agree >= max(d.majority, 2) {
			return d.differs.Index, true
		}
	}
	return 0, false
}

func (all disputes) names() (names []string) {
	for _, d := range all {
		names = append(names, d.name)
	}
	slices.Sort(names)
	return names
}
