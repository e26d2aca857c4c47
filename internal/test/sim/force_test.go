package sim

import (
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/urgc/urgc/internal/wire"
)

// The survivor loses power as it delivers. It then hears that later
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
	require.Equal(t, order, a.Order())
	require.NoError(t, a.Force())
	s.until(time.Second, "the forced group has the message, and then its view", func() bool { return a.Order() == order+1 })
}
