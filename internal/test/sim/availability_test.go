package sim

import (
	"math"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/urgc/urgc/clag"
	"github.com/urgc/urgc/internal/wire"
)

// overrun returns a group whose third member has been away for longer than the log reaches.
func overrun(t *testing.T) (script, []*Node) {
	o := onDisks(3)
	o.Member.HistoryBytes, o.Retain = 256<<10, 256<<10
	s, n := voting(t, o)
	n[2].Crash()
	s.resume(n[:2]...)
	s.flow(2*time.Second, n[:2], n[:2]...)
	return s, n
}

func TestAnOverrunVoterVotesUntilTheGroupCanSpareIt(t *testing.T) {
	s, n := overrun(t)
	n[0].Crash()
	c := s.Start(2)
	s.until(20*time.Second, "it gives up", func() bool { return c.Entity.Suicide() != nil })
	s.flow(time.Second, n[1:2], n[1])
	assert.Equal(t, wire.Only(2), n[1].Status().Zombies)
	s.resume(s.Start(0), n[1], c)
}

func TestAnOverrunVoterDoesNotDragDownAWholeOne(t *testing.T) {
	s, n := overrun(t)
	stop := s.traffic(ms, 1000, n[1])
	s.Run(10 * ms)
	n[0].PowerCut()
	stop()
	c := s.Start(2)
	s.until(20*time.Second, "it gives up", func() bool { return c.Entity.Suicide() != nil })
	s.Run(10 * time.Second)
	s.flow(20*ms, n[1:2], n[1])
	n[1].Crash()
	s.Run(time.Second)
	a := s.Start(0)
	s.Run(time.Minute)
	assert.NoError(t, a.Entity.Suicide(), "m00 was away for 20 messages")
	s.resume(a, s.Start(1), c)
	assert.Equal(t, n[0].ID, a.ID)
}

func TestAJoinerThatCannotReplaceAnAbsentVoterSaysWhyItWaits(t *testing.T) {
	for name, test := range map[string]struct {
		durable   bool
		minVoters int
	}{"it has no disk": {false, 3}, "the group is below its floor": {true, 5}} {
		t.Run(name, func(t *testing.T) {
			o := onDisks(3)
			o.Member.MinVoters = test.minVoters
			s, n := voting(t, o)
			n[2].Crash()
			s.resume(n[:2]...)
			s.Durable = test.durable
			visitor := s.Start(3)
			s.Durable = true
			s.Run(5 * time.Second)
			assert.Equal(t, clag.ProblemAbsentVoters, visitor.Status().Problem)
			assert.Equal(t, []string{"m02"}, visitor.Status().Names)
			s.view(10*time.Second, n[0], n[1], s.Start(2), visitor)
		})
	}
}

func TestALinkThatDropsLargeDatagramsDoesNotCostAVote(t *testing.T) {
	s, n := voting(t, onDisks(3))
	n[2].SmallOnly = true
	s.flow(50*ms, n[:2], n[:2]...)
	s.Run(20 * time.Second)
	assert.True(t, n[2].Status().Stuck)
	n[1].Crash()
	n[2].SmallOnly = false
	s.resume(n[0], n[2])
}

func TestARemovedMemberGoesThoughItDoesNotRead(t *testing.T) {
	o := onDisks(3)
	o.Member.HistoryBytes, o.Retain = 1<<20, 2<<20
	s, n := voting(t, o)
	n[2].Stall(time.Hour)
	s.flow(10*ms, n[:2], n[:2]...)
	require.True(t, n[0].Remove(2))
	s.Run(time.Minute)
	require.Equal(t, []string{"m02"}, n[0].Registry().Removed)
	assert.Equal(t, 2, n[0].Entity.View().Size(), "it still votes")
	defer s.traffic(ms, 1000, n[0], n[1])()
	s.Run(10 * time.Second)
	assert.Zero(t, n[0].Status().HeldBackBy, "a removed member stops the group")
}

