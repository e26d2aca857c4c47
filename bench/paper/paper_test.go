package paper

import (
	"bytes"
	"context"
	"image/png"
	"io"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/urgc/urgc/deflect"
	"github.com/urgc/urgc/internal/test/meshsim"
	"github.com/urgc/urgc/internal/test/sim"
)

func TestTheMeterAgreesWithTheProtocolsArithmetic(t *testing.T) {
	trial, err := run(setup{network: lan}, workload{messages: 200, fault: noFault})
	require.NoError(t, err)
	assert.Equal(t, 200, trial.confirmed)
	assert.Len(t, trial.decidedAt, 200, "h = 1")
	// The next coordinator sends itself no request, and the last one's decision is its request.
	assert.Equal(t, 200*(9+8), trial.plain)
	assert.Equal(t, 2*trial.LAN.Delay, mean(trial.subruns()))

	// The payload, the decision, the requests that acknowledge it, and the hold.
	result, err := orderOne(setup{network: lan}, 0, 0)
	require.NoError(t, err)
	assert.Equal(t, []float64{4, 0.2, 9 + 8 + 9}, result)
}

func TestTheFaultsHappen(t *testing.T) {
	for f, left := range map[fault]int{noFault: 10, loss: 10, oneCrash: 9, crashes: 8} {
		trial, err := run(setup{network: lan}, workload{messages: 300, fault: f})
		require.NoError(t, err)
		assert.Len(t, trial.Live(), left, f)
		repairs := uint64(0)
		for _, n := range trial.Live() {
			c := n.Status().Counters
			repairs += c.Recoveries + c.NACKs
		}
		assert.Equal(t, f != noFault, repairs > 0, f)
	}
}

// Repairs prove no loss on the mesh, where reordering sets them off too.
func TestTheMeshLosesDatagrams(t *testing.T) {
	for _, f := range []fault{noFault, loss} {
		trial, err := newTrial(setup{network: mesh})
		require.NoError(t, err)
		missing := 0
		assemble := trial.mesh.OnDeliver
		cells := map[arrival]int{}
		trial.mesh.OnDeliver = func(at deflect.Node, p *deflect.Packet[*meshsim.Datagram]) {
			if cells[arrival{at, p.Payload}]++; cells[arrival{at, p.Payload}] == 1 {
				missing++
			}
			assemble(at, p)
		}
		trial.tap.onArrive = func(*sim.Node, []byte) { missing-- }
		require.NoError(t, trial.play(workload{messages: 200, fault: f}))
		trial.Run(time.Millisecond)
		assert.Equal(t, f == loss, missing > 0, "%s: %d missing", f, missing)
	}
}

type arrival struct {
	at       deflect.Node
	datagram *meshsim.Datagram
}

func TestADeafMemberShowsInTheHistoryFigures(t *testing.T) {
	for k, suicides := range map[int]int{paperK: 1, 1 << 10: 0} {
		trial, err := newTrial(setup{network: lan, k: k, grace: time.Nanosecond})
		require.NoError(t, err)
		trial.Nodes[3].Deaf = true
		trial.After(15*time.Millisecond, trial.Heal)
		require.NoError(t, trial.play(workload{messages: 400, fault: noFault, gap: 150 * time.Microsecond}))
		assert.Greater(t, trial.historyLag, uint64(paperK*paperMembers))
		assert.Equal(t, suicides, trial.suicides(), "k = %d", k)
	}
}

func TestEveryExperimentRunsAndRepeats(t *testing.T) {
	for _, e := range experiments(Options{Messages: MinMessages}) {
		e.series = e.series[:1]
		points := 1
		if e.x.log {
			points = 2 // such an axis needs a range
		}
		e.series[0].xs = e.series[0].xs[:points]
		first, err := e.measure(t.Context(), 1)
		require.NoError(t, err, e.name)
		again, err := e.measure(t.Context(), 1)
		require.NoError(t, err, e.name)
		assert.Equal(t, first[0].values, again[0].values, e.name)
		assert.Positive(t, first[0].values[0][0], e.name)
		assert.NoError(t, e.report(first, filepath.Join(t.TempDir(), e.name), io.Discard), e.name)
	}
}

func TestRunWritesItsFiles(t *testing.T) {
	o := Options{Dir: filepath.Join(t.TempDir(), "new"), Only: []string{"rounds"}, Seeds: 1, Messages: MinMessages}
	require.NoError(t, Run(t.Context(), o, io.Discard))
	table, err := os.ReadFile(filepath.Join(o.Dir, "rounds.csv"))
	require.NoError(t, err)
	assert.Contains(t, string(table), "network,series,f,rounds,time_ms,messages\nLAN,dead beforehand,0,4,")
	picture, err := os.ReadFile(filepath.Join(o.Dir, "rounds.png"))
	require.NoError(t, err)
	_, err = png.Decode(bytes.NewReader(picture))
	assert.NoError(t, err)

	ended, cancel := context.WithCancel(t.Context())
	cancel()
	assert.ErrorIs(t, Run(ended, o, io.Discard), context.Canceled)
	o.Seeds = 0
	assert.ErrorContains(t, Run(t.Context(), o, io.Discard), "seeds")
	o.Only = []string{"figure9"}
	assert.ErrorContains(t, Run(t.Context(), o, io.Discard), "figure3")
}
