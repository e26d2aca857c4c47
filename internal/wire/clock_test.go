package wire_test

import (
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/urgc/urgc/internal/wire"
)

func TestAReadingKeepsItsBytes(t *testing.T) {
	const recorded = "\xc5\x01\xac\x02\x09\x01\x04\x07\x02\x02\x01a\x01b"
	reading := wire.Reading{Time: 300, Steady: 9, Over: []wire.TimerID{4}, Seen: 7, View: 2, Members: []string{"a", "b"}}
	assert.Equal(t, recorded, string(reading.Append(nil)))
	var decoded wire.Reading
	require.NoError(t, decoded.Decode([]byte(recorded[2:])))
	assert.Equal(t, reading, decoded)
}
