package sim

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/urgc/urgc/clag"
	"github.com/urgc/urgc/internal/wire"
)

func TestFoundingWaitsForEveryFounder(t *testing.T) {
	s := script{New(Options{Founders: 3}), t}
	s.Nodes[1].Crash()
	s.Run(5 * time.Second)
	status := s.Nodes[0].Status()
	assert.Equal(t, clag.ProblemFounders, status.Problem)
	assert.Equal(t, []string{"m01"}, status.Names)
	s.Start(1)
	s.view(time.Second, s.Live()...)
}

func TestTheGroupShrinksOneMajorityAtATime(t *testing.T) {
	s, all := found(t, Options{Founders: 5})
	s.traffic(5*ms, 64, all...)
	for len(all) > 2 {
		all[0].Crash()
		all = all[1:]
		before := viewNumber(all[0])
		s.Run(2900 * ms)
		require.Equal(t, before, viewNumber(all[0]), "excluded before the minimum time")
		s.view(600*ms, all...)
	}
	all[0].Crash()
	s.Run(20 * ms)
	order := all[1].Order()
	s.Run(10 * time.Second)
	assert.Equal(t, order, all[1].Order())
	assert.False(t, all[1].Entity.HasMajority())
}

func TestAMinorityDeliversNothingAndLearnsOfItsExclusion(t *testing.T) {
	s, all := found(t, Options{Founders: 5})
	s.Partition(all[:2]...)
	stop := s.traffic(5*ms, 64, all...)
	s.view(4*time.Second, all[2:]...)
	stop()
	s.Run(time.Second)
	for _, n := range all[:2] {
		assert.EqualValues(t, 1, n.Order())
		assert.False(t, n.Entity.HasMajority())
	}
	s.Heal() // the group is idle
	s.ends(300*ms, all[0], clag.ErrExcluded)
	s.ends(300*ms, all[1], clag.ErrExcluded)
}

func TestAPauseExcludesNobody(t *testing.T) {
	s, all := found(t, Options{Founders: 3})
	stop := s.traffic(ms/2, 1000, all[0], all[1])
	s.Run(100 * ms)
	all[2].Pause(2 * time.Second)
	assert.Less(t, s.longestPause(2500*ms, all[0]), 10*ms)
	stop()
	s.settle(100*ms, all...)
	assert.EqualValues(t, 1, viewNumber(all[0]))
}

func TestAPauseOfEveryMemberExcludesNobody(t *testing.T) {
	s, all := found(t, Options{Founders: 5})
	for i, n := range all {
		n.Pause(time.Hour + time.Duration(i)*200*ms)
	}
	s.Run(time.Hour + 10*time.Second)
	assert.Len(t, s.Live(), 5)
	assert.EqualValues(t, 1, viewNumber(all[0]))
}

func TestARestartedMemberIsANewIncarnation(t *testing.T) {
	s, all := found(t, Options{Founders: 3})
	s.traffic(5*ms, 64, all...)
	all[1].Crash()
	again := s.Start(1)
	s.Run(time.Second)
	assert.Equal(t, clag.ProblemNameInView, again.Status().Problem)
	s.view(3*time.Second, all[0], again, all[2])
	assert.EqualValues(t, 3, viewNumber(again), "one view for the old to go, and one for the new to come")
}

func TestRestartedMembersFoundNoSecondGroup(t *testing.T) {
	s, all := found(t, Options{Founders: 3})
	all[2].Send(5)
	s.settle(time.Second, all...)
	all[0].Crash()
	all[1].Crash()
	a, b := s.Start(0), s.Start(1)
	s.Run(20 * time.Second)
	assert.False(t, a.Admitted() || b.Admitted())
	assert.Equal(t, clag.ProblemNoMajority, a.Status().Problem)

	require.NoError(t, all[2].Force())
	s.view(5*time.Second, a, b, all[2])
	assert.ErrorIs(t, all[2].Force(), clag.ErrHasMajority)
}

func TestAForcedGroupEndsTheOtherSurvivors(t *testing.T) {
	s, all := found(t, Options{Founders: 5})
	for _, n := range all[2:] {
		n.Crash()
	}
	s.Run(2 * time.Second)
	require.NoError(t, all[0].Force())
	s.ends(time.Second, all[1], clag.ErrExcluded)
	s.view(time.Second, all[0], s.Start(1))
}

