package clag

import (
	"slices"

	"github.com/urgc/urgc/groupview"
	"github.com/urgc/urgc/internal/wire"
)

// registry is the replicated state of the group itself. What is done to it depends
// on nothing but the log.
type registry struct{ wire.Registry }

func without(names []string, name string) []string {
	return slices.DeleteFunc(slices.Clone(names), func(other string) bool { return other == name })
}

// with puts a name at the end of a list. A full one forgets the oldest that is not in the view.
func with(names []string, name string, view *groupview.View) []string {
	names = append(without(names, name), name)
	if len(names) > wire.MaxListed {
		present := view.Names(view.All())
		i := slices.IndexFunc(names, func(other string) bool { return !slices.Contains(present, other) })
		names = slices.Delete(names, i, i+1)
	}
	return names
}

// admit notes a member that a change of view has added.
func (r *registry) admit(name string, view *groupview.View) {
	if r.Features.Covers(wire.FeatureMembers) {
		r.Expected, r.Removed = with(r.Expected, name, view), without(r.Removed, name)
	}
}

// change follows a change of the voters, and reports whether the delivered view
// changes with them. It does not when only absent ones go.
func (r *registry) change(c wire.Change, before, after *groupview.View) bool {
	if c.Add.ID != 0 {
		r.admit(c.Add.Name, after)
	}
	hidden := c.Add.ID == 0 && c.Remove&^r.absentIn(before) == 0
	for _, name := range before.Names(c.Remove & r.absentIn(before)) {
		r.Absent = without(r.Absent, name)
	}
	if hidden {
		r.ExtraViews--
	} else if len(r.Absent) == after.Size() {
		r.Absent = nil // the last who was present has left, and a view is never empty
	}
	return !hidden
}

// apply reports whether the delivered view has changed.
func (r *registry) apply(op *wire.GroupOp, sender wire.Member, view *groupview.View) bool {
	switch {
	case op.Kind == wire.GroupSwitch:
		// Its sender had the pledges of that view's members, and of no others.
		if op.View == view.Number {
			r.switchOn(op.Features, slices.Concat(op.Names, view.Names(view.All())), view)
		}
	case op.Kind == wire.GroupAbsent:
		return r.Features.Covers(wire.FeatureVoters) && op.View == r.number(view) && r.markAbsent(without(op.Names, sender.Name), view)
	case !r.Features.Covers(wire.FeatureMembers):
	case op.Kind == wire.GroupPresent && !r.removed(sender.Name) && !slices.Contains(r.Expected, sender.Name):
		r.admit(sender.Name, view)
	case op.Kind == wire.GroupRetire:
		r.Expected = without(r.Expected, sender.Name)
	case op.Kind == wire.GroupRemove:
		for _, name := range op.Names {
			if r.canSpare(name, view) {
				r.Expected, r.Removed = without(r.Expected, name), with(r.Removed, name, view)
			}
		}
	}
	return false
}

// canSpare reports whether a majority of the voters that stay is present without one.
// Whoever asks for a removal cannot know of the others that are on their way.
func (r *registry) canSpare(name string, voters *groupview.View) bool {
	one, absent := voters.Named([]string{name}), r.absentIn(voters)
	rest := voters.All() &^ voters.Named(r.Removed) &^ one
	return one&^absent == 0 && (one == 0 || rest&^absent != 0) || 2*(rest&^absent).Len() > rest.Len()
}

func (r *registry) markAbsent(names []string, view *groupview.View) bool {
	fresh := view.Named(names) &^ r.absentIn(view)
	if fresh != 0 {
		r.Absent, r.ExtraViews = slices.Concat(r.Absent, view.Names(fresh)), r.ExtraViews+1
	}
	return fresh != 0
}

// markPresent reports whether a voter was absent until now.
func (r *registry) markPresent(name string) bool {
	was := slices.Contains(r.Absent, name)
	if was {
		r.Absent, r.ExtraViews = without(r.Absent, name), r.ExtraViews+1
	}
	return was
}

func (r *registry) absentIn(voters *groupview.View) wire.Set { return voters.Named(r.Absent) }

func (r *registry) number(voters *groupview.View) wire.ViewNumber {
	return wire.ViewNumber(int64(voters.Number) + r.ExtraViews)
}

// delivered is the view that users see of these voters.
func (r *registry) delivered(voters *groupview.View) *groupview.View {
	if len(r.Absent) == 0 && r.ExtraViews == 0 {
		return voters
	}
	view := voters.Next(wire.Change{Remove: r.absentIn(voters)})
	view.Number = r.number(voters)
	return view
}

func (r *registry) switchOn(features wire.Features, expected []string, view *groupview.View) {
	fresh := features &^ r.Features
	if r.Features |= features; fresh.Covers(wire.FeatureMembers) {
		for _, name := range expected {
			r.admit(name, view)
		}
	}
}

func (r *registry) removed(name string) bool { return slices.Contains(r.Removed, name) }
