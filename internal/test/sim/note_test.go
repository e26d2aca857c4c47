package sim

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/urgc/urgc/internal/wal"
	"github.com/urgc/urgc/internal/wire"
)

// All are killed in the instant in which one delivers, long before its next sync.
func TestAKilledMemberHasAllThatItDeliveredByItself(t *testing.T) {
	for _, size := range []int{1, 2, 3, 5} {
		s, n := sealedGroup(t, size)
		a := n[0]
		order := a.Order() + 1
		require.True(t, a.Send(100))
		s.until(time.Second, "a delivers", func() bool { return a.Order() == order })
		for _, m := range n {
			m.jobs = [wal.Lanes]*wal.Job{}
			m.Crash()
		}
		_, last := printed(t, a.Disk)
		assert.EqualValues(t, order, last, "urgcnode log, in a group of %d", size)

		// The first start moves that into the log, where a power cut leaves it.
		lose(s.Start(0))
		a = s.Start(0)
		s.until(time.Second, "a replays it with no majority", func() bool { return a.Order() == order })
	}
}

// The survivor has lost the news that its last delivery is final. It then hears that later
// entries are, from a member that dies before it can say which.
func TestAForceKeepsWhatWasDeliveredBehindAMarkThatItCannotReach(t *testing.T) {
	s, n := sealedGroup(t, 3)
	b, c := n[1], n[2]
	s.syncsInARow(b, n)
	order := n[0].Order()
	lose(n[0])
	b.Disk.StallUntil, c.Disk.StallUntil = 0, 0
	for range 3 {
		s.say(b, c)
	}
	s.OnFrame = func(_, _ *Node, frame []byte) bool {
		return wire.KindOf(frame) != wire.KindLog && wire.KindOf(frame) != wire.KindData
	}
	a := s.Start(0)
	s.Run(500 * ms)
	lose(b, c)
	s.Run(2 * time.Second)
	require.Less(t, a.Order(), order, "it has learnt that after all")
	require.NoError(t, a.Force())
	s.until(time.Second, "the forced group has the message, and then its view", func() bool { return a.Order() == order+1 })
}
