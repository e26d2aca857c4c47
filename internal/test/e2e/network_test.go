//go:build linux

package e2e

import (
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestMinorityDeliversNothingNewUntilThePartitionHeals(t *testing.T) {
	t.Parallel()
	g := newGroup(t, "abcde")
	members := append(g.startEach("abc"), g.start("d", "--rejoin"), g.start("e"))
	majority, d, e := members[:3], members[3], members[4]
	traffic(members...)

	require.NoError(t, g.lan.Partition(g.lan.Hosts[:3], g.lan.Hosts[3:]))
	before := make(map[string]int)
	for _, p := range members {
		before[p.input.id] = p.input.count()
	}
	awaitView(majority...)
	awaitProgress(10, majority...)
	for _, p := range members[3:] {
		p.awaitLog(lostMajority)
		requireOneView(p)
		for id, last := range p.output().heard {
			require.LessOrEqual(t, last, before[id], "lines of %s at %s", id, p.name)
		}
	}

	require.NoError(t, g.lan.Heal())
	e.requireExit(3)
	awaitView(members[:4]...)
	awaitProgress(10, members[:4]...)
	d.awaitLog(failedRange.String())
	g.settle(members[:4]...)
	assert.Equal(t, 1, d.output().gaps)
	assert.NotEmpty(t, e.failedLines())
}

func TestLossyMemberKeepsItsPlace(t *testing.T) {
	slow(t)
	t.Parallel()
	g := newGroup(t, "abcde")
	members := g.found()
	require.NoError(t, g.host("c").SetLoss(0.3))
	traffic(members...)
	awaitProgress(2*pastExclusion, members...)
	g.settle(members...)
	requireOneView(members...)
	assert.Greater(t, g.drops().Lost, uint64(100))
}

func TestOneWayBlockIsBridgedByAnotherMember(t *testing.T) {
	t.Parallel()
	g := newGroup(t, "abc")
	members := g.found()
	require.NoError(t, g.lan.Block(g.host("a"), g.host("b")))
	traffic(members...)
	awaitProgress(pastExclusion, members...)
	g.settle(members...)
	requireOneView(members...)
	assert.NotZero(t, g.drops().Blocked)
}

func TestDeafMemberDoesNotHoldUpTheRest(t *testing.T) {
	slow(t)
	t.Parallel()
	g := newGroup(t, "abc", "--rejoin", "--history", "1MiB")
	members := g.found()
	hearing, deaf := members[:2], members[2]
	traffic(deaf)
	for _, p := range hearing {
		require.NoError(t, g.lan.Block(g.host(p.name), g.host(deaf.name)))
		p.input.write(maxLines, 3000, pace) // Several times what the history holds.
	}
	awaitProgress(pastExclusion, hearing...)
	deaf.awaitLog(lostMajority)

	require.NoError(t, g.lan.Heal())
	deaf.until("report a gap", func() bool { return deaf.output().gaps > 0 })
	awaitProgress(10, members...)
	g.settle(members...)
	assert.Zero(t, hearing[0].output().gaps+hearing[1].output().gaps)
}
