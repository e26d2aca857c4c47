package clag

import (
	"slices"

	"github.com/urgc/urgc/groupview"
	"github.com/urgc/urgc/history"
	"github.com/urgc/urgc/internal/wire"
	"github.com/urgc/urgc/urgc"
)

// Counters count what an entity has done.
type Counters struct {
	urgc.Counters
	Recoveries uint64 // questions to other members
	Repeats    uint64 // chunks sent in answer to theirs
	Malformed  uint64
	Foreign    uint64 // frames of another group
	Restarts   uint64 // tries to join that were given up
}

// Problem is why a process is not in a view yet.
type Problem uint8

// The problems. Those that concern certain members come with their names.
const (
	ProblemNone          Problem = iota
	ProblemFounders              // they have not been heard
	ProblemOtherFounders         // they, or the running group, have another list of founders
	ProblemNoGroup               // no group has been heard
	ProblemSurvivors             // they belong to an existing group, and do not take us in
	ProblemNoMajority            // the group has lost its majority
	ProblemCatchingUp
	ProblemNameInView // an earlier incarnation has yet to be excluded
	ProblemFull
)

// Status is what an entity knows at one moment.
type Status struct {
	View     *groupview.View // nil unless this process is in it
	Subrun   wire.Subrun
	Majority bool
	Resuming bool // it has yet to replay its log, or to see its group at work

	Problem Problem
	Names   []string

	Mute, Skipped, HeldBackBy wire.Set
	Lag                       []wire.Index // by rank, the final entries that it has not read

	HistoryBytes history.Bytes
	PartialBytes int // set aside for messages that are not whole yet
	Counters     Counters
}

// Group is the identity of the group that this process is in or is joining.
func (e *Entity) Group() wire.GroupID { return e.group }

// HasMajority is false for a member whose group has stopped turning.
func (e *Entity) HasMajority() bool { return !e.isMember() || e.gc.HasMajority() }

// Status describes the entity.
func (e *Entity) Status(now wire.Time) Status {
	s := Status{Resuming: e.behind() || e.Resuming(), Counters: e.counters}
	if e.gc != nil {
		s.Counters.Counters = e.gc.Counters()
	}
	if !e.isMember() {
		s.Problem, s.Names = e.problem(now)
		return s
	}
	watch := e.gc.Watch()
	s.View, s.Subrun, s.Majority = e.gc.View(), e.gc.Subrun(), e.gc.HasMajority()
	s.Mute, s.Skipped = watch.Mute(3*groupview.Heartbeat), watch.Skipped()
	s.HeldBackBy = e.allow(now, e.ring.Last()+1).behind
	s.HistoryBytes = e.ring.After(0)
	for _, source := range e.store.streams {
		s.PartialBytes += cap(source.partial)
	}
	for r := range s.View.All().Ranks {
		read := watch.Peer(r).History
		if r == e.gc.Self() {
			read = e.cursor.at.Index
		}
		s.Lag = append(s.Lag, e.gc.Known()-min(read, e.gc.Known()))
	}
	return s
}

func (e *Entity) problem(now wire.Time) (Problem, []string) {
	s := e.seeker
	switch {
	case s == nil && e.joiner == nil:
		return ProblemNone, nil
	case s == nil && (e.joiner.pull != nil || e.gc.View().Admits(e.cfg.Self)):
		return ProblemCatchingUp, nil
	case s == nil && e.gc.View().Size() == wire.MaxMembers:
		return ProblemFull, nil
	case s == nil:
		return ProblemNameInView, nil
	case s.problem != ProblemNone && len(s.survivors) != 0:
		return s.problem, slices.Clone(s.survivors)
	case len(s.survivors) != 0:
		return ProblemSurvivors, slices.Clone(s.survivors)
	case !e.isFounder():
		return ProblemNoGroup, nil
	}
	var absent, differing []string
	for i, name := range e.cfg.Founders {
		if c := &s.callers[i]; name != e.cfg.Self.Name && !c.present(now) {
			absent = append(absent, name)
		} else if c.differs {
			differing = append(differing, name)
		}
	}
	switch {
	case len(differing) != 0:
		return ProblemOtherFounders, differing
	case len(absent) != 0:
		return ProblemFounders, absent
	}
	return ProblemNone, nil
}

// View is the latest view, or nil unless this process is in it.
func (e *Entity) View() *groupview.View {
	if !e.isMember() {
		return nil
	}
	return e.gc.View()
}

// Audience is the members of the latest view that this process follows, in it or
// not. The slice is replaced when the view is, and never changed.
func (e *Entity) Audience() []wire.Member {
	if e.gc == nil {
		return nil
	}
	return e.gc.View().Members
}
