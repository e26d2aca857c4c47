//go:build linux

package e2e

import (
	"os"
	"path/filepath"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/urgc/urgc/internal/test/harness"
)

func TestEveryHostIsReplacedInTurn(t *testing.T) {
	g := newDurable(t)
	g.Flags = append(g.Flags, "--http", loopback, "--exclude-after", "1s")
	members := g.atWork()
	sent := members[0].Stdout.String()
	for i, name := range []string{"a", "b", "c"} {
		g.awaitStatusOf(name, 0, `(?s)^healthy`)
		members[i].Kill()
		require.NoError(t, os.RemoveAll(g.dir(name)))
		members[i] = g.up(name)[0]
		g.awaitStatusOf(name, 0, `(?s)^healthy.*\ndisk: .* from order 1,`)
	}
	harness.KillAll(members)
	for _, name := range []string{"a", "b", "c"} {
		out, summary, status := g.log(g.dir(name), "--json")
		assert.Zero(t, status, summary)
		assert.Equal(t, sent, out[:min(len(out), len(sent))])
	}
}

func TestAFlippedBitInAnOldSegmentIsMended(t *testing.T) {
	g := newDurable(t)
	members := g.atWork()
	harness.KillAll(members[:1])
	path, _ := g.lastLog("a")
	a := g.up("a")[0] // which begins another
	g.Settle(a, members[1], members[2])
	a.Kill()
	data, err := os.ReadFile(path) // only now is it without the zeros that were written ahead
	require.NoError(t, err)
	data[len(data)/2] ^= 1
	require.NoError(t, os.WriteFile(path, data, 0o600))
	_, summary, status := g.log(g.dir("a"), "--check")
	assert.Equal(t, 1, status)
	assert.Contains(t, summary, filepath.Base(path)+", at byte")

	a = g.up("a")[0]
	g.Settle(a, members[1], members[2])
	assert.Zero(t, a.Output().Gaps)
	a.Kill()
	_, summary, status = g.log(g.dir("a"), "--check")
	assert.Zero(t, status, summary)
}

func TestIdleMembersStopWhenTheirFilesAreTakenAway(t *testing.T) {
	g := newDurable(t)
	members := g.atWork()
	members[0].Pause() // or it could make a file in the midst of the removal
	require.NoError(t, os.RemoveAll(g.dir("a")))
	members[0].Signal(syscall.SIGCONT)
	require.NoError(t, os.Rename(g.dir("b"), g.dir("moved")))
	require.NoError(t, os.Remove(filepath.Join(g.dir("c"), "lock")))
	start := time.Now()
	for _, p := range members {
		p.RequireExit(1)
		assert.Contains(t, p.Stderr.String(), "was deleted or moved while the member ran")
	}
	assert.Less(t, time.Since(start), 10*time.Second)
}
