package sim

import (
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/urgc/urgc/clag"
	"github.com/urgc/urgc/internal/wire"
)

func TestTheCheckerCatchesEachBrokenBarrier(t *testing.T) {
	if testing.Short() {
		t.Skip("each broken rule needs a build of its own")
	}
	const file = "clag/barrier.go"
	for _, m := range []mutant{
		{"count a minority", file, "rounds[(len(rounds)-1)/2]", "rounds[len(rounds)-1]"},
		{"share a poll that is under way", file, "b.wanted = b.asked + 1", "b.wanted = max(b.asked, b.answered+1)"},
		{"ask for the final log", file, "Tip: vote.Tip.Index}", "Tip: min(vote.Tip.Index, gc.Known())}"},
	} {
		t.Run(m.name, func(t *testing.T) {
			out, err := m.simulate(t, "-reads", "-count", "5000", "-until", "stale read")
			require.Error(t, err, "%s", out)
			require.Regexp(t, `FAIL: seed \d+ .*stale read: `, out)
		})
	}
}

// foundForReads returns a group that has switched its features on.
func foundForReads(t *testing.T, o Options) (script, []*Node) {
	t.Helper()
	o.Member.Features = wire.Supported
	s, nodes := found(t, o)
	for _, n := range nodes {
		s.until(5*time.Second, "the features are on", func() bool { return n.Registry().Features.Covers(wire.FeatureServices) })
	}
	s.Run(10 * ms)
	return s, nodes
}

func TestBarriersShareRoundsAndOrderNothing(t *testing.T) {
	s, n := foundForReads(t, Options{Founders: 5})
	polls, order := 0, n[0].Order()
	s.OnFrame = func(_, _ *Node, frame []byte) bool {
		assert.NotEqual(t, wire.KindData, wire.KindOf(frame))
		if wire.KindOf(frame) == wire.KindPoll {
			polls++
		}
		return true
	}
	first := n[0].Barrier()
	s.Run(s.LAN.Delay)
	var last *Barrier
	for range 100 {
		last = n[0].Barrier()
	}
	s.Run(s.LAN.Delay)
	assert.True(t, first.Passed, "after one round trip")
	assert.False(t, last.Passed, "the replies to the first poll are older than the call")
	s.Run(2 * s.LAN.Delay)
	assert.True(t, last.Passed)
	s.Run(time.Second)
	assert.Equal(t, 2, polls)
	assert.Equal(t, order, n[0].Order())
}

// Every voter of the old view replies, but most have moved on and no longer know their votes in it.
func TestABarrierInAnEndedViewDoesNotPass(t *testing.T) {
	s, n := foundForReads(t, Options{Founders: 5, Member: clag.Config{ExcludeAfter: 500 * ms}})
	s.Partition(n[0], n[1])
	s.view(5*time.Second, n[2:]...)
	n[3].Send(8)
	s.settle(time.Second, n[2:]...)
	b := n[0].Barrier()
	s.OnFrame = func(_, _ *Node, frame []byte) bool {
		return wire.KindOf(frame) == wire.KindPoll || wire.KindOf(frame) == wire.KindPollReply
	}
	s.Heal()
	s.Run(time.Second)
	assert.False(t, b.Passed)
}

// A coordinator decides an entry that nobody hears, and answers the poll. The others
// go on without that entry and stay idle, so the log never gets as long as the first goal.
func TestABarrierOutlivesAnAbandonedDecision(t *testing.T) {
	s, n := foundForReads(t, Options{Founders: 3})
	lone := n[coordinator(n[0])]
	others := without(n, lone)
	s.OnFrame = func(from, _ *Node, frame []byte) bool {
		return (from == lone) == (wire.KindOf(frame) == wire.KindPollReply)
	}
	lone.Send(8)
	s.Run(ms)
	order := others[0].Order()
	b := others[0].Barrier()
	s.Run(ms)
	require.False(t, b.Passed, "the decision may yet become final")
	lone.Crash()
	s.OnFrame = nil
	s.until(time.Second, "the barrier passes", func() bool { return b.Passed })
	assert.Equal(t, order, others[0].Order())
}

func TestABarrierOfThreeAsksOneVoterUntilThatFails(t *testing.T) {
	s, n := foundForReads(t, Options{Founders: 3})
	var asked []*Node
	s.OnFrame = func(_, to *Node, frame []byte) bool {
		if wire.KindOf(frame) == wire.KindPoll {
			asked = append(asked, to)
		}
		return true
	}
	pass := func() {
		b := n[0].Barrier()
		s.until(5*ms, "the barrier passes", func() bool { return b.Passed })
	}
	pass()
	pass()
	partner := asked[1]
	require.NotNil(t, partner)
	partner.Crash()
	pass()
	pass()
	assert.True(t, slices.Equal([]*Node{nil, partner, partner, nil, without(n[1:], partner)[0]}, asked), "%v", asked)
}
