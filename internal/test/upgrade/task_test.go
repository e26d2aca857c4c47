//go:build linux

package upgrade

import (
	"fmt"
	"os"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/urgc/urgc/internal/test/harness"
)

func TestTaskUpgradeAndGoBack(t *testing.T) {
	slow(t)
	eachRelease(t, followUpgradePage)
}

// script is the block that a process ran, for where the page says to repeat it on another host.
func script(ran []*harness.Process) string { return ran[0].Cmd.Args[2] }

func followUpgradePage(t *testing.T, old *release) {
	task := harness.NewTask(t, "upgrade.md", "abc")
	g := &group{Group: task.Group, latest: make(map[string]*harness.Process)}
	for _, host := range founders {
		for dir, r := range map[string]*release{"old": old, "new": today} {
			require.NoError(t, os.Mkdir(task.Path(host, dir), 0o700))
			require.NoError(t, os.Symlink(string(r.urgcnode(t)), task.Path(host, dir, "urgcnode")))
		}
		require.NoError(t, os.Symlink("old/urgcnode", task.Path(host, "urgcnode")))
	}
	const healthy = "./urgcnode status --http " + httpAddr
	for _, p := range task.Serve("--data-dir data") {
		g.latest[p.Name] = p
	}
	harness.AwaitView(g.members()...)
	client := g.load(old, "x", 0)
	client.awaitProgress(10)
	task.AwaitSuccess("a", healthy)

	upgrade := script(task.Run("ln -sf new/"))
	g.stop("a")
	started := task.Serve("--data-dir data")
	g.latest["a"] = started[0]
	start, wait := script(started), script(task.Run("until ./urgcnode status"))
	restart := func(host string, on *release) {
		g.stop(host)
		g.latest[host] = task.Shell(host, start)
		task.Shell(host, wait).RequireExit(0)
		running, err := os.Readlink(fmt.Sprintf("/proc/%d/exe", g.latest[host].Cmd.Process.Pid))
		require.NoError(t, err)
		require.Equal(t, string(on.urgcnode(t)), running)
		client.awaitProgress(10)
	}
	change := func(host, install string, to *release) {
		task.AwaitSuccess(host, healthy)
		task.Shell(host, install).RequireExit(0)
		restart(host, to)
	}
	change("b", upgrade, today)

	goBack := script(task.Run("ln -sf old/"))
	restart("b", old)
	change("a", goBack, old)

	for _, host := range founders {
		change(host, upgrade, today)
	}
	assert.Contains(t, task.Run("features on")[0].Stdout.String(), "voters")

	// Too late to go back, and no harm in having tried.
	task.Shell("c", goBack).RequireExit(0)
	g.stop("c")
	refused := task.Shell("c", start)
	refused.RequireExit(2)
	assert.Contains(t, refused.Stderr.String(), "run the newer release that wrote it")
	task.Shell("c", "ln -sf new/urgcnode urgcnode").RequireExit(0)
	g.latest["c"] = task.Shell("c", start)
	task.Shell("c", wait).RequireExit(0)

	confirmed := client.finish()
	for _, p := range g.members() {
		p.Until("deliver the last line", func() bool { return p.Output().Last >= confirmed[len(confirmed)-1].Order })
		require.Zero(t, p.Output().Gaps)
		client.requireDelivered(confirmed, p.Output().Runs[0])
		require.Len(t, p.Output().From("x"), len(confirmed))
	}
}
