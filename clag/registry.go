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

func (r *registry) apply(op *wire.GroupOp, sender wire.Member, view *groupview.View) {
	switch {
	case op.Kind == wire.GroupSwitch:
		// Its sender had the pledges of that view's members, and of no others.
		if op.View == view.Number {
			r.switchOn(op.Features, slices.Concat(op.Names, view.Names(view.All())), view)
		}
	case !r.Features.Covers(wire.FeatureMembers):
	case op.Kind == wire.GroupRetire:
		r.Expected = without(r.Expected, sender.Name)
	case op.Kind == wire.GroupRemove:
		for _, name := range op.Names {
			r.Expected, r.Removed = without(r.Expected, name), with(r.Removed, name, view)
		}
	}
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
