package clag

import (
	"cmp"
	"slices"

	"github.com/urgc/urgc/groupview"
	"github.com/urgc/urgc/internal/wire"
)

const (
	helloEvery = groupview.Heartbeat / 2
	// listenFor is how many Hellos go unanswered by an existing group before one
	// is founded. They are counted, not timed: a paused process hears nothing.
	listenFor = 5
	// presentFor is how long a Hello shows that its sender is there.
	presentFor = 10 * helloEvery
)

// discovery is how a process with no group founds one or finds one.
//
// The first founder by name founds the group, once each other founder's Hello
// names that very incarnation. A founder that has entered a group says Hello no
// more, so while one is left no second group can be founded.
type discovery struct {
	cfg       *Config
	founders  []string
	standing  *standing
	announcer *announcer

	hellos  int
	helloAt wire.Time
	callers []caller // by place in the list of founders
	follows wire.MemberID
	// A group may be founded on our last willing Hello, and would then count on
	// us. So a process that leaves waits until that Hello is stale.
	willingAt wire.Time
	// askedAt is when a try that was given up last asked to be admitted. It is
	// zero once the group has said that this was not granted.
	askedAt wire.Time

	// survivors are the members of an existing group that have not been seen
	// to restart. While there is one, founding would make a second group.
	survivors []string
	known     wire.ViewNumber
	group     wire.GroupID
	obstacle  Problem

	shunned wire.MemberID // the donor that failed last
	foundAt wire.Time     // when a group was first heard of
}

type caller struct {
	id      wire.MemberID
	heardAt wire.Time
	willing bool
	differs Problem // its list of founders, or its program, is not ours
}

func (c *caller) present(now wire.Time) bool { return c.id != 0 && now-c.heardAt < presentFor }

func newDiscovery(now wire.Time, cfg *Config, st *standing, a *announcer) *discovery {
	founders := a.founders()
	return &discovery{
		cfg: cfg, founders: founders, standing: st, announcer: a,
		helloAt: now, willingAt: now - 2*presentFor, callers: make([]caller, len(founders)),
	}
}

func (d *discovery) isFounder() bool { return slices.Contains(d.founders, d.cfg.Self.Name) }

// unneeded reports whether no group can be counting on this process.
func (d *discovery) unneeded(now wire.Time) bool {
	inDoubt := d.askedAt != 0 && now < max(d.askedAt, d.foundAt)+d.cfg.ExcludeAfter+donorTimeout
	return !inDoubt && now >= d.willingAt+presentFor+helloEvery
}

func (d *discovery) step(now wire.Time) wire.Time {
	if now >= d.helloAt {
		unwilling := len(d.survivors) != 0 || d.standing.wish
		d.announcer.sendHello(now, wire.Everyone, d.follows, unwilling)
		if !unwilling && d.follows != 0 && d.callers[0].present(now) {
			d.willingAt = now
		}
		d.helloAt = now + helloEvery
		d.hellos++
	}
	return d.helloAt
}

// firstView returns the start of a new group, if this process may found it now.
func (d *discovery) firstView(now wire.Time) *wire.Point {
	if len(d.callers) == 0 || d.founders[0] != d.cfg.Self.Name || len(d.survivors) != 0 ||
		d.hellos < listenFor || d.hellos == listenFor && now < d.helloAt ||
		slices.ContainsFunc(d.callers[1:], func(c caller) bool { return !c.present(now) || !c.willing }) {
		return nil
	}
	d.callers[0].id = d.cfg.Self.ID
	first := &wire.Point{View: 1, Frontier: make([]wire.Seq, len(d.founders))}
	for i, name := range d.founders {
		first.Members = append(first.Members, wire.Member{ID: d.callers[i].id, Name: name})
	}
	return first
}

