//go:build linux

package member

import (
	"net/netip"
	"slices"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/urgc/urgc/bench/internal/worker"
)

func TestSealedDeliversWholeMessagesAndNoOthers(t *testing.T) {
	for _, size := range []int{64, piece, 5000} {
		member := func(index int) *sealed {
			s, err := newSealed(worker.Setup{Index: index, Size: size, Addrs: make([]netip.Addr, 2)})
			require.NoError(t, err)
			s.multicast = &multicast{sink: worker.NewSink(index, 2)}
			return s
		}
		sender, message := member(1), slices.Repeat([]byte{0xff}, size)
		for n := uint64(1); sender.sent < 20; n++ {
			clear(message[:worker.MinSize])
			worker.Label(message, 1, n)
			require.NoError(t, sender.Send(t.Context(), message))
		}
		hear := func(data []byte) worker.Log {
			receiver := member(0)
			require.NoError(t, receiver.open(data))
			log, err := receiver.sink.Log()
			require.NoError(t, err, "a message was cut in the wrong place")
			return log
		}
		whole, holed := hear(sender.out), hear(slices.Concat(sender.out[:5*datagram], sender.out[6*datagram:]))
		assert.EqualValues(t, int(sender.sent)*piece/size, whole.Messages)
		assert.Zero(t, whole.Breaks)
		assert.EqualValues(t, 1, holed.Breaks)

		sender.out[datagram/2]++
		assert.ErrorContains(t, member(0).open(sender.out), "authentication failed")
	}
}
