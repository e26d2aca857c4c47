//go:build linux

package e2e

import (
	"os/exec"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/urgc/urgc/internal/test/harness"
)

func TestAMemberWithNoPeersJoinsAndServesBoundedReads(t *testing.T) {
	t.Parallel()
	const count = 2000
	g := newGroup(t, "a", "--history", "64KiB", "--http", loopback)
	b := g.Prepare("b", "--data-dir", t.TempDir())
	i := slices.Index(b.Cmd.Args, "--peers")
	b.Cmd.Args = slices.Delete(b.Cmd.Args, i, i+2)
	g.Launch(b, g.Host("b")).AwaitLog("waiting for a running group to join")
	a := g.Start("a", "--data-dir", t.TempDir())
	harness.AwaitView(a, b)

	want := strings.Join(numbered(count), "\n") + "\n"
	g.send(want)
	g.send("beyond the end\n")
	until := strconv.Itoa(count + 2) // after two views
	watcher := g.outside("", "watch", "--all", "--from", "1", "--until", until)
	watcher.RequireExit(0)
	assert.Equal(t, want, watcher.Stdout.String())

	curl := g.On(g.Host("a"), exec.CommandContext(t.Context(), tool(t, "curl"), "-fsS", "--noproxy", "*", loopback+"/v1/events?from=1&until="+until))
	curl.RequireExit(0)
	lines := a.AwaitLines(count + 3)
	assert.Equal(t, strings.Join(lines[:count+2], "\n")+"\n", curl.Stdout.String())
}
