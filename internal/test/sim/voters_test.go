package sim

import (
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/urgc/urgc/internal/wire"
)

// voting is a durable group with every feature on.
func voting(t *testing.T, o Options) (script, []*Node) {
	t.Helper()
	s, n := found(t, upgrading(o))
	s.switchedOn(time.Second, n...)
	return s, n
}

// views lists the views in a process's history, as they were delivered.
func views(n *Node) (list []string) {
	for _, d := range n.History().Events() {
		if d.View != nil {
			list = append(list, strings.ReplaceAll(strings.Join(d.View, ""), "m0", ""))
		}
	}
	return list
}

func TestAnyTwoOfThreeServeWhateverCameBefore(t *testing.T) {
	s, n := voting(t, onDisks(3))
	for round := range 6 {
		away, killed, stays := round%3, (round+1)%3, (round+2)%3
		n[away].PowerCut()
		s.Run(10 * time.Second)
		s.flow(50*ms, without(n, n[away]), without(n, n[away])...)
		n[killed].PowerCut()
		n[away] = s.Start(Host(away))
		s.resume(n[away], n[stays])
		n[killed] = s.Start(Host(killed))
		s.resume(n...)
	}
	assert.EqualValues(t, 1, viewNumber(n[0]), "the voters changed")
	assert.Equal(t, []string{"012", "12", "012", "02", "012"}, views(n[0])[:5])
}

func TestAPausedVoterLeavesTheViewAndReturnsAsItself(t *testing.T) {
	s, n := voting(t, onDisks(3))
	id := n[2].ID
	n[2].Pause(time.Hour)
	s.resume(n[:2]...)
	n[2].Pause(0)
	s.resume(n...)
	assert.Equal(t, id, n[2].ID)
	assert.Equal(t, []string{"012", "01", "012"}, views(n[2]))
}

func TestAGroupShrinksToItsLeastVotersAndNoFurther(t *testing.T) {
	for least, voters := range map[int]int{1: 2, 3: 3, 5: 5} {
		o := onDisks(5)
		o.Member.MinVoters = least
		s, n := voting(t, o)
		for up := 4; up >= 2 && up > voters/2; up-- {
			n[up].Crash()
			s.resume(n[:up]...)
			s.Run(time.Second)
		}
		assert.Equal(t, voters, n[0].Entity.View().Size())
		assert.Equal(t, []string{"01234", "0123", "012"}, views(n[0])[:3])
	}
}

func TestAnAbsentVoterGoesForGood(t *testing.T) {
	for name, test := range map[string]struct {
		act    func(s script, n []*Node) []*Node
		views  []string
		voters int
	}{
		"by the operator": {func(s script, n []*Node) []*Node {
			require.True(s.t, n[0].Remove(2))
			return n[:2]
		}, []string{"012", "01"}, 2},
		"for an empty directory": {func(s script, n []*Node) []*Node {
			s.Wipe(2)
			return []*Node{n[0], n[1], s.Start(2)}
		}, []string{"012", "01", "012"}, 3},
		"for another member": {func(s script, n []*Node) []*Node {
			return []*Node{n[0], n[1], s.Start(3)}
		}, []string{"012", "01", "013"}, 3},
		"when another must leave": {func(_ script, n []*Node) []*Node {
			n[1].Leave()
			return n[:1]
		}, []string{"012", "01", "0"}, 1},
	} {
		t.Run(name, func(t *testing.T) {
			s, n := voting(t, onDisks(3))
			n[2].Crash()
			s.resume(n[:2]...)
			rest := test.act(s, n)
			s.until(10*time.Second, "its vote is gone", func() bool { return n[0].Entity.View().Rank(n[2].ID) == wire.NoRank })
			s.resume(rest...)
			assert.Equal(t, test.views, views(n[0]))
			assert.Equal(t, test.voters, n[0].Entity.View().Size())
		})
	}
}

