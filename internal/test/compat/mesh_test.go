//go:build linux

package compat

import (
	"bufio"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/urgc/urgc/internal/test/lab/labtest"
)

const meshSource = "../../../cmd/meshemu"

func TestMesh(t *testing.T) {
	dir, err := os.MkdirTemp("", "mesh") //nolint:usetesting // The test's own has too long a name for a socket.
	require.NoError(t, err)
	t.Cleanup(func() { _ = os.RemoveAll(dir) })
	t.Setenv("MESHEMU_DIR", dir)
	program := filepath.Join(built(t), "meshemu")
	var lines []string
	end := func(line, when string) {
		cmd := exec.CommandContext(t.Context(), program, strings.Fields(line)...)
		require.NoError(t, cmd.Start())
		lines = append(lines, describeExit(t, cmd, when))
	}
	end("stats --no-such-flag", "with an unknown flag")
	end("stats", "with no mesh")

	up := startMesh(t, program)
	end("exec 0,0 -- no-such-command", "whose command is not found")
	// No list may be empty.
	output(t, program, "cut", "0,0", "1,0")
	output(t, program, "load", "1000")
	var stats string
	for start := time.Now(); !strings.Contains(stats, `"hops":[0`); stats = output(t, program, "stats", "--json") {
		require.Less(t, time.Since(start), time.Minute, stats)
	}
	lines = append(lines, describeBody("meshemu stats --json prints ", stats)...)
	require.NoError(t, up.Process.Signal(syscall.SIGTERM))
	lines = append(lines, describeExit(t, up, "after SIGTERM"))

	requireShown(t, lines, meshSource, exitConstant, " exits with %s\n")
	hold(t, "meshemu.txt", lines)
}

func startMesh(t *testing.T, program string) *exec.Cmd {
	var log strings.Builder
	up := exec.CommandContext(t.Context(), program, "up", "--size", "2x2")
	up.Stderr = &log
	out, err := up.StdoutPipe()
	require.NoError(t, err)
	require.NoError(t, up.Start())
	t.Cleanup(func() { _ = up.Wait() })
	if _, err := bufio.NewReader(out).ReadString('\n'); err != nil {
		_ = up.Wait()
		require.Contains(t, log.String(), "cannot emulate a mesh here")
		labtest.Skip(t, log.String())
	}
	return up
}
