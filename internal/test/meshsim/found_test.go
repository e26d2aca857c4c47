package meshsim

import (
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/urgc/urgc/deflect"
	"github.com/urgc/urgc/internal/test/sim"
)

// On a mesh a unicast overtakes a multicast, which looks like an outage. If each
// such false alarm drew a multicast of its own, founding would cost n cubed.
func TestManyFoundersMakeNoStorm(t *testing.T) {
	cfg := small
	cfg.Switch.Grid.Width, cfg.Switch.Grid.Height = 10, 10
	var places []deflect.Node
	for i := range deflect.Node(40) {
		places = append(places, i*5/2)
	}
	mesh, err := NewNetwork(cfg, places)
	require.NoError(t, err)
	w := sim.New(sim.Options{Founders: len(places), Network: mesh})
	w.Run(400 * time.Millisecond)
	require.NoError(t, w.Err())
	require.Less(t, int(mesh.Totals().Offered), 100*len(places)*len(places))
	for _, n := range w.Nodes {
		require.True(t, n.Admitted(), "%v", n)
	}
}
