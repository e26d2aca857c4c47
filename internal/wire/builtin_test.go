package wire_test

import (
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/urgc/urgc/internal/wire"
)

func TestTheMachinesAreInACheckpointOnlyWithTheirFeature(t *testing.T) {
	for features, want := range map[wire.Features][]byte{wire.FeatureMembers: nil, wire.FeatureServices: []byte("state")} {
		cp := wire.Checkpoint{Point: samplePoint(), Partials: [][]byte{{}, {}}, Registry: wire.Registry{Features: features}, Builtin: []byte("state")}
		var got wire.Checkpoint
		require.NoError(t, got.Decode(cp.Append(nil)))
		assert.Equal(t, want, got.Builtin)
	}
}
