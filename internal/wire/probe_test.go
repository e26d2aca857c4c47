package wire_test

import (
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/urgc/urgc/internal/wire"
)

func TestAProbePassesForAFrameOfTheFirstRelease(t *testing.T) {
	var beacon wire.Beacon
	require.NoError(t, beacon.Decode(encode(&wire.Probe{Nonce: 7, Padding: make([]byte, 1000)})))
	assert.Equal(t, wire.Beacon{Token: 7, Ask: true}, beacon)

	var locate wire.Locate
	require.NoError(t, locate.Decode(encode(&wire.Probe{Nonce: 7, Client: true, Padding: make([]byte, 1000)})))
	assert.EqualValues(t, 7, locate.Nonce)

	for _, f := range samples() {
		_, probe := f.(*wire.Probe)
		assert.Equal(t, probe, new(wire.Probe).Decode(encode(f)) == nil, "%T", f)
	}
}

func TestProbeEcho(t *testing.T) {
	assert.EqualValues(t, 7, wire.ProbeEcho(encode(&wire.Beacon{Token: 1, Echo: 7})))
	assert.EqualValues(t, 7, wire.ProbeEcho(encode(&wire.Roster{Nonce: 7})))
	assert.Zero(t, wire.ProbeEcho(encode(&wire.Locate{Nonce: 7})))
	assert.Zero(t, wire.ProbeEcho([]byte{byte(wire.KindBeacon)}))
}
