package clag

import (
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
	ProblemAbsentVoters // with one more voter, those who are present would be no majority
	ProblemOtherProgram // they have another Config.Program
)

// Status is what an entity knows at one moment.
type Status struct {
	View     *groupview.View // nil unless this process is in it
	Absent   wire.Set        // the voters in View that the delivered view lacks, but for this one
	Number   wire.ViewNumber // of the delivered view
	Subrun   wire.Subrun
	Majority bool
	Stuck    bool // the group turns, and nothing that it asks for arrives
	Stranded bool // what follows its log is on no disk that answers, and no member can take it in anew
	Resuming bool // it has yet to replay its log, or to see its group at work

	Problem Problem
	Names   []string

	Mute, Skipped, Zombies, HeldBackBy wire.Set
	Lag                                []wire.Index // by rank, the final entries that it has not read

	Profiles   []wire.Profile   // by rank
	Conditions []wire.Condition // by rank; zero where the profile is
	Refused    []string         // processes that were turned away just now, for their release

	Rivals      []Rival  // members of other groups with the same founders
	Contradicts []string // processes of this group whose logs contradict this one

	Disk         wire.DiskCondition
	HistoryBytes history.Bytes
	PartialBytes int // set aside for messages that are not whole yet
	Counters     Counters
}

// Status describes the entity.
func (e *Entity) Status(now wire.Time) Status {
	gc := e.standing.gc
	s := Status{Resuming: e.delivery.behind() || e.Resuming(), Counters: Counters{
		Recoveries: e.recovery.questions, Repeats: e.retransmitter.repeats, Restarts: e.membership.restarts,
		Malformed: e.malformed + e.delivery.malformed, Foreign: e.foreign,
	}}
	s.Rivals, s.Contradicts = e.auditor.rivals.list(now, e.auditor.order()), e.auditor.disputes.names()
	if s.Disk = e.storage.condition(); gc != nil {
		s.Counters.Counters = gc.Counters()
	}
	s.Stranded = e.membership.stranded.lasts(now, e.chunks.ring.Last())
	if !e.standing.isMember() {
		s.Problem, s.Names = e.membership.problem(now)
		return s
	}
	watch := gc.Watch()
	s.View, s.Subrun, s.Majority = gc.View(), gc.Subrun(), gc.HasMajority()
	s.Mute, s.Skipped = watch.Mute(3*groupview.Heartbeat), watch.Skipped()
	s.HeldBackBy = e.pacer.allow(now, e.chunks.ring.Last()+1).behind
	s.Absent, s.Number = e.Absent(), e.delivery.registry.number(s.View)
	s.Stuck = e.standing.stuck
	s.Refused = e.negotiator.lately(now)
	s.HistoryBytes = e.chunks.ring.After(0)
	for _, source := range e.chunks.streams {
		s.PartialBytes += cap(source.partial)
	}
	for r := range s.View.All().Ranks {
		read := watch.Peer(r).History
		if r == gc.Self() {
			read = e.delivery.at.Index
		}
		s.Profiles = append(s.Profiles, e.negotiator.profile(s.View.Members[r].ID))
		condition, _ := e.negotiator.condition(s.View.Members[r].ID)
		s.Conditions = append(s.Conditions, condition)
		if r == gc.Self() && e.standing.zombie || watch.Peer(r).Report.Zombie {
			s.Zombies |= wire.Only(r)
		}
		s.Lag = append(s.Lag, gc.Known()-min(read, gc.Known()))
	}
	return s
}

// Feature reports whether a feature is on. If not, it names the members that are
// known to lack it. While there are none, it is about to be switched on.
func (e *Entity) Feature(now wire.Time, f wire.Features) (on bool, lacking []string) {
	if on = e.delivery.registry.Features.Covers(f); on || !e.standing.isMember() {
		return on, nil
	}
	return false, e.negotiator.lacking(now, f)
}

// Registry is what the log says of the group, up to the last event. Its lists never change.
func (e *Entity) Registry() wire.Registry { return e.delivery.registry.Registry }

// Group is the identity of the group that this process is in or is joining.
func (e *Entity) Group() wire.GroupID { return e.standing.group }

// HasMajority is false for a member whose group has stopped turning.
func (e *Entity) HasMajority() bool { return !e.standing.isMember() || e.standing.gc.HasMajority() }

// View is the latest view of voters, or nil unless this process is in it.
func (e *Entity) View() *groupview.View {
	if !e.standing.isMember() {
		return nil
	}
	return e.standing.gc.View()
}

// Absent is the other voters in View that the delivered view lacks.
func (e *Entity) Absent() wire.Set {
	return e.delivery.inLatest(e.delivery.registry.Absent) &^ wire.Only(e.standing.gc.Self())
}

// Audience is the members of the latest view that this process follows, in it or
// not. The slice is replaced when the view is, and never changed.
func (e *Entity) Audience() []wire.Member {
	if e.standing.gc == nil {
		return nil
	}
	return e.standing.gc.View().Members
}

// Order is that of the last event at the cursor.
func (e *Entity) Order() wire.Order { return e.delivery.order }

// Resumed reports whether the events go on from the directory's Found.Start, with
// no call of BeginJoin, and whether or not this incarnation is in their views.
func (e *Entity) Resumed() bool { return e.resumption.resumed }

// Resuming reports whether a restarted member has yet to see its group at work.
func (e *Entity) Resuming() bool { return e.resumption.resuming }

// Err is nil until the entity has ended, and then says why.
func (e *Entity) Err() error { return e.standing.err }

// Suicide is why a member that still votes delivers no more, or nil.
func (e *Entity) Suicide() error {
	if e.standing.zombie {
		return e.standing.cause
	}
	return nil
}

// ExitState says what the next entity on this directory must know of how this one ended.
func (e *Entity) ExitState() (expelled, stranded bool) {
	return e.membership.departure.outOf != 0, e.membership.departure.stranded
}
