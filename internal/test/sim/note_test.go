package sim

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/urgc/urgc/internal/wal"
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
