// Package groupview is the paper's group-view: who is in the group, who
// coordinates a subrun, who is passed over, and who has been mute long enough to
// be excluded.
//
// It is a layer of the stack and a plain state machine. Programs use package uic.
package groupview

import (
	"slices"
	"strings"

	"github.com/urgc/urgc/internal/wire"
)

// View is one membership of the group. It never changes once it is made.
type View struct {
	Number  wire.ViewNumber
	Members []wire.Member // sorted by name; at least one, at most wire.MaxMembers
}

// Size is the paper's n.
func (v *View) Size() int { return len(v.Members) }

// All is the set of every member.
func (v *View) All() wire.Set { return wire.Only(wire.Rank(v.Size())) - 1 }

// IsMajority reports whether s holds n/2 + 1 members.
func (v *View) IsMajority(s wire.Set) bool { return s.Len() > v.Size()/2 }

// Coordinator is the member to whom a subrun belongs.
func (v *View) Coordinator(s wire.Subrun) wire.Rank { return wire.Rank(s % wire.Subrun(v.Size())) }

// Turn returns the first subrun after s that belongs to one of among, or the
// very next if among is empty.
func (v *View) Turn(s wire.Subrun, among wire.Set) wire.Subrun {
	s++
	for among&v.All() != 0 && !among.Has(v.Coordinator(s)) {
		s++
	}
	return s
}

// Rank finds an incarnation, or gives wire.NoRank.
func (v *View) Rank(id wire.MemberID) wire.Rank {
	for i := range v.Members {
		if v.Members[i].ID == id {
			return wire.Rank(i)
		}
	}
	return wire.NoRank
}

// Names lists the members in s.
func (v *View) Names(s wire.Set) []string {
	var names []string
	for r := range (s & v.All()).Ranks {
		names = append(names, v.Members[r].Name)
	}
	return names
}

// Named is the set of the members with these names.
func (v *View) Named(names []string) (s wire.Set) {
	for i := 0; len(names) != 0 && i < len(v.Members); i++ {
		if slices.Contains(names, v.Members[i].Name) {
			s |= wire.Only(wire.Rank(i))
		}
	}
	return s
}

// Admits reports whether the view has room for m, and neither its name nor its
// incarnation yet.
func (v *View) Admits(m wire.Member) bool { return v.AdmitsFor(m, 0) }

// AdmitsFor is Admits for a joiner that may take the place, and the name, of those who go.
func (v *View) AdmitsFor(m wire.Member, going wire.Set) bool {
	return (v.All()&^going).Len() < wire.MaxMembers && v.Rank(m.ID) == wire.NoRank && v.Named([]string{m.Name})&^going == 0
}

// Fits reports whether an entry makes sense as an entry of this view.
func (v *View) Fits(e *wire.Entry) bool {
	c := e.Change
	// A joiner takes the place of its namesake, or by force of the whole view.
	replaced := c.Remove
	if c.Add.ID != 0 && c.Remove != v.All() {
		replaced &= v.Named([]string{c.Add.Name})
	}
	return e.View == v.Number &&
		(len(e.Cuts) == 0 || v.All().Has(e.Cuts[len(e.Cuts)-1].Source)) &&
		c.Remove&^v.All() == 0 && (c.Add.ID == 0 && c.Remove != v.All() || c.Add.ID != 0 && v.AdmitsFor(c.Add, replaced))
}

// Next returns the view that a change makes of this one.
func (v *View) Next(c wire.Change) *View {
	next := &View{Number: v.Number + 1}
	for r := range (v.All() &^ c.Remove).Ranks {
		next.Members = append(next.Members, v.Members[r])
	}
	if c.Add.ID != 0 {
		next.Members = append(next.Members, c.Add)
		slices.SortFunc(next.Members, func(a, b wire.Member) int { return strings.Compare(a.Name, b.Name) })
	}
	return next
}
