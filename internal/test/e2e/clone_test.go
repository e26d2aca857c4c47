//go:build linux

package e2e

import (
	"fmt"
	"os"
	"slices"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/urgc/urgc/internal/test/harness"
)

// atWork starts a, b and c, and returns once each has had several lines ordered with the features on.
func (g onDisks) atWork() []*harness.Process {
	members := g.up("abc")
	harness.AwaitFeatures(members...)
	harness.Traffic(members...)
	g.Settle(members...)
	return members
}

// copyOf copies a member's directory as a snapshot of its volume would.
func (g onDisks) copyOf(p *harness.Process, to string) string {
	p.Pause()
	defer p.Signal(syscall.SIGCONT)
	require.NoError(g.T, os.CopyFS(g.dir(to), os.DirFS(g.dir(p.Name))))
	return g.dir(to)
}

func confirmOne(p *harness.Process) {
	p.Input.Send(1)
	harness.AwaitProgress(0, p)
}

func TestACopiedDirectoryStopsAndNamesTheOriginal(t *testing.T) {
	g := newDurable(t)
	members := g.atWork()
	clone := g.Prepare("c", "--data-dir", g.copyOf(members[2], "copy"))
	clone.Input.Send(1)
	g.Launch(clone, g.Host("d"))
	members[2].Input.Send(1)
	clone.RequireExit(1)
	assert.Contains(t, clone.Stderr.String(), fmt.Sprintf("on a copy of its data directory, at %v:", g.Host("c").IPv4))
	g.Settle(members...)

	// To move the member is no cloning.
	members[2].Kill()
	g.Settle(members[0], members[1], g.Launch(g.Prepare("c", "--data-dir", g.dir("c")), g.Host("d")))
}

func TestARolledBackDirectoryIsFoundOut(t *testing.T) {
	g := newDurable(t)
	members := g.atWork()
	members[1].Kill()
	older, doubt := g.copyOf(members[2], "older"), members[0].Output().Last+1
	confirmOne(members[0])
	harness.KillAll([]*harness.Process{members[0], members[2]})

	b, c := g.up("b")[0], g.Start("c", "--data-dir", older)
	confirmOne(b)
	named := fmt.Sprintf("the events from order number %d on are in doubt", doubt)
	for range 2 {
		a := g.up("a")[0]
		a.RequireExit(2)
		assert.Contains(t, a.Stderr.String(), named)
		if b.Running() {
			confirmOne(b)
			harness.KillAll([]*harness.Process{b, c})
		}
	}
	out, summary, status := g.log(g.dir("a"), "--json")
	assert.Zero(t, status, summary)
	assert.Equal(t, members[0].Stdout.String(), out)
}

func TestASupersededMajorityNeverRunsAgain(t *testing.T) {
	g := newDurable(t)
	members := g.atWork()
	harness.KillAll(members[:2])
	c := members[2]
	c.AwaitLog(lostMajority)
	c.Signal(syscall.SIGUSR2)
	harness.AwaitView(c)
	confirmOne(c)
	// Together they wait only 250 ms for news, which the simulator tests. Here they meet once
	// each has heard it from c, and c is gone.
	require.NoError(t, g.LAN.Partition(g.LAN.Hosts[:1], g.LAN.Hosts[1:2]))
	for range 2 {
		for _, p := range g.up("ab") {
			p.Input.Send(1)
		}
		for _, p := range g.All[len(g.All)-2:] {
			p.RequireExit(2)
			assert.Contains(t, p.Stderr.String(), "which an operator forced in its place")
			assert.Zero(t, p.Output().Heard[p.Input.ID])
		}
		if c.Running() {
			c.Kill()
			require.NoError(t, g.LAN.Heal())
		}
	}
}

func TestAnEmptiedFounderNeverCostsTheLongerHistory(t *testing.T) {
	t.Parallel()
	g := onDisks{newGroup(t, "abc", "--exclude-after", "1m"), t.TempDir()}
	g.Flags[slices.Index(g.Flags, "a,b,c")] = "a"
	members := g.up("abc")
	harness.AwaitView(members...)
	harness.Traffic(members...)
	g.Settle(members...)
	harness.KillAll(members)

	a := g.Start("a", "--data-dir", g.dir("empty"))
	confirmOne(a)
	b := g.up("b")[0]
	time.Sleep(4 * time.Second) // twice as long as a member waits for its own group
	c := g.up("c")[0]
	confirmOne(c)
	confirmOne(b)

	// Only to a longer history does a member give way, and even then it keeps its own.
	harness.KillAll([]*harness.Process{b, c})
	a.Input.Send(int(b.Output().Last))
	harness.AwaitProgress(0, a)
	b = g.up("b")[0]
	b.RequireExit(2)
	assert.Regexp(t, fmt.Sprintf(`a at %v:\d+ .* its history is the longer: keep this directory`, g.Host("a").IPv4), b.Stderr.String())
}
