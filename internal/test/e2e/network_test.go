//go:build linux

package e2e

import (
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/urgc/urgc/internal/test/harness"
)

func TestMinorityDeliversNothingNewUntilThePartitionHeals(t *testing.T) {
	t.Parallel()
	g := newGroup(t, "abcde")
	members := append(g.StartEach("abc"), g.Start("d", "--rejoin"), g.Start("e"))
	majority, d, e := members[:3], members[3], members[4]
	harness.Traffic(members...)

	require.NoError(t, g.LAN.Partition(g.LAN.Hosts[:3], g.LAN.Hosts[3:]))
	before := make(map[string]int)
	for _, p := range members {
		before[p.Input.ID] = p.Input.Count()
	}
	harness.AwaitView(majority...)
	harness.AwaitProgress(10, majority...)
	for _, p := range members[3:] {
		p.AwaitLog(lostMajority)
		harness.RequireOneView(p)
		for id, last := range p.Output().Heard {
			require.LessOrEqual(t, last, before[id], "lines of %s at %s", id, p.Name)
		}
	}

	require.NoError(t, g.LAN.Heal())
	e.RequireExit(3)
	harness.AwaitView(members[:4]...)
	harness.AwaitProgress(10, members[:4]...)
	d.AwaitLog(harness.FailedRange.String())
	g.Settle(members[:4]...)
	assert.Equal(t, 1, d.Output().Gaps)
	assert.NotEmpty(t, e.FailedLines())
}

func TestLossyMemberKeepsItsPlace(t *testing.T) {
	slow(t)
	t.Parallel()
	g := newGroup(t, "abcde")
	members := g.Found()
	require.NoError(t, g.Host("c").SetLoss(0.3))
	harness.Traffic(members...)
	harness.AwaitProgress(2*harness.PastExclusion, members...)
	g.Settle(members...)
	harness.RequireOneView(members...)
	assert.Greater(t, g.Drops().Lost, uint64(100))
}

func TestOneWayBlockIsBridgedByAnotherMember(t *testing.T) {
	t.Parallel()
	g := newGroup(t, "abc")
	members := g.Found()
	require.NoError(t, g.LAN.Block(g.Host("a"), g.Host("b")))
	harness.Traffic(members...)
	harness.AwaitProgress(harness.PastExclusion, members...)
	g.Settle(members...)
	harness.RequireOneView(members...)
	assert.NotZero(t, g.Drops().Blocked)
}

func TestDeafMemberDoesNotHoldUpTheRest(t *testing.T) {
	slow(t)
	t.Parallel()
	g := newGroup(t, "abc", "--rejoin", "--history", "1MiB")
	members := g.Found()
	hearing, deaf := members[:2], members[2]
	harness.Traffic(deaf)
	for _, p := range hearing {
		require.NoError(t, g.LAN.Block(g.Host(p.Name), g.Host(deaf.Name)))
		p.Input.Write(harness.MaxLines, 3000, harness.Pace) // Several times what the history holds.
	}
	harness.AwaitProgress(harness.PastExclusion, hearing...)
	deaf.AwaitLog(lostMajority)

	require.NoError(t, g.LAN.Heal())
	deaf.Until("report a gap", func() bool { return deaf.Output().Gaps > 0 })
	harness.AwaitProgress(10, members...)
	g.Settle(members...)
	assert.Zero(t, hearing[0].Output().Gaps+hearing[1].Output().Gaps)
}
