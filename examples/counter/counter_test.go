package main

import (
	"bytes"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/urgc/urgc/uic"
)

func add(c *counter, amount string) (answer string) {
	c.Apply(uic.Indication{Kind: uic.KindMessage, Data: []byte(amount)}, func(_ uic.Order, data []byte) { answer += string(data) })
	return answer
}

func TestBadRequestIsAnsweredAndChangesNothing(t *testing.T) {
	var c counter
	assert.Equal(t, "-4", add(&c, "-4"))
	for _, bad := range []string{"", "four", "1.5", "9223372036854775808"} {
		assert.Contains(t, add(&c, bad), "error", "%q", bad)
	}
	assert.Equal(t, "-4", add(&c, "0"))
}

func TestSnapshotReplacesTheTotal(t *testing.T) {
	var from, to counter
	add(&from, "-9223372036854775808")
	add(&from, "-2")
	add(&to, "7")
	var snapshot bytes.Buffer
	require.NoError(t, from.Snapshot(&snapshot))
	require.NoError(t, to.Restore(&snapshot))
	assert.Equal(t, "-9223372036854775810", add(&to, "0"))
}
