package main

import (
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/urgc/urgc/internal/test/lab/labtest"
)

func TestFailover(t *testing.T) {
	t.Parallel()
	_, err := bench(t, "failover", "--members", "2")
	assert.ErrorContains(t, err, "from 3 to 25")
	labtest.New(t, 1)
	out, err := bench(t, "failover", "--kills", "1", "--durable")
	require.NoError(t, err, out)
	assert.Contains(t, out, "to the next reply: median")
}
