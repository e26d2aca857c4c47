package sim

import (
	"fmt"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/urgc/urgc/clag"
	"github.com/urgc/urgc/internal/wire"
)

// The whole group is rolled back while a joiner has its checkpoint and nothing after it.
// With one message in each history the stamps are equal too, so only the sums differ.
func TestAJoinerWhoseCheckpointTheGroupContradictsStops(t *testing.T) {
	for _, lost := range []int{1, 3} {
		t.Run(fmt.Sprint(lost, " lost"), func(t *testing.T) {
			s, n := sealedGroup(t, 3)
			powerOff(n...)
			s.SyncTakes = 0
			runFromThere := func(messages int) (run []*Node) {
				for h, m := range n {
					s.RollBack(Host(h), m.Disk)
					run = append(run, s.Start(Host(h)))
				}
				for range messages {
					s.Run(time.Second)
					require.True(t, run[2].Send(8))
				}
				s.Run(time.Second)
				return run
			}

			first := runFromThere(lost)
			joiner, asked := s.Start(3), false
			s.OnFrame = func(from, to *Node, frame []byte) bool {
				var learn wire.Learn
				asked = asked || from == joiner && learn.Decode(frame) == nil && learn.Ready
				return !asked || from != joiner && to != joiner
			}
			s.until(time.Second, "the joiner asks to be admitted", func() bool { return asked })
			powerOff(first...)

			second := runFromThere(1)
			require.Equal(t, 1, s.Divergences())
			s.OnFrame = nil
			for range 4 {
				s.say(second...)
			}
			s.ends(5*time.Second, joiner, clag.ErrContradicted)
			s.say(second...)
		})
	}
}
