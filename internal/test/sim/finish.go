package sim

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/urgc/urgc/groupview"
	"github.com/urgc/urgc/internal/test/check"
	"github.com/urgc/urgc/internal/wire"
)

// finishWithin bounds the virtual time that a healed majority may take.
const finishWithin = 60 * time.Second

// ending heals a storm's world, and requires progress of it.
type ending struct {
	*storm
	excuses excuses
}

func (s *storm) ending() ending { return ending{s, excuses{s}} }

// patience is finishWithin, or more where a decision may order only a few chunks. On a long path
// that is some 40 a second, of which each member's ticks take four, and a storm can leave thousands.
func (s ending) patience() time.Duration {
	if s.Member.H != 0 {
		return 10 * finishWithin
	}
	return finishWithin
}

// latestView is the latest view that one of these processes votes in.
func (w *World) latestView(among []*Node) (latest *groupview.View) {
	for _, n := range among {
		if v := n.Entity.View(); v != nil && (latest == nil || v.Number > latest.Number) {
			latest = v
		}
	}
	return latest
}

func (w *World) ranks(v *groupview.View, nodes []*Node) (s wire.Set) {
	for _, n := range nodes {
		s |= wire.Only(v.Rank(n.ID))
	}
	return s
}

// finish heals a core of processes and leaves the rest deaf, mute or both. The
// core is often a bare majority, so that no member's help can be spared.
func (s ending) finish() {
	s.OnFrame, s.OnDeliver, s.SnapshotFails = nil, nil, 0
	s.Run(3 * s.LAN.Delay) // an ambush may be about to strike
	s.Heal()
	s.mendMulticast()
	*s.LAN = LAN{Delay: s.LAN.Delay, Jitter: s.LAN.Jitter, Loss: min(s.LAN.Loss, 0.01)}
	for _, n := range s.Live() {
		n.Loss, n.Slow = 0, 0
		n.Pause(0)
		n.Stall(0)
	}
	if s.Durable {
		s.finishDurable()
		return
	}
	view := s.latestView(s.Nodes)
	if view == nil || s.Chance(0.3) {
		s.revive(func(*Node) bool { return true })
	}
	core := s.Live()
	if view != nil && !s.gentle && s.Chance(0.6) {
		s.Rand.Shuffle(len(core), func(i, j int) { core[i], core[j] = core[j], core[i] })
		for len(core) > 1 && view.IsMajority(s.ranks(view, core[1:])) {
			out := core[0]
			out.Deaf = s.Chance(0.7)
			out.Mute, core = !out.Deaf || s.Chance(0.6), core[1:]
			s.Tracef("%v stays deaf %v, mute %v", out, out.Deaf, out.Mute)
		}
	}
	switch {
	case s.converge(core):
		s.tally["finished"]++
	case s.gentle && s.latestView(s.Live()) != nil:
		s.Fail(errors.New("progress: the group lost its majority with no fault to blame" + describeAll(s.Live())))
	case s.Err() == nil:
		s.tally["had no majority"]++
		s.force(core)
	}
}

// converge requires the core to become the view, and then to order a message from
// each member. It returns false, with no failure, if the faults have left the core
// without a majority.
func (s ending) converge(core []*Node) bool {
	core = slices.Clone(core)
	owedAt := s.now
	said := map[check.Process]bool{}
	converged := false
	s.RunUntil(s.patience(), func() bool {
		s.stopRefused()
		core = slices.DeleteFunc(core, func(n *Node) bool { return !n.Alive() })
		if s.excuses.owesProgress(core) {
			owedAt = s.now
		}
		view := s.latestView(core)
		converged = view != nil
		for _, n := range core {
			if !said[n.process()] {
				said[n.process()] = n.Send(8)
			}
			v := n.Entity.View()
			converged = converged && said[n.process()] && n.Done() && !n.app.leaving && n.Entity.Suicide() == nil && v != nil && v.Number == view.Number &&
				v.All()&^n.Entity.Absent() == s.ranks(v, core) && !slices.Contains(n.Registry().Absent, n.Host.Name())
		}
		return converged || s.now > owedAt+3*time.Second || len(core) == 0
	})
	if !converged && !s.replaceUnmendable(core) && !s.settleStandoff(core) && !s.restartStalled(core) &&
		s.excuses.owesProgress(core) && !s.excuses.servesOnZombies(core, said) {
		s.Fail(errors.New("progress: a healed majority did not finish" + describeAll(core)))
	}
	// Twins of a sole founder make two groups, and a client stays with the one that it has met.
	if converged && !slices.ContainsFunc(s.Live(), func(n *Node) bool {
		return n.Admitted() && n.Entity.HasMajority() && n.Entity.Group() != core[0].Entity.Group()
	}) {
		s.finishClients(core)
		s.finishContest(core)
		s.employer.finish(core)
		s.finishBarriers(core)
	}
	return converged && s.Err() == nil
}

// await requires that something comes about in a group that has converged, and reports whether
// it has. It need not once a member has lost its place, for which that one must have cause.
func (s ending) await(core []*Node, what string, done func() bool) (ok bool) {
	ended := func(n *Node) bool { return !n.Alive() || n.Entity.Suicide() != nil }
	if !s.RunUntil(s.patience(), func() bool { ok = done(); return ok || slices.ContainsFunc(core, ended) }) {
		if s.replaceUnmendable(core) { // a subscriber waits for the part that its member says it lacks
			return false
		}
		s.Fail(errors.New("progress: in a healed group, " + what + describeAll(core) + s.describeCalls()))
	}
	for _, n := range core {
		if ended(n) && !s.excuses.mayEnd(n) {
			s.Fail(fmt.Errorf("progress: in a healed group, %v has lost its place: %w", n, cmp.Or(n.Entity.Err(), n.Entity.Suicide())))
		}
	}
	return ok
}

// force plays the operator: it stops all but one survivor, has that one start a
// new group, and starts another process to join it.
func (s ending) force(core []*Node) {
	i := slices.IndexFunc(core, func(n *Node) bool {
		return n.Alive() && n.Admitted() && !n.app.leaving && n.Entity.Suicide() == nil && !n.Entity.HasMajority()
	})
	if i < 0 {
		return
	}
	survivor := core[i]
	for _, n := range s.Live() {
		if n != survivor {
			n.Crash()
		}
	}
	if survivor.Force() != nil {
		return
	}
	if s.converge([]*Node{survivor, s.Start(s.hosts)}) {
		s.tally["rescued"]++
	}
}

func describeAll(nodes []*Node) (text string) {
	for _, n := range nodes {
		st := n.Status()
		text += fmt.Sprintf("\n  %v: order %d, done %v, leaving %v, suicide %v, problem %d %v",
			n, n.Order(), n.Done(), n.app.leaving, n.Entity.Suicide(), st.Problem, st.Names)
		if v := st.View; v != nil {
			text += fmt.Sprintf(", subrun %d of view %d of %d members", st.Subrun, v.Number, v.Size())
		}
		if st.Stranded {
			text += ", stranded"
		}
		if n.Entity.Resuming() {
			text += ", resuming"
		}
		if absent := n.Registry().Absent; len(absent) != 0 {
			text += fmt.Sprintf(", absent %v", absent)
		}
		if st.Disk.Incomplete || st.Disk.Damaged {
			text += fmt.Sprintf(", disk %+v: %v", st.Disk, n.Entity.Damage())
		}
	}
	return text
}
