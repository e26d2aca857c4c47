package clag

import (
	"maps"
	"time"

	"github.com/urgc/urgc/groupview"
	"github.com/urgc/urgc/internal/wire"
)

const (
	// A member's port is checked once it has been silent for checkAfter, and again each checkAgain.
	checkAfter = 5 * time.Millisecond
	checkAgain = 50 * time.Millisecond
)

// exits tells a member whose process has ended from one that has only paused. Silence
// cannot do that, but a host says so when nothing listens at a port.
//
// Anyone can forge that answer. So it only ends the pacing for that member, and has no
// bearing on votes or views.
type exits struct {
	check func(wire.MemberID) // nil where ports cannot be checked
	met   *groupview.View
	ports map[wire.MemberID]portState
}

type portState struct {
	checkedAt wire.Time
	closedAt  wire.Time // zero unless its host has refused a check
}

// meet checks each new member once. A refusal for one that goes on answering shows a
// firewall, before a pause could be taken for an exit.
func (e *exits) meet(now wire.Time, view *groupview.View, self wire.MemberID) {
	if e.check == nil || view == e.met {
		return
	}
	if e.met = view; e.ports == nil {
		e.ports = map[wire.MemberID]portState{}
	}
	maps.DeleteFunc(e.ports, func(id wire.MemberID, _ portState) bool { return view.Rank(id) == wire.NoRank })
	for _, m := range view.Members {
		if _, known := e.ports[m.ID]; !known && m.ID != self {
			e.ports[m.ID] = portState{checkedAt: now}
			e.check(m.ID)
		}
	}
}

// suspect has the port of a member checked, if it is silent.
func (e *exits) suspect(now wire.Time, id wire.MemberID, answeredAt wire.Time) {
	if p, met := e.ports[id]; met && p.closedAt == 0 && now-answeredAt >= checkAfter && now-p.checkedAt >= checkAgain {
		e.ports[id] = portState{checkedAt: now}
		e.check(id)
	}
}

func (e *exits) closed(now wire.Time, id wire.MemberID) {
	if p, checked := e.ports[id]; checked && p.closedAt == 0 {
		p.closedAt = now
		e.ports[id] = p
	}
}

// ended reports whether a member's port was found closed, and it has not answered since.
// If it has, its port is never checked again.
func (e *exits) ended(id wire.MemberID, answeredAt wire.Time) bool {
	closedAt := e.ports[id].closedAt
	return closedAt != 0 && answeredAt <= closedAt
}
