package meshsim

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/urgc/urgc/deflect"
	"github.com/urgc/urgc/internal/test/sim"
)

var small = Config{Switch: deflect.Config{Grid: deflect.Grid{Width: 4, Height: 4}}, Slot: 10 * time.Microsecond, HopSlots: 2}

// order has every live member send, and waits until all have delivered it all.
func order(t *testing.T, w *sim.World, members []*sim.Node) {
	for i := range 10 {
		for _, n := range members {
			require.True(t, n.Send(40*i))
		}
		w.Run(time.Millisecond)
	}
	done := w.RunUntil(5*time.Second, func() bool {
		for _, n := range members {
			if !n.Done() {
				return false
			}
		}
		return true
	})
	require.NoError(t, w.Err())
	require.True(t, done, "seed %d", w.Seed)
}

func TestAGroupKeepsOneOrderThroughLoadLossAndCuts(t *testing.T) {
	for seed := range uint64(5) {
		cfg := small
		cfg.Switch.Seed, cfg.Switch.Grid.Torus = seed, seed%2 == 1
		mesh, err := NewNetwork(cfg, []deflect.Node{0, 3, 12, 15, 5})
		require.NoError(t, err)
		w := sim.New(sim.Options{Seed: seed, Founders: 5, Network: mesh})
		w.Run(500 * time.Millisecond)

		mesh.Background, mesh.Loss = 0.1, 0.01
		order(t, w, w.Nodes)
		mesh.Background = 0
		mesh.SetLink(0, deflect.East, false)
		order(t, w, w.Nodes)
		mesh.SetNode(5, false)
		order(t, w, w.Nodes[:4])
		assert.Less(t, w.Nodes[4].Order(), w.Nodes[0].Order())
		mesh.SetNode(5, true)
		order(t, w, w.Nodes)

		assert.EqualValues(t, 1+10*(5+5+4+5), w.Nodes[4].Order())
		assert.Positive(t, mesh.Totals().Deflected)
	}
}

func TestAHopTakesItsTime(t *testing.T) {
	m, err := New[string](small)
	require.NoError(t, err)
	var now, arrived time.Duration
	m.OnDeliver = func(deflect.Node, *deflect.Packet[string]) { arrived = now }
	for _, start := range []time.Duration{0, time.Second} {
		require.NoError(t, m.Offer(0, []deflect.Node{15}, ""))
		for now = m.Next(start); now != deflect.Never; now = m.Next(now) {
			m.Step(now)
		}
	}
	assert.Equal(t, time.Second+6*2*small.Slot, arrived)
}

func TestBadSettingsAreRefused(t *testing.T) {
	_, err := NewNetwork(small, []deflect.Node{16})
	assert.ErrorContains(t, err, "outside")
	_, err = NewNetwork(Config{Switch: small.Switch}, nil)
	assert.ErrorContains(t, err, "positive")
}
