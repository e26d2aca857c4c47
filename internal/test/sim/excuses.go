package sim

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/urgc/urgc/clag"
	"github.com/urgc/urgc/groupview"
	"github.com/urgc/urgc/internal/test/check"
	"github.com/urgc/urgc/internal/wire"
)

// excuses has each case in which a storm's group need not make progress, or a member keep its place.
type excuses struct{ *storm }

// owesProgress reports whether the core holds a majority of the latest view that
// it knows, or every founder of a group that is yet to be.
func (s excuses) owesProgress(core []*Node) bool {
	view := s.latestView(core)
	if view == nil {
		founders := map[Host]bool{}
		for _, n := range core {
			if int(n.Host) < s.Founders {
				founders[n.Host] = true
			}
		}
		return len(s.groups) == 0 && len(founders) == s.Founders
	}
	var group wire.GroupID
	for _, n := range core {
		if g := n.Entity.Group(); n.Entity.View() != nil {
			if group != 0 && g != group {
				return false // every founder lost its memory, and joiners lived on
			}
			group = g
		}
	}
	// A voter that says it is stranded is no help, if the one that could take it in has stopped for its damage.
	if slices.ContainsFunc(s.Nodes, (*Node).stoppedForDamage) {
		core = slices.DeleteFunc(slices.Clone(core), (*Node).isStranded)
	}
	return view.IsMajority(s.ranks(view, core)) && !s.lostState(core) && !s.isSplit(view, core)
}

// servesOnZombies reports whether the group is at work, but cannot let its zombies go to join
// anew, because it needs their votes while a member that has named its damage is down.
func (s excuses) servesOnZombies(core []*Node, said map[check.Process]bool) bool {
	working := slices.DeleteFunc(slices.Clone(core), func(n *Node) bool { return n.Entity.Suicide() != nil })
	view := s.latestView(working)
	return view != nil && !view.IsMajority(s.ranks(view, working)) && slices.ContainsFunc(s.Nodes, (*Node).stoppedForDamage) &&
		!slices.ContainsFunc(working, func(n *Node) bool { return !said[n.process()] || !n.Done() })
}

// isSplit reports whether a copied disk has left no log with a majority, and every
// voter says so by naming enough of the others as contradicting it.
func (s excuses) isSplit(view *groupview.View, core []*Node) bool {
	return s.Divergences() != 0 && !slices.ContainsFunc(core, func(n *Node) bool {
		return view.Rank(n.ID) != wire.NoRank && view.IsMajority(s.ranks(view, core)&^view.Named(n.Status().Contradicts))
	})
}

// lostState reports whether the application's state has gone with a second disk, and the
// group says so: one was emptied, another's snapshot is damaged, and no voter delivers.
func (s excuses) lostState(core []*Node) bool {
	delivers := func(n *Node) bool { return n.Entity.View() != nil && n.Entity.Suicide() == nil }
	saysSo := func(n *Node) bool {
		return strings.Contains(fmt.Sprint(n.Entity.Damage()), "a member that has the state")
	}
	return s.tally["lost a disk"] != 0 && !slices.ContainsFunc(core, delivers) && slices.ContainsFunc(core, saysSo)
}

// mayEnd reports whether a member that has converged has cause to end. With a tiny history, the
// loss that is left is one.
func (s excuses) mayEnd(n *Node) bool {
	m := &s.Member
	return slices.Contains(s.removed, n.Host) || n.stoppedForDamage() || s.copies.made ||
		s.tally["could not mend"] != 0 && !n.Alive() && n.Disk.Damaged ||
		errors.Is(n.Entity.Suicide(), clag.ErrHistoryLost) && (m.K != 0 || m.HistoryBytes != 0)
}

// outrun reports whether a member's next event has left the log of all that are still in its
// group. Members with disks wait for nobody to fetch, so a small retention allows that.
func (s excuses) outrun(n *Node) bool {
	others := slices.DeleteFunc(s.Live(), func(o *Node) bool { return !o.Admitted() })
	return s.Durable && s.Retain != 0 && len(others) != 0 && !slices.ContainsFunc(others, func(o *Node) bool {
		return o.Entity.DiskCondition().FirstEvent <= wire.Order(n.Order()+1)
	})
}

func (s excuses) wentBack(n *Node) bool {
	return s.Durable && n.features == 0 && slices.ContainsFunc(s.Nodes, func(o *Node) bool { return o != n && o.ID == n.ID && o.features != 0 })
}
