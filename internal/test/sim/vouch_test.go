package sim

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/urgc/urgc/internal/wire"
)

// The original hears nobody, so it cannot learn that its clone has gone on with the stream.
// Its first chunk is taken for a duplicate, and its second would follow the clone's.
func TestOneCopyNeverContinuesTheStreamOfAnother(t *testing.T) {
	for name, sizes := range map[string][]int{"two messages": {8, 8}, "one in two chunks": {2000}} {
		t.Run(name, func(t *testing.T) {
			s, n := sealedGroup(t, 3)
			original, heard := n[2], false
			s.OnFrame = func(from, _ *Node, frame []byte) bool {
				kind := wire.KindOf(frame)
				return from != original || heard && (kind == wire.KindData || kind == wire.KindVouch)
			}
			clone := s.Clone(2, original.Disk)
			s.Block(original, clone)
			for _, other := range []*Node{n[0], n[1], clone} {
				s.Block(other, original)
			}
			s.until(5*time.Second, "the clone resumes", clone.canSend)
			s.Run(100 * ms)

			heard = true
			order := n[0].Order()
			for _, size := range sizes {
				require.True(t, original.Send(size))
				s.Run(10 * ms)
			}
			s.Run(time.Second)
			require.NoError(t, s.Err())
			assert.Equal(t, order, n[0].Order())
			s.say(n[0], n[1], clone)
		})
	}
}

func TestALostVouchIsRepeated(t *testing.T) {
	s, n := sealedGroup(t, 3)
	vouches := 0
	s.OnFrame = func(from, _ *Node, frame []byte) bool {
		switch wire.KindOf(frame) {
		case wire.KindVouch:
			vouches++
			return vouches > 2
		case wire.KindRequest, wire.KindDecision, wire.KindHold:
			return from != n[2] // it would order its own chunks in its turn
		default:
			return true
		}
	}
	order := n[0].Order()
	require.True(t, n[2].Send(8))
	s.until(time.Second, "it is delivered", func() bool { return n[0].Order() > order })
	assert.Greater(t, vouches, 2)
}