// meet notes another process that has no group.
func (d *discovery) meet(now wire.Time, from wire.MemberID, hello *wire.Hello) {
	d.survivors = slices.DeleteFunc(d.survivors, func(name string) bool { return name == hello.Name })
	i, ok := slices.BinarySearch(d.founders, hello.Name)
	if !ok || !d.isFounder() {
		return
	}
	c := &d.callers[i]
	if c.id != from && c.present(now) && (i == 0 || c.willing) {
		return // an echo of an earlier incarnation must not unseat a live one
	}
	var differs Problem
	if hello.Founders != Digest(d.founders) {
		differs = ProblemOtherFounders
	} else if hello.Program != d.cfg.Program {
		differs = ProblemOtherProgram
	}
	agrees := differs == ProblemNone
	*c = caller{from, now, agrees && !hello.Knows && hello.Follows == d.cfg.Self.ID, differs}
	if i == 0 && agrees && d.follows != from {
		d.follows, d.helloAt = from, now
	}
}

// finding is what news of a group means for a process that has none.
type finding uint8

const (
	foundNothing  finding = iota
	foundFounding         // it is one of that group's founders
	foundAdmitted         // that group has it already, from a try that it gave up
	foundTooNew           // that group needs a feature which it lacks
	foundDonor            // the sender can take it in
)

func (d *discovery) hear(now wire.Time, from wire.MemberID, group wire.GroupID, base *wire.Base) finding {
	self := d.cfg.Self
	view := &groupview.View{Number: base.View, Members: base.Members}
	inView := view.Rank(self.ID) != wire.NoRank
	if inView && base.Final.Index == 0 {
		// If we have answered a later incarnation of the first founder, that
		// one may be founding a group with us in it.
		if from != view.Members[0].ID || from == d.follows || len(d.callers) == 0 || !d.callers[0].present(now) {
			return foundFounding
		}
		return foundNothing
	}
	if base.To != self.ID {
		return foundNothing
	}
	if d.group == 0 {
		d.foundAt = now
	}
	if group != d.group || base.View >= d.known {
		d.group, d.known = group, base.View
		d.survivors = slices.DeleteFunc(view.Names(view.All()), func(name string) bool { return name == self.Name })
	}
	if !inView && base.Settled && now > d.askedAt+2*candidateFor {
		d.askedAt = 0
	}
	// For a while, hold out for a better answer than this one.
	choosy := now < d.foundAt+presentFor
	switch d.obstacle = ProblemNone; {
	case inView && !choosy:
		return foundAdmitted
	case inView:
	case len(d.founders) != 0 && base.Founders != Digest(d.founders):
		d.obstacle = ProblemOtherFounders
	case d.cfg.Features != 0 && !d.cfg.Features.Covers(base.Pledged): // the first release cannot tell
		return foundTooNew
	case !base.Settled:
		d.obstacle = ProblemNoMajority
	case !base.Donates, d.standing.wish, choosy && (from == d.shunned || d.cfg.HasState && !base.HasState):
	default:
		return foundDonor
	}
	return foundNothing
}

func (d *discovery) problem(now wire.Time) (Problem, []string) {
	switch {
	case len(d.survivors) != 0:
		return cmp.Or(d.obstacle, ProblemSurvivors), slices.Clone(d.survivors)
	case !d.isFounder():
		return ProblemNoGroup, nil
	}
	var absent []string
	differing := map[Problem][]string{}
	for i, name := range d.founders {
		if c := &d.callers[i]; name != d.cfg.Self.Name && !c.present(now) {
			absent = append(absent, name)
		} else {
			differing[c.differs] = append(differing[c.differs], name)
		}
	}
	switch {
	case len(differing[ProblemOtherFounders]) != 0:
		return ProblemOtherFounders, differing[ProblemOtherFounders]
	case len(differing[ProblemOtherProgram]) != 0:
		return ProblemOtherProgram, differing[ProblemOtherProgram]
	case len(absent) != 0:
		return ProblemFounders, absent
	}
	return ProblemNone, nil
}
