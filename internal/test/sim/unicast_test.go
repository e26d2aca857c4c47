package sim

import (
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/urgc/urgc/internal/wire"
)

// multicastOnly loses every unicast of one host, as a firewall rule for the wrong port does.
type multicastOnly struct {
	of     Host
	broken bool
}

func (m *multicastOnly) Carry(w *World, from, to *Node, datagram []byte) {
	if !m.broken || from.Host != m.of || to == nil {
		w.LAN.Carry(w, from, to, datagram)
	}
}

func TestASenderWhoseUnicastsFailRepairsByMulticast(t *testing.T) {
	network := &multicastOnly{of: 2}
	s, n := found(t, Options{Founders: 3, Network: network})
	network.broken = true
	lost := false
	s.OnFrame = func(_, _ *Node, frame []byte) bool {
		first := !lost && wire.KindOf(frame) == wire.KindData
		lost = lost || first
		return !first
	}
	require.True(t, n[2].Send(3000))
	s.settle(2*time.Second, n...)
	require.True(t, lost)
}

// The joiner hears its seed's multicasts, which must not pass for an answer.
func TestAJoinerKeepsAskingASeedThatIsDeafToMulticast(t *testing.T) {
	s, n := found(t, Options{Founders: 1, Seeded: true})
	n[0].GroupDeaf = true
	joiner := s.Start(1)
	joiner.Mute = true
	s.Run(time.Second)
	joiner.Mute = false
	s.view(2*time.Second, n[0], joiner)
}