func TestTheLastToLeaveIsExpectedWhenItResumes(t *testing.T) {
	s, n := voting(t, onDisks(3))
	for _, m := range n {
		m.Leave()
		s.ends(10*time.Second, m, clag.ErrLeft)
	}
	n = []*Node{s.Start(0), s.Start(1), s.Start(2)}
	s.resume(n...)
	assert.ElementsMatch(t, []string{"m00", "m01", "m02"}, n[0].Registry().Expected)
}

func TestAFeatureThatWaitsSaysForWhomAtEveryMember(t *testing.T) {
	s, n := found(t, upgrading(onDisks(3), 1, 2))
	s.Run(2 * time.Second)
	n[2].Crash()
	s.resume(n[:2]...)
	n[1] = n[1].Restart(false)
	s.resume(n[:2]...)
	s.Run(time.Minute)
	require.Equal(t, []string{"m02"}, s.lacking(n[0]))
	assert.NotEmpty(t, s.lacking(n[1]), "RemoveMember waits here in silence")
}

func TestAnOldMemberThatIsDownBrieflyIsNotLockedOut(t *testing.T) {
	s, n := found(t, upgrading(onDisks(3), 0, 1, 2))
	n[2].Crash()
	s.resume(n[:2]...)
	for h := range 2 {
		n[h] = n[h].Restart(false)
		s.resume(n[:2]...)
	}
	s.Run(5 * time.Second)
	s.resume(n[0], n[1], s.Start(2))
}

func TestNobodyWaitsForAReplayWhenAllIsRetained(t *testing.T) {
	o := onDisks(3)
	o.Member.HistoryBytes, o.Retain = 1<<20, math.MaxInt64
	s, n := voting(t, o)
	defer s.traffic(ms, 1000, n[0], n[1])()
	s.Run(time.Second)
	n[2].Crash()
	s.Start(2).Stall(20 * time.Second)
	assert.Less(t, s.longestPause(3*time.Second, n[0]), 100*ms)
}

func TestARemovedNameMayRestartWhileItJoinsAnew(t *testing.T) {
	s, n := voting(t, onDisks(3))
	require.True(t, n[0].Remove(2))
	s.ends(5*time.Second, n[2], clag.ErrRemoved)
	s.Wipe(2)
	c := s.Start(2)
	s.OnFrame = func(from, _ *Node, frame []byte) bool {
		return from != c || c.Entity.Audience() == nil || wire.KindOf(frame) != wire.KindLearn
	}
	s.Run(500 * ms)
	require.False(t, c.Admitted())
	c.Crash()
	c = s.Start(2)
	s.Run(5 * time.Second)
	require.NoError(t, c.Entity.Err())
}

func TestALeaveDuringTheReplayIsNotMissed(t *testing.T) {
	s, n := voting(t, onDisks(3))
	s.flow(200*ms, n, n...)
	n[2].Crash()
	c := s.Start(2)
	c.Stall(2 * time.Second)
	s.Run(time.Second)
	c.Leave()
	s.ends(20*time.Second, c, clag.ErrLeft)
	assert.NotContains(t, n[0].Registry().Expected, "m02")
}

func TestAMemberThatGoesBackJustBeforeItsPledgeIsNamed(t *testing.T) {
	s, n := found(t, upgrading(onDisks(3), 1, 2))
	n[2] = n[2].Restart(false)
	s.resume(n...)
	// m02 hears that m01 has the features, and not that all have them in common.
	s.OnFrame = func(from, _ *Node, frame []byte) bool {
		var learn wire.Learn
		if from.Host == 1 && wire.KindOf(frame) == wire.KindLearn && learn.Decode(frame) == nil && learn.Profile.Common != 0 {
			n[2].blocked = []*Node{from}
		}
		return true
	}
	n[1] = n[1].Restart(false)
	s.until(5*time.Second, "m00 pledges", func() bool { return n[0].Status().Profiles[0].Pledged != 0 })
	s.OnFrame = nil
	n[2] = n[2].Restart(true)
	require.Zero(t, n[2].features)
	s.resume(n...)
	s.Run(time.Hour)
	assert.Equal(t, []string{"m02"}, s.lacking(n[0]))
	assert.Zero(t, n[0].Status().Profiles[2].Has, "the first release is taken to have every feature")
}
