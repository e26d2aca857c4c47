//go:build linux

package upgrade

import (
	"fmt"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/urgc/urgc/internal/test/harness"
)

// step restarts one member.
type step struct {
	name string
	on   *release
}

// itinerary upgrades a group of the old release after a false start. It never goes
// back once all three are upgraded, since new features may be on by then.
func itinerary(old *release) []step {
	return []step{
		{"a", today}, {"b", today},
		{"c", old}, // the last old member, with only new ones to return to
		{"b", old}, {"a", old},
		{"a", today}, {"b", today}, {"c", today},
		{"a", today}, // what the upgraded group has become must bear a restart too
	}
}

func TestRollingUpgradeInMemory(t *testing.T) {
	eachRelease(t, func(t *testing.T, old *release) { roll(newGroup(t, setup{}), old, false) })
}

func TestRollingUpgradeOnDisks(t *testing.T) {
	slow(t)
	eachRelease(t, func(t *testing.T, old *release) { roll(newGroup(t, setup{durable: true, flags: keepView}), old, false) })
}

// A member that is excluded meanwhile has to follow the logs of the other release.
func TestRollingUpgradeOnDisksWithExclusions(t *testing.T) {
	slow(t)
	eachRelease(t, func(t *testing.T, old *release) { roll(newGroup(t, setup{durable: true}), old, true) })
}

// roll follows the itinerary while every member and a client of each release send,
// and a watcher of each release follows the other's client.
func roll(g *group, old *release, awaitExclusion bool) {
	t := g.T
	g.found(old)
	watchers := []*harness.Process{g.watch(today, "/x"), g.watch(old, "/y")}
	senders := []sender{g.load(old, "x", 0), g.load(today, "y", 0)}
	harness.Traffic(g.members()...)
	keys := keyed{}

	for i, s := range itinerary(old) {
		t.Logf("restarting %s on %s", s.name, s.on.name)
		keys.add(g, s.name, fmt.Sprint("before step ", i))
		g.stop(s.name)
		others := g.members(s.name)
		if awaitExclusion {
			harness.AwaitView(others...)
		}
		harness.AwaitProgress(10, others...)
		g.start(s.on, s.name)
		harness.AwaitView(g.members()...)
		harness.AwaitProgress(20, g.members()...)
		keys.requireKnownTo(g, s.name)
		for j, client := range senders {
			client.awaitProgress(10)
			// A joiner's journal starts where it joined, so a watcher must keep up.
			watchers[j].AwaitLines(client.Input.Count())
		}
	}

	confirmed := [][]confirmation{senders[0].finish(), senders[1].finish()}
	history := g.Settle(g.members()...)
	require.EqualValues(t, len(history), history[len(history)-1].Order, "some order numbers were delivered nowhere")
	for j, client := range senders {
		requirePrints(watchers[j], client.requireDelivered(confirmed[j], history))
	}

	// Settle would excuse a line that a member gave up, but a clean stop gives up none.
	lines, times := make(map[string]int), make(map[string]int)
	for _, e := range history {
		if id, _, ok := harness.ParseLine(e.Data); ok {
			lines[id]++
		} else {
			times[string(e.Data)]++
		}
	}
	for _, p := range g.members() {
		require.Equal(t, p.Input.Count(), lines[p.Input.ID], "lines of %s", p.Name)
	}
	for key := range keys {
		require.Equal(t, 1, times[key], "deliveries of %q", key)
	}
	if g.durable {
		for _, p := range g.All {
			require.Zero(t, p.Output().Gaps, "gaps at %s", p.Name)
		}
	}
}
