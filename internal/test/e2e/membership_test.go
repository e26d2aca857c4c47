//go:build linux

package e2e

import (
	"syscall"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/urgc/urgc/internal/test/harness"
)

const lostMajority = `lost the majority`

func TestWaitingFounderNamesWhomItWaitsFor(t *testing.T) {
	t.Parallel()
	g := newGroup(t, "abc")
	a, b := g.Start("a"), g.Start("b")
	a.Input.Send(3)
	a.AwaitLog(`waiting.*=\[c\]`)
	assert.Empty(t, a.Stdout.String())
	g.Settle(a, b, g.Start("c"))
}

func TestGroupShrinksOneCrashAtATime(t *testing.T) {
	slow(t)
	t.Parallel()
	g := newGroup(t, "abcde")
	members := g.Found()
	harness.Traffic(members...)
	for len(members) > 2 {
		members[0].Kill()
		members = members[1:]
		harness.AwaitView(members...)
		harness.AwaitProgress(10, members...)
	}
	g.Settle(members...)
	assert.Len(t, members[0].Output().Views, 4)
}

// A busy machine stretches the pause, so the default --exclude-after is tested in virtual time.
func TestTwoSecondPauseExcludesNobody(t *testing.T) {
	t.Parallel()
	g := newGroup(t, "abc", "--exclude-after", "1m")
	members := g.Found()
	harness.Traffic(members...)

	members[2].Pause()
	harness.AwaitProgress(2*harness.PerSecond, members[:2]...)
	members[2].Signal(syscall.SIGCONT)
	harness.AwaitProgress(10, members...)

	g.Settle(members...)
	harness.RequireOneView(members...)
}

func TestLongPauseEndsInSuicideEvenInAnIdleGroup(t *testing.T) {
	t.Parallel()
	g := newGroup(t, "abc")
	members := g.Found()
	c := members[2]
	c.Pause()
	harness.AwaitView(members[:2]...)
	c.Signal(syscall.SIGCONT)
	c.RequireExit(3)
	assert.Regexp(t, `urgcnode: .*excluded`, c.Stderr.String())
	g.Settle(members[:2]...)
}

func TestLongPauseWithRejoinReportsAGapAndReturns(t *testing.T) {
	t.Parallel()
	g := newGroup(t, "abc", "--rejoin")
	members := g.Found()
	harness.Traffic(members...)
	c := members[2]
	c.Pause()
	harness.AwaitView(members[:2]...)
	c.Signal(syscall.SIGCONT)

	c.Until("report a gap", func() bool { return c.Output().Gaps > 0 })
	harness.AwaitView(members...)
	harness.AwaitProgress(10, members...)
	g.Settle(members...)
	assert.Equal(t, 1, c.Output().Gaps)
}

func TestRestartedMajorityFormsNoSecondGroup(t *testing.T) {
	slow(t)
	t.Parallel()
	g := newGroup(t, "abc")
	members := g.Found()
	a := members[0]
	a.Signal(syscall.SIGUSR2)
	a.AwaitLog(`refused to found a new group`)
	g.Settle(members...)

	members[1].Kill()
	members[2].Kill()
	b, c := g.Start("b"), g.Start("c")
	before := a.Output().Last
	for _, p := range []*harness.Process{a, b, c} {
		p.Input.Steady()
	}
	a.AwaitLog(lostMajority)
	a.Until("wait longer than any timeout", func() bool { return a.Input.Count() > harness.PastExclusion })
	require.Equal(t, before, a.Output().Last)
	require.Empty(t, b.Stdout.String())
	require.Empty(t, c.Stdout.String())

	a.Signal(syscall.SIGUSR2)
	harness.AwaitView(a, b, c)
	g.Settle(a, b, c)
}

func TestMemberRestartsAtOnceUnderItsOldName(t *testing.T) {
	t.Parallel()
	g := newGroup(t, "abc", "--listen", ":7778")
	members := g.Found()
	harness.Traffic(members...)
	members[1].Kill()
	members[1] = g.Start("b")
	harness.AwaitView(members...)
	harness.Traffic(members[1])
	harness.AwaitProgress(10, members...)
	g.Settle(members...)
	assert.Equal(t, 1, members[1].Output().Gaps)
}

func TestSecondUserOfANameIsRefused(t *testing.T) {
	t.Parallel()
	g := newGroup(t, "abc")
	members := g.Found()
	harness.Traffic(members...)
	twin := g.Launch(g.Prepare("b"), g.Host("d"))
	twin.RequireExit(2)
	assert.Regexp(t, `urgcnode: .*name`, twin.Stderr.String())
	assert.Empty(t, twin.Stdout.String())
	harness.AwaitProgress(10, members...)
	g.Settle(members...)
	harness.RequireOneView(members...)
}

func TestNewcomerJoinsUnderTraffic(t *testing.T) {
	t.Parallel()
	g := newGroup(t, "abc")
	members := g.Found()
	harness.Traffic(members...)
	d := g.Start("d")
	harness.Traffic(d)
	members = append(members, d)
	harness.AwaitProgress(10, members...)
	g.Settle(members...)

	require.Equal(t, 1, d.Output().Gaps)
	assert.Empty(t, d.Output().Runs[0])
	assert.Equal(t, []string{"a", "b", "c", "d"}, d.Output().Runs[1][0].View)
}

func TestRollingRestartLosesNoLine(t *testing.T) {
	t.Parallel()
	g := newGroup(t, "abc")
	members := g.Found()
	harness.Traffic(members...)
	for i, old := range members {
		old.Signal(syscall.SIGTERM)
		old.RequireExit(0)
		require.Empty(t, old.FailedLines())
		require.NotContains(t, old.Output().View(), old.Name)

		// The writer never notices: the next process reads on from the same pipe.
		members[i] = g.Prepare(old.Name)
		members[i].Input = old.Input
		g.Launch(members[i], g.Host(old.Name))
		harness.AwaitView(members...)
		harness.AwaitProgress(10, members...)
	}
	g.Settle(members...)
	for _, p := range members {
		assert.Empty(t, p.FailedLines())
	}
}