func TestTheLastWholeCopyCanBeForced(t *testing.T) {
	for name, least := range map[string]int{"an absent voter": 3, "one that was excluded": 1} {
		t.Run(name, func(t *testing.T) {
			o := onDisks(3)
			o.Member.MinVoters = least
			s, n := voting(t, o)
			n[2].Crash()
			s.resume(n[:2]...)
			s.flow(50*ms, n[:2], n[:2]...)
			last := n[0].Order()
			n[1].Crash()
			c := s.Start(2)
			s.until(10*time.Second, "it has caught up", func() bool { return c.Order() >= last })
			n[0].Crash()
			s.Run(3 * time.Second)
			require.NoError(t, c.Force())
			s.resume(c)
			c.PowerCut()
			s.resume(s.Start(2), s.Start(3))
		})
	}
}

func TestNobodyWaitsForAReplay(t *testing.T) {
	o := onDisks(3)
	o.Member.HistoryBytes = 1 << 20
	s, n := voting(t, o)
	stop := s.traffic(ms, 1000, n[0], n[1])
	s.Run(3 * time.Second)
	n[2].Crash()
	n[2] = s.Start(2)
	n[2].Stall(20 * time.Second)
	assert.Less(t, s.longestPause(10*time.Second, n[0]), 25*ms)
	assert.True(t, n[0].Status().Conditions[2].Behind)

	// It votes meanwhile.
	n[1].Crash()
	assert.Less(t, s.longestPause(time.Second, n[0]), 100*ms)
	stop()
	n[2].Stall(0)
	s.resume(n[0], n[2])
}

func TestASlowReaderTurnsToItsDiskAndHoldsBackOnlyBeyondABound(t *testing.T) {
	o := onDisks(3)
	o.Member.HistoryBytes, o.Retain = 1<<20, 2<<20
	s, n := voting(t, o)
	counts, before := s.count(), n[2].Order()
	stop := s.traffic(ms, 1000, n[0], n[1])
	s.Run(10 * ms)
	n[2].Stall(time.Hour)
	assert.Less(t, s.longestPause(2*time.Second, n[0]), 25*ms)
	s.Run(10 * time.Second)
	assert.Equal(t, wire.Only(2), n[0].Status().HeldBackBy)
	assert.Less(t, n[2].Disk.Size(), 8<<20)
	stop()
	n[2].Stall(0)
	s.settle(time.Minute, n...)
	assert.Equal(t, n[0].Order()-before, counts[n[2]])
}

func TestAnIdleGroupAllButStopsWriting(t *testing.T) {
	o := onDisks(3)
	o.Retain = 1 << 20
	s, n := voting(t, o)
	s.flow(200*ms, n, n...)
	s.Run(time.Second)
	before := n[0].Disk.Size()
	s.Run(3 * time.Hour)
	assert.InDelta(t, before+100, n[0].Disk.Size(), 100)

	// Each comes back with a promise far ahead of the others.
	for h := range Host(3) {
		n[h].PowerCut()
		n[h] = s.Start(h)
		s.resume(n...)
		s.Run(time.Second)
	}
}

func TestTheSimulatorCatchesEachBrokenRuleOfVoters(t *testing.T) {
	if testing.Short() {
		t.Skip("each broken rule needs a build of its own")
	}
	for verdict, m := range map[string]mutant{
		"voters": {"shrink below the floor", "groupview/change.go", "(stay >= floor.Voters || !kept.Has(r))", "true"},
		"views":  {"deliver from an absent voter", "clag/applier.go", "a.inside && len(a.registry.Absent) != 0", "false"},
	} {
		t.Run(m.name, func(t *testing.T) {
			out, err := m.simulate(t, "-durable", "-count", "3000", "-until", verdict+": ")
			require.Error(t, err, "%s", out)
			require.Regexp(t, `FAIL: seed \d+ .* `+verdict+": ", out)
		})
	}
}

func TestACoordinatorThatHasNotReadTheSwitchKeepsTheVotes(t *testing.T) {
	s := script{New(upgrading(onDisks(3))), t}
	n := s.Nodes
	n[0].Stall(time.Hour)
	s.switchedOn(2*time.Second, n[1:]...)
	require.Zero(t, n[0].Registry().Features)
	n[2].PowerCut()
	s.Run(10 * time.Second)
	require.NoError(t, s.Err())
	assert.Equal(t, 3, n[1].Entity.View().Size())
}
