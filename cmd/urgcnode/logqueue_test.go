package main

import (
	"bufio"
	"fmt"
	"io"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestAnUnreadLogKeepsItsLastLinesAndCountsTheRest(t *testing.T) {
	r, w := io.Pipe()
	q := &logQueue{out: w}
	_, _ = io.WriteString(q, "first\n")
	// Once a byte is read, this line has left the queue, and the rest of it blocks.
	_, err := r.Read(make([]byte, 1))
	require.NoError(t, err)
	for i := range maxQueuedLines + 7 {
		_, _ = fmt.Fprintln(q, i)
	}

	lines := bufio.NewScanner(r)
	next := func() string { require.True(t, lines.Scan()); return lines.Text() }
	assert.Equal(t, "irst", next())
	assert.Regexp(t, `log lines were dropped" lines=7$`, next())
	for i := range maxQueuedLines {
		require.Equal(t, fmt.Sprint(i+7), next())
	}
}
