//go:build linux

package e2e

import (
	"fmt"
	"os"
	"strconv"
	"syscall"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/urgc/urgc/internal/test/harness"
)

// runDemo needs no namespace, since the demo keeps to the loopback interface.
// It checks that no process and no file is left, however the demo ended.
func runDemo(t *testing.T, meanwhile func(*os.Process, *harness.Capture), args ...string) (status int, output string) {
	t.Helper()
	var out harness.Capture
	tmp := t.TempDir()
	cmd := harness.Urgcnode(t, append([]string{"demo"}, args...)...)
	cmd.Env = append(cmd.Env, "TMPDIR="+tmp)
	cmd.Stdout, cmd.Stderr = &out, &out
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	require.NoError(t, cmd.Start())
	if meanwhile != nil {
		meanwhile(cmd.Process, &out)
	}
	_ = cmd.Wait() // The status says it all.

	require.ErrorIs(t, syscall.Kill(-cmd.Process.Pid, 0), syscall.ESRCH, "members left running")
	left, err := os.ReadDir(tmp)
	require.NoError(t, err)
	assert.Empty(t, left)
	return cmd.ProcessState.ExitCode(), out.String()
}

func TestDemoPasses(t *testing.T) {
	t.Parallel()
	for _, members := range []int{3, 5} {
		t.Run(strconv.Itoa(members), func(t *testing.T) {
			t.Parallel()
			status, output := runDemo(t, nil, "--members", strconv.Itoa(members))
			require.Zero(t, status, output)
			assert.Contains(t, output, fmt.Sprintf("OK: the %d survivors", members-1))
		})
	}
}

func TestInterruptedDemoFailsAndCleansUp(t *testing.T) {
	t.Parallel()
	status, output := runDemo(t, func(p *os.Process, out *harness.Capture) {
		harness.Await(t, "the demo to start", func() bool { return len(out.Bytes()) > 0 })
		require.NoError(t, p.Signal(syscall.SIGTERM))
	})
	assert.Equal(t, 1, status)
	assert.NotContains(t, output, "OK")
}
