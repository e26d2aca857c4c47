//go:build linux

package e2e

import (
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

const lostMajority = `lost the majority`

func TestWaitingFounderNamesWhomItWaitsFor(t *testing.T) {
	t.Parallel()
	g := newGroup(t, "abc")
	a, b := g.start("a"), g.start("b")
	a.input.send(3)
	a.awaitLog(`waiting.*=\[c\]`)
	assert.Empty(t, a.stdout.String())
	g.settle(a, b, g.start("c"))
}

func TestGroupShrinksOneCrashAtATime(t *testing.T) {
	slow(t)
	t.Parallel()
	g := newGroup(t, "abcde")
	members := g.found()
	traffic(members...)
	for len(members) > 2 {
		members[0].kill()
		members = members[1:]
		awaitView(members...)
		awaitProgress(10, members...)
	}
	g.settle(members...)
	assert.Len(t, members[0].output().views, 4)
}

func TestTwoSecondPauseExcludesNobody(t *testing.T) {
	t.Parallel()
	g := newGroup(t, "abc")
	members := g.found()
	traffic(members...)

	paused := members[2].cmd.Process
	members[2].pause()
	resumed := make(chan error, 1)
	time.AfterFunc(2*time.Second, func() { resumed <- paused.Signal(syscall.SIGCONT) })
	awaitProgress(pastExclusion, members...)
	require.NoError(t, <-resumed)

	g.settle(members...)
	requireOneView(members...)
}

func TestLongPauseEndsInSuicideEvenInAnIdleGroup(t *testing.T) {
	t.Parallel()
	g := newGroup(t, "abc")
	members := g.found()
	c := members[2]
	c.pause()
	awaitView(members[:2]...)
	c.signal(syscall.SIGCONT)
	c.requireExit(3)
	assert.Regexp(t, `urgcnode: .*excluded`, c.stderr.String())
	g.settle(members[:2]...)
}

func TestLongPauseWithRejoinReportsAGapAndReturns(t *testing.T) {
	t.Parallel()
	g := newGroup(t, "abc", "--rejoin")
	members := g.found()
	traffic(members...)
	c := members[2]
	c.pause()
	awaitView(members[:2]...)
	c.signal(syscall.SIGCONT)

	c.until("report a gap", func() bool { return c.output().gaps > 0 })
	awaitView(members...)
	awaitProgress(10, members...)
	g.settle(members...)
	assert.Equal(t, 1, c.output().gaps)
}

func TestRestartedMajorityFormsNoSecondGroup(t *testing.T) {
	slow(t)
	t.Parallel()
	g := newGroup(t, "abc")
	members := g.found()
	a := members[0]
	a.signal(syscall.SIGUSR2)
	a.awaitLog(`refused to found a new group`)
	g.settle(members...)

	members[1].kill()
	members[2].kill()
	b, c := g.start("b"), g.start("c")
	before := a.output().last
	for _, p := range []*process{a, b, c} {
		p.input.steady()
	}
	a.awaitLog(lostMajority)
	a.until("wait longer than any timeout", func() bool { return a.input.count() > pastExclusion })
	require.Equal(t, before, a.output().last)
	require.Empty(t, b.stdout.String())
	require.Empty(t, c.stdout.String())

	a.signal(syscall.SIGUSR2)
	awaitView(a, b, c)
	g.settle(a, b, c)
}

func TestMemberRestartsAtOnceUnderItsOldName(t *testing.T) {
	t.Parallel()
	g := newGroup(t, "abc", "--listen", ":7778")
	members := g.found()
	traffic(members...)
	members[1].kill()
	members[1] = g.start("b")
	awaitView(members...)
	traffic(members[1])
	awaitProgress(10, members...)
	g.settle(members...)
	assert.Equal(t, 1, members[1].output().gaps)
}

func TestSecondUserOfANameIsRefused(t *testing.T) {
	t.Parallel()
	g := newGroup(t, "abc")
	members := g.found()
	traffic(members...)
	twin := g.launch(g.prepare("b"), g.host("d"))
	twin.requireExit(2)
	assert.Regexp(t, `urgcnode: .*name`, twin.stderr.String())
	assert.Empty(t, twin.stdout.String())
	awaitProgress(10, members...)
	g.settle(members...)
	requireOneView(members...)
}

func TestNewcomerJoinsUnderTraffic(t *testing.T) {
	t.Parallel()
	g := newGroup(t, "abc")
	members := g.found()
	traffic(members...)
	d := g.start("d")
	traffic(d)
	members = append(members, d)
	awaitProgress(10, members...)
	g.settle(members...)

	require.Equal(t, 1, d.output().gaps)
	assert.Empty(t, d.output().runs[0])
	assert.Equal(t, []string{"a", "b", "c", "d"}, d.output().runs[1][0].View)
}

func TestRollingRestartLosesNoLine(t *testing.T) {
	t.Parallel()
	g := newGroup(t, "abc")
	members := g.found()
	traffic(members...)
	for i, old := range members {
		old.signal(syscall.SIGTERM)
		old.requireExit(0)
		require.Empty(t, old.failedLines())
		require.NotContains(t, old.output().view(), old.name)

		// The writer never notices: the next process reads on from the same pipe.
		members[i] = g.prepare(old.name)
		members[i].input = old.input
		g.launch(members[i], g.host(old.name))
		awaitView(members...)
		awaitProgress(10, members...)
	}
	g.settle(members...)
	for _, p := range members {
		assert.Empty(t, p.failedLines())
	}
}
