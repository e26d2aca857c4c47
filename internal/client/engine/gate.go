package engine

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/urgc/urgc/internal/wire"
)

const (
	// gatherOld gives every member time to answer, so that an error names all that are old.
	gatherOld = 100 * time.Millisecond
	// forgetOld is when they are asked again.
	forgetOld = time.Second
)

// gate is what the rosters have said of features, and of the group's age.
type gate struct {
	on    wire.Features
	old   []string // sorted; they keep the others off
	oldAt wire.Time
	born  wire.Time // at the latest
	dated bool
}

func (g *gate) hear(now wire.Time, from wire.MemberID, r *wire.Roster) {
	if g.on |= r.On; len(g.old) == 0 || now-g.oldAt > forgetOld {
		g.old, g.oldAt = nil, now
	}
	if !g.dated || now-r.Age < g.born {
		g.born, g.dated = now-r.Age, true
	}
	g.old = append(g.old, r.Lacking...)
	for _, m := range r.Members {
		if m.ID == from && r.Has == 0 {
			g.old = append(g.old, m.Name)
		}
	}
	slices.Sort(g.old)
	g.old = slices.Compact(g.old)
	g.old = g.old[:min(len(g.old), wire.MaxListed)]
}

// GroupAge is how long ago, at least, another group had this one's place.
func (d *directory) GroupAge(now wire.Time) time.Duration {
	if !d.gate.dated {
		return 0
	}
	return now - d.gate.born
}

// Feature reports whether the group has switched a feature on, or else which members
// keep it off. While it knows neither, it has the next Step ask them.
func (d *directory) Feature(now wire.Time, f wire.Features) (on bool, err error) {
	g := &d.gate
	if g.on.Covers(f) {
		return true, nil
	}
	if age := now - g.oldAt; len(g.old) != 0 && gatherOld <= age && age <= forgetOld {
		return false, fmt.Errorf("%w: the feature %q is off until these members are upgraded, or have been gone for ten minutes: %s",
			wire.ErrTooOld, f, strings.Join(g.old, ", "))
	}
	d.lost = true
	return false, nil
}