func TestASecondProcessWithOneNameIsRefused(t *testing.T) {
	s, all := found(t, Options{Founders: 3})
	s.ends(100*ms, s.Start(1), clag.ErrNameTaken)

	// The first does not hear it until it is already catching up.
	twin := s.Start(1)
	s.Block(twin, all[1])
	s.Run(500 * ms)
	require.Equal(t, clag.ProblemNameInView, twin.Status().Problem)
	s.Heal()
	s.ends(100*ms, twin, clag.ErrNameTaken)

	assert.Equal(t, all, s.Live())
	assert.EqualValues(t, 1, viewNumber(all[1]))
}

// c pauses, a and b overwrite its place, and a dies. b now needs c.
func TestASuicideDoesNotCostTheMajority(t *testing.T) {
	s, all := found(t, Options{Founders: 3, Member: clag.Config{K: 2, Grace: 10 * ms, ReceiveBuffer: 4096}})
	a, b, c := all[0], all[1], all[2]
	s.traffic(ms, 64, b)
	c.Deaf = true
	s.Run(500 * ms)
	a.Crash()
	c.Deaf = false
	s.until(time.Second, "c stops delivering", func() bool { return c.Entity.Suicide() != nil })
	stopped := c.Order()
	s.Run(100 * ms)
	assert.Less(t, s.longestPause(2*time.Second, b), 20*ms)
	require.True(t, c.Alive())
	s.ends(2*time.Second, c, clag.ErrHistoryLost)
	assert.Equal(t, stopped, c.Order())
	s.view(0, b)
}

func TestARollingRestartLosesNothingAndPausesNobody(t *testing.T) {
	s, all := found(t, Options{Founders: 3, Member: clag.Config{HasState: true}})
	for i := range all {
		stop := s.traffic(ms/2, 500, all...)
		s.Run(20 * ms)
		all[i].Leave() // the checker holds it to every message that it accepted
		assert.Less(t, s.longestPause(50*ms, all[(i+1)%3]), 2*ms)
		require.ErrorIs(t, all[i].Entity.Err(), clag.ErrLeft)
		stop()
		stop = s.traffic(ms/2, 500, without(all, all[i])...)
		all[i] = s.Start(Host(i))
		assert.Less(t, s.longestPause(100*ms, all[(i+1)%3]), 2*ms)
		require.True(t, all[i].Restored())
		stop()
	}
	s.settle(time.Second, all...)
}

func TestEveryMemberCanLeaveAtOnce(t *testing.T) {
	for size := 1; size <= 9; size++ {
		s, all := found(t, Options{Founders: size})
		for _, n := range all {
			n.Send(5000)
			n.Leave()
		}
		s.until(200*ms, "all but the last are gone", func() bool { return len(s.Live()) <= 1 })
		for _, n := range all {
			s.ends(400*ms, n, clag.ErrLeft)
		}
	}
}

func TestALeaverStaysWhileTheGroupNeedsIt(t *testing.T) {
	s, all := found(t, Options{Founders: 3})
	s.traffic(5*ms, 64, all[1])
	all[0].Crash()
	s.Run(50 * ms)
	all[2].Leave()
	assert.Less(t, s.longestPause(4*time.Second, all[1]), 20*ms)
	s.view(0, all[1])
}

func TestADeadSendersHalfMessageIsFreed(t *testing.T) {
	s, all := found(t, Options{Founders: 3})
	all[0].Send(8 << 20)
	s.until(time.Second, "part of it is ordered", func() bool { return all[1].Status().PartialBytes > 1<<20 })
	all[0].Crash()
	s.view(4*time.Second, all[1:]...)
	for _, n := range all[1:] {
		assert.EqualValues(t, 2, n.Order(), "only the two views")
		assert.Zero(t, n.Status().PartialBytes)
	}
}

func TestATransferMayOutlastTheHistory(t *testing.T) {
	s, all := found(t, Options{Founders: 3, SnapshotTakes: 2 * time.Second, Member: clag.Config{HasState: true, HistoryBytes: 64 << 10}})
	s.traffic(ms, 1000, all...)
	s.Run(10 * ms)
	joiner := s.Start(3)
	assert.Less(t, s.longestPause(2*time.Second, all[0]), 20*ms)
	require.False(t, joiner.Admitted())
	s.view(500*ms, append(all, joiner)...)
	assert.True(t, joiner.Restored())
	assert.Zero(t, joiner.Status().Counters.Restarts)
}

