package clag

import (
	"maps"
	"net/netip"
	"time"

	"github.com/urgc/urgc/groupview"
	"github.com/urgc/urgc/internal/wire"
)

const (
	// A member's port is checked once it has been silent for checkAfter, and again each checkAgain.
	checkAfter = 5 * time.Millisecond
	checkAgain = 50 * time.Millisecond
	// trials is how many checks of a live member must go unrefused, since a refusal can be lost.
	trials = 3
	// maxTrials bounds those of one checkAgain, because the host makes them one at a time.
	maxTrials = 2
)

// exits tells a member whose process has ended from one that has only paused. Silence
// cannot do that, but a host says so when nothing listens at a port.
//
// A firewall or a NAT says the same of a live member, and a pause would then cost that
// one its place. So refusals count only from an address that has passed its trials.
//
// Anyone can forge that answer. So it only ends the pacing for that member, and has no
// bearing on votes or views.
type exits struct {
	check func(wire.MemberID) // nil where ports cannot be checked
	dueAt wire.Time
	ports map[wire.MemberID]portState
}

type portState struct {
	addr      netip.AddrPort
	passed    int // trials
	checkedAt wire.Time
	closedAt  wire.Time // zero unless its host has refused a check
}

// try goes on with the trials of the members that answer.
func (e *exits) try(now wire.Time, view *groupview.View, watch *groupview.Watch, cfg *Config) {
	if e.check == nil || cfg.AddressOf == nil || now < e.dueAt {
		return
	}
	if e.dueAt = now + checkAgain; e.ports == nil {
		e.ports = map[wire.MemberID]portState{}
	}
	maps.DeleteFunc(e.ports, func(id wire.MemberID, _ portState) bool { return view.Rank(id) == wire.NoRank })
	left := maxTrials
	for r := range (view.All() &^ wire.Only(view.Rank(cfg.Self.ID))).Ranks {
		id, answeredAt := view.Members[r].ID, watch.Peer(r).AnsweredAt
		p := e.ports[id]
		// It has moved, or is a durable member that has started again.
		if addr := cfg.AddressOf(id); addr != p.addr || p.passed == trials && p.closedAt != 0 && answeredAt > p.closedAt {
			p = portState{addr: addr}
		}
		if p.passed < trials && p.closedAt == 0 && p.addr.IsValid() && answeredAt > max(p.checkedAt, now-2*groupview.Heartbeat) && left != 0 {
			if p.checkedAt != 0 {
				p.passed++
			}
			if p.checkedAt = now; p.passed < trials {
				left--
				e.check(id)
			}
		}
		e.ports[id] = p
	}
}

// suspect has the port of a member checked, if it is silent.
func (e *exits) suspect(now wire.Time, id wire.MemberID, answeredAt wire.Time) {
	if p := e.ports[id]; p.passed == trials && p.closedAt == 0 && now-answeredAt >= checkAfter && now-p.checkedAt >= checkAgain {
		p.checkedAt = now
		e.ports[id] = p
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
func (e *exits) ended(id wire.MemberID, answeredAt wire.Time) bool {
	p := e.ports[id]
	return p.passed == trials && p.closedAt != 0 && answeredAt <= p.closedAt
}
