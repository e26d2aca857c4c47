//go:build linux

package e2e

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/urgc/urgc/internal/test/harness"
)

func (g *group) groupKey() string { return g.Flags[slices.Index(g.Flags, "--key-file")+1] }

// locked runs a shell script under the lock x.
func (g *group) locked(input, script string, flags ...string) *harness.Process {
	g.T.Helper()
	return g.outside(input, slices.Concat([]string{"lock", "x", "--timeout", "45s"}, flags, []string{"--", "sh", "-c", script})...)
}

func numberIn(t *testing.T, line string) int {
	t.Helper()
	n, err := strconv.Atoi(strings.TrimSpace(line))
	require.NoError(t, err)
	return n
}

// running is false for a zombie too, since a container may have nobody to wait for orphans.
func running(pid int) bool {
	stat, err := os.ReadFile(fmt.Sprintf("/proc/%d/stat", pid))
	return err == nil && !strings.Contains(string(stat), ") Z ")
}

func TestLockRunsCommandsInTurn(t *testing.T) {
	t.Parallel()
	// Without a disk, a new group grants no lock for 10 s.
	g := newGroup(t, "a", "--http", "127.0.0.1:8080", "--data-dir", filepath.Join(t.TempDir(), "a"))
	g.Found()
	assert.Equal(t, "input", g.locked("input", "cat; exit 7").Result(7))
	g.locked("", "kill -PIPE $$").RequireExit(128 + int(syscall.SIGPIPE))
	g.outside("", "lock", "x", "--", "/no/such/program").RequireExit(127)
	g.outside("", "lock", "x", "true").RequireExit(2)
	assert.False(t, running(numberIn(t, g.locked("", "sleep 100 & echo $!").Result(0))), "what it leaves behind has no lock")

	first := g.locked("", `trap 'exit 9' TERM; echo $FENCING_TOKEN; sleep 100 & wait`, "--value", "the first")
	token := numberIn(t, first.AwaitLines(1)[0])
	g.locked("", "true", "--no-wait").RequireExit(1)
	g.locked("", "true", "--wait", "100ms").RequireExit(1)
	var waiters []*harness.Process
	for i := range 3 {
		waiters = append(waiters, g.locked("", "echo $FENCING_TOKEN"))
		g.awaitStatus(0, fmt.Sprintf(`x +client +%d +%d +the first`, token, i+1))
	}
	waiters[1].Signal(syscall.SIGINT)
	assert.Empty(t, waiters[1].Result(1))
	first.Signal(syscall.SIGTERM)
	first.RequireExit(9)
	assert.Equal(t, token+1, numberIn(t, waiters[0].Result(0)))
	assert.Equal(t, token+2, numberIn(t, waiters[2].Result(0)))
}

func TestLockSaysWhyANewGroupWaits(t *testing.T) {
	t.Parallel()
	g := newGroup(t, "a")
	g.Found()
	g.locked("", "true", "--session-timeout", "1m").AwaitLog("waiting for the lock.*has just been founded")
}

func TestACommandIsGoneBeforeTheNextHasTheLock(t *testing.T) {
	slow(t)
	for name, c := range map[string]struct {
		strike func(g *group, holder *harness.Process)
		after  func(holder *harness.Process)
	}{
		"killed": {func(_ *group, p *harness.Process) { p.Signal(syscall.SIGKILL) }, func(*harness.Process) {}},
		"stopped": {func(_ *group, p *harness.Process) { p.Pause() }, func(p *harness.Process) {
			p.Signal(syscall.SIGCONT)
			p.RequireExit(1)
			p.AwaitLog("may be lost")
		}},
		"cut off": {func(g *group, _ *harness.Process) { require.NoError(g.T, g.LAN.Block(g.Host("b"), g.Host("a"))) }, func(p *harness.Process) {
			assert.Contains(p.T, p.Result(1), "asked")
			p.AwaitLog("may be lost")
		}},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			g := newGroup(t, "a", "--data-dir", filepath.Join(t.TempDir(), "a"))
			g.Found()
			// The grandchild shrugs SIGTERM off.
			holder := g.locked("", `sh -c 'trap "echo asked" TERM; echo $$; while :; do sleep 0.1; done' & trap "" TERM; wait`, "--session-timeout", "4s")
			pid := numberIn(t, holder.AwaitLines(1)[0])
			next := g.On(g.Host("a"), harness.Urgcnode(t, "lock", "x", "--timeout", "45s", "--key-file", g.groupKey(), "--",
				"sh", "-c", fmt.Sprintf(`! grep -qs '^State:.[^Z]' /proc/%d/status`, pid)))
			next.Until("wait", func() bool { return strings.Contains(next.Stdout.String(), "waiting for the lock") })
			c.strike(g, holder)
			next.RequireExit(0)
			c.after(holder)
		})
	}
}

func TestProposeAndDecisions(t *testing.T) {
	t.Parallel()
	g := newGroup(t, "a", "--http", "127.0.0.1:8080", "--data-dir", filepath.Join(t.TempDir(), "a"))
	member := g.Found()[0]
	propose := func(value string) string {
		return g.outside("", "propose", "../a b?", value, "--timeout", "45s").Result(0)
	}
	operate := func(status int, args ...string) string {
		return g.On(g.Host("a"), harness.Urgcnode(t, append(args, "--http", "127.0.0.1:8080")...)).Result(status)
	}
	assert.Equal(t, "red\n", propose("red"))
	member.Kill()
	g.Start("a")
	assert.Equal(t, "red\n", propose("green"))
	assert.Regexp(t, `\n\.\./a b\? +client +1 +3\n`, operate(0, "decisions"))
	assert.Equal(t, "deleted ../a b?\n", operate(0, "decisions", "delete", "../a b?"))
	assert.Contains(t, operate(1, "decisions", "delete", "../a b?"), "nothing is decided")
	assert.Equal(t, "green\n", propose("green"))
}
