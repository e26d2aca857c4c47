package clag

import (
	"github.com/urgc/urgc/groupview"
	"github.com/urgc/urgc/internal/wire"
)

// candidateFor is how long a request to be admitted holds.
const candidateFor = 2 * groupview.Heartbeat

// admission is a member's side of joining: it hears the joiners, and names the one
// that a coordinator may admit.
type admission struct {
	self       wire.MemberID
	standing   *standing
	chunks     *chunkLog
	snapshots  *snapshotSender
	delivery   *delivery
	negotiator *negotiator

	candidate candidate
}

// candidate is the joiner that last asked to be admitted to the current view.
type candidate struct {
	member  wire.Member
	history wire.Index
	pledged wire.Features
	durable bool
	heardAt wire.Time
}

func (a *admission) joiner(now wire.Time) wire.Member {
	if now-a.candidate.heardAt > candidateFor || !a.standing.accepts(a.candidate.pledged) {
		return wire.Member{}
	}
	return a.candidate.member
}

// replacesVoter reports whether the candidate makes up for a silent voter. One that has heard
// only from a member that lags takes itself for level, and may need that very voter's disk.
func (a *admission) replacesVoter() bool {
	return a.candidate.durable && a.candidate.history+1 >= a.chunks.ring.Oldest()
}

// hear takes a joiner's report.
func (a *admission) hear(now wire.Time, from wire.MemberID, learn *wire.Learn) {
	if !a.standing.isMember() || !a.negotiator.accepts(now, from, learn.Name, learn.Profile.Has) {
		return
	}
	// A request holds only in the view that it names. One that was granted can
	// therefore not be replayed, since granting it ends the view.
	member, view := wire.Member{ID: from, Name: learn.Name}, a.standing.gc.View()
	if learn.Ready && learn.View == view.Number && view.AdmitsFor(member, view.All()) {
		a.candidate = candidate{member, learn.History, learn.Profile.Pledged, learn.Durable, now}
	} else if learn.Ready && learn.View < view.Number && learn.Donor == a.self {
		a.standing.gc.Tell(now, from)
	}
	if learn.Donor == a.self {
		a.snapshots.hear(now, from, learn, a.delivery.current())
	}
}

// welcome hands the joiner that a view admits over to its own history_p.
func (a *admission) welcome(v *groupview.View) {
	for r, m := range v.Members {
		if peer := a.standing.gc.Watch().Peer(wire.Rank(r)); m == a.candidate.member {
			peer.History = a.candidate.history
		} else if entry := a.chunks.lastEntry(); entry != nil && m == entry.Change.Add {
			peer.History = entry.Index - 1
		}
	}
	a.candidate = candidate{}
	a.snapshots.drop(func(t *transfer) bool { return v.Rank(t.to) != wire.NoRank })
}
