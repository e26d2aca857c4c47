package clag

import (
	"cmp"
	"time"

	"github.com/urgc/urgc/groupview"
	"github.com/urgc/urgc/internal/wire"
)

const (
	learnEvery = 5 * time.Millisecond
	// withdrawalTurns is more decisions than an idle group makes while a
	// request to be admitted is fresh.
	withdrawalTurns = 4
)

// joiner is one try to get into a group. It pulls a checkpoint from a donor and
// follows the log from there. Meanwhile it pulls the snapshot that goes with the
// checkpoint, so however long that takes, it never falls off the end of the history.
// With both in hand, and level with the group, it asks to be admitted.
type joiner struct {
	cfg       *Config
	port      *port
	standing  *standing
	storage   storage
	delivery  *delivery
	announcer *announcer

	donor     wire.MemberID
	attempt   wire.Attempt
	wantState bool
	survivors []string
	transfer  *snapshotReceiver // nil once all is here
	groupAt   wire.Time         // when the group last turned

	learnAt wire.Time
	goal    wire.Index // how far the group was at the last Learn
	// doubt counts the decisions that must still go by before our last request
	// to be admitted can no longer be granted.
	doubt        int
	askedAt      wire.Time
	firstAskedAt wire.Time

	// One that returns follows the log from where its own disk ends, with no
	// donor. It is blind until it has heard how far the group is.
	returning, blind bool
}

func (j *joiner) step(now wire.Time) wire.Time {
	if now >= j.learnAt {
		j.sendLearn(now)
	}
	if j.transfer != nil {
		return min(j.learnAt, j.transfer.step(now))
	}
	return j.learnAt
}

// turned notes a member's decision.
func (j *joiner) turned(now wire.Time) {
	j.groupAt = now
	j.doubt--
}

// stalled reports whether this try has waited too long: for its donor while it
// pulls, and then for the group. A durable group is waited for, since it resumes.
func (j *joiner) stalled(now wire.Time) bool {
	if j.transfer != nil {
		return j.transfer.stalled(now)
	}
	return !j.storage.traits().resumes && now-j.groupAt > j.cfg.ExcludeAfter+donorTimeout
}

// withdrawn reports whether a joiner that wants to leave can no longer be
// admitted. Admitted and gone, it could cost a small group its majority.
func (j *joiner) withdrawn(now wire.Time) bool {
	return j.askedAt == 0 || j.doubt <= 0 && now-j.askedAt > 2*candidateFor
}

func (j *joiner) sendLearn(now wire.Time) {
	self := j.cfg.Self
	learn := wire.Learn{Name: self.Name, Donor: j.donor, Attempt: j.attempt, WantState: j.wantState}
	learn.Profile = wire.Profile{Has: j.cfg.Features, Pledged: j.standing.pledged, Release: j.cfg.Release}
	learn.Durable = j.cfg.Features != 0 && j.storage.traits().resumes
	j.learnAt = now + groupview.Heartbeat/4
	if gc := j.standing.gc; gc != nil {
		learn.View, learn.History = gc.View().Number, j.delivery.at.Index
		learn.Ready = j.transfer == nil && !j.standing.wish && learn.History >= j.goal && j.fits()
		// Once it is admitted the group counts on it, also after a power cut.
		learn.Ready = learn.Ready && !j.blind && j.storage.restorable()
		j.blind = j.blind && gc.Settled() == 0
		if known := gc.Known(); known > j.goal {
			j.goal, j.learnAt = known, now+learnEvery
		}
		// Whoever has our name either refuses us, or is dead and will be excluded.
		for _, m := range gc.View().Members {
			if m.Name == self.Name {
				j.announcer.sendHello(now, m.ID, 0, true)
			}
		}
	}
	to := j.donor
	if learn.Ready {
		to, j.doubt, j.askedAt = wire.Everyone, withdrawalTurns, now
		j.firstAskedAt = cmp.Or(j.firstAskedAt, now)
	}
	j.port.post(to, learn.Append(j.port.frame), nil)
}

// fits reports whether the view has a place for us, which may be that of an absent voter.
func (j *joiner) fits() bool {
	view := j.standing.gc.View()
	return view.AdmitsFor(j.cfg.Self, j.delivery.registry.absentIn(view)&view.Named([]string{j.cfg.Self.Name}))
}

// orphaned reports whether it has all but the group's admission, and that group has stopped.
func (j *joiner) orphaned(now wire.Time) bool {
	return j.transfer == nil && j.storage.restorable() && now-max(j.groupAt, j.announcer.born) > donorTimeout
}

func (j *joiner) problem(now wire.Time) (Problem, []string) {
	switch gc, absent := j.standing.gc, j.delivery.registry.Absent; {
	case j.askedAt != 0 && now-j.firstAskedAt > donorTimeout && len(absent) != 0 && j.fits():
		return ProblemAbsentVoters, absent
	case j.transfer != nil || j.fits():
		return ProblemCatchingUp, nil
	case gc.View().Size() == wire.MaxMembers:
		return ProblemFull, nil
	default:
		return ProblemNameInView, nil
	}
}