func TestAJoinerTurnsToAnotherDonor(t *testing.T) {
	s, all := found(t, Options{Founders: 3, Member: clag.Config{HasState: true}})
	s.traffic(ms, 100, all...)
	s.Run(10 * ms)
	var donor *Node
	s.OnFrame = func(from, _ *Node, frame []byte) bool {
		var piece wire.Piece
		if donor == nil && piece.Decode(frame) == nil && piece.Blob == wire.BlobSnapshot && !piece.Pending {
			donor = from
			donor.Crash()
		}
		return from != donor
	}
	joiner := s.Start(3)
	s.until(4*time.Second, "it is admitted, once the donor is excluded", joiner.Admitted)
	require.NotNil(t, donor)
	assert.True(t, joiner.Restored())
	assert.EqualValues(t, 1, joiner.Status().Counters.Restarts)
}

func TestAStalledReaderHoldsTheGroupBackAndIsNamed(t *testing.T) {
	const history = 256 << 10
	s, all := found(t, Options{Founders: 3, Member: clag.Config{HistoryBytes: history}})
	all[1].Stall(10 * time.Second)
	stop := s.traffic(ms, 1000, all[0])
	s.Run(time.Second)
	order := all[0].Order()
	s.Run(8 * time.Second)
	stop()
	assert.Equal(t, order, all[0].Order())
	for _, n := range all {
		assert.Equal(t, wire.Only(1), n.Status().HeldBackBy)
		assert.LessOrEqual(t, int(n.Status().HistoryBytes), history)
	}
	s.settle(5*time.Second, all...)
	assert.EqualValues(t, 1, viewNumber(all[0]))
}

func TestAStalledReaderCanBeEvicted(t *testing.T) {
	s, all := found(t, Options{Founders: 3, Member: clag.Config{HistoryBytes: 256 << 10, MaxStall: time.Second}})
	all[1].Stall(time.Hour)
	stop := s.traffic(ms, 1000, all[0])
	s.ends(1200*ms, all[1], clag.ErrStalled)
	stop()
	s.settle(time.Second, all[0], all[2])
}

func TestALoneMemberWithAFullHistoryWaits(t *testing.T) {
	s, all := found(t, Options{Founders: 1, Member: clag.Config{K: 1}})
	all[0].Stall(time.Second)
	s.traffic(10*ms, 10, all[0])
	joiner := s.Start(1)
	s.view(3*time.Second, all[0], joiner)
}

// 1. The joiner takes a checkpoint, and is then cut off until its donor forgets it.
// 2. An old request of the joiner's arrives, and the donor makes a later checkpoint.
// 3. The joiner asks for the snapshot, and must not be content with the later one.
func TestAJoinerNeverMixesTwoDonations(t *testing.T) {
	s, all := found(t, Options{Founders: 1, SnapshotTakes: 10 * ms, Member: clag.Config{HasState: true}})
	s.traffic(5*ms, 100, all[0])
	joiner, start := s.Start(1), s.Now()
	var first []byte
	donations := map[uint64]bool{}
	s.OnFrame = func(_, _ *Node, frame []byte) bool {
		var piece wire.Piece
		if first == nil && wire.KindOf(frame) == wire.KindLearn {
			first = frame
		} else if piece.Decode(frame) == nil {
			// This piece waits in the joiner's socket, so the donor will look alive.
			if donations[piece.Snapshot] = true; piece.Blob == wire.BlobSnapshot && s.Now() < start+time.Second {
				joiner.Pause(time.Hour)
			}
		}
		return true
	}
	s.Run(6 * time.Second)
	all[0].Entity.Receive(s.Now(), joiner.ID, all[0].Entity.Group(), first)
	s.Run(50 * ms)
	joiner.Pause(0)
	s.view(5*time.Second, all[0], joiner) // the checker holds the snapshot against the order
	assert.Len(t, donations, 3)
}

func TestACoordinatorThatDiesWhileHeldBackCostsOneShortTimeout(t *testing.T) {
	s, all := found(t, Options{Founders: 5, Member: clag.Config{HistoryBytes: 256 << 10}})
	reader := all[4]
	reader.Stall(time.Hour)
	s.traffic(ms, 1000, all[:4]...)
	s.Run(time.Second)
	s.until(time.Second, "another coordinates", func() bool { return coordinator(all[0]) != 4 })
	s.Run(ms)
	victim := all[coordinator(all[0])]
	victim.Crash()
	reader.Stall(0)
	assert.Less(t, s.longestPause(200*ms, without(all, victim)[0]), 25*ms)
}
