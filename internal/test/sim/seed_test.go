package sim

import (
	"bytes"
	"errors"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestSeeds(t *testing.T) {
	count := uint64(2000)
	if testing.Short() {
		count = 100
	}
	tally, failures := Trial{Seed: 1}.Sweep(count, nil)
	require.NoError(t, errors.Join(failures...), "replay with: go run ./internal/test/sim/simulate -trace -seed N")
	assert.Greater(t, tally["finished"], tally["runs"]*8/10, "too few runs kept a majority to say much about progress")
	if testing.Short() {
		return
	}
	for _, situation := range []string{
		"left", "excluded", "lost history", "stalled", "name taken", "joined", "restored", "join started over",
		"gave up a subrun", "recovered", "dropped damage", "dropped a replay",
		"crashed in a view change", "crashed in a transfer", "rescued",
		"client changed members", "client asked everyone", "session expired",
		"subscriber resumed", "subscriber saw a gap", "queue rotated", "left a queue",
		"fell back to unicast", "ran with no multicast", "had narrow paths",
		"removed", "switched on in a mixed group", "refused an old joiner", "delivered early",
		"passed a barrier", "client read", "client cancelled", "client repeated a key",
	} {
		assert.Positive(t, tally[situation], "no run reached: %s", situation)
	}
}

func TestSeedsOfSixtyFourMembers(t *testing.T) {
	if testing.Short() {
		t.Skip("64 members take too long under the race detector")
	}
	tally, failures := Trial{Seed: 1, Size: 64}.Sweep(4, nil)
	require.NoError(t, errors.Join(failures...))
	assert.Positive(t, tally["finished"])
}

func TestASeedReplaysExactly(t *testing.T) {
	for seed := range uint64(5) {
		var first, second bytes.Buffer
		for _, trace := range []*bytes.Buffer{&first, &second} {
			_, err := Trial{Seed: seed, Trace: trace}.Run()
			require.NoError(t, err)
		}
		require.NotZero(t, first.Len())
		require.True(t, bytes.Equal(first.Bytes(), second.Bytes()), "seed %d ran two ways", seed)
	}
}
