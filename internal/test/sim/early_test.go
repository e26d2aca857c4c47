package sim

import (
	"errors"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/urgc/urgc/clag"
	"github.com/urgc/urgc/internal/test/check"
	"github.com/urgc/urgc/internal/wire"
)

func inMemory(founders int) Options { return Options{Seed: 1, Founders: founders} }

// earlyGroup is a group in which every member has opted in, and the feature is on.
func earlyGroup(t *testing.T, o Options) (script, []*Node) {
	t.Helper()
	o.Member.Features, o.Member.Early = wire.Supported, true
	s, n := found(t, o)
	s.Run(time.Second)
	s.say(n...)
	return s, n
}

func inEachMode(t *testing.T, founders int, test func(*testing.T, Options)) {
	t.Run("memory", func(t *testing.T) { test(t, inMemory(founders)) })
	t.Run("durable", func(t *testing.T) { test(t, onDisks(founders)) })
}

func (n *Node) die() {
	if n.Disk != nil {
		n.PowerCut()
	} else {
		n.Crash()
	}
}

// whisper has one member deliver an early message that no other has heard of.
func (s script) whisper(sender, witness *Node, size int) {
	s.t.Helper()
	for _, n := range without(s.Live(), witness) {
		s.Block(sender, n)
	}
	before := witness.Ahead()
	witness.Mute = true
	require.True(s.t, sender.SendEarly(size))
	s.until(20*ms, "the witness delivers", func() bool { return witness.Ahead() > before })
	require.Equal(s.t, 1, witness.Owed())
}

// onlyTestifies lets nothing of a member be heard but what it has to say of others' chunks.
func (s script) onlyTestifies(witness *Node) {
	witness.Mute = false
	s.OnFrame = func(from, _ *Node, frame []byte) bool {
		return from != witness || wire.KindOf(frame) == wire.KindWitness || wire.KindOf(frame) == wire.KindData
	}
}

// requireOrdered waits until the members have the one message of a sender that is gone.
func (s script) requireOrdered(sender *Node, nodes ...*Node) {
	s.t.Helper()
	s.view(10*time.Second, nodes...)
	s.settle(time.Second, nodes...)
	require.Zero(s.t, nodes[0].History().Unordered(sender.process()))
	for _, n := range nodes {
		require.True(s.t, n.Alive() && !n.early.misled, "%v", n)
	}
}

func TestEarlySeeds(t *testing.T) {
	count := uint64(60)
	if testing.Short() {
		count = 10
	}
	tally, failures := Trial{Seed: 1, Early: true, Durable: true}.Sweep(count, nil)
	require.NoError(t, errors.Join(failures...), "replay with: go run ./internal/test/sim/simulate -early -durable -trace -seed N")
	assert.Positive(t, tally["delivered early"])
}

func TestAnEarlyMessageTakesOneHopAndNoSync(t *testing.T) {
	inEachMode(t, 5, func(t *testing.T, o Options) {
		o.SyncTakes, o.Ordered = 10*ms, []Host{4}
		s, n := earlyGroup(t, o)
		s.Run(time.Second)
		// More than the short chunks that may otherwise be in flight, and less than a window.
		for i := 1; i <= 8; i++ {
			require.True(t, n[0].SendEarly(3000))
			s.Run(s.LAN.Delay)
			for _, reader := range n[:4] {
				require.Equal(t, i, reader.Ahead(), "at %v", reader)
			}
		}
		s.settle(time.Second, n...)
		assert.Zero(t, n[4].Ahead())
	})
}

func TestASenderThatRestartsWithoutItsTailWaitsForIt(t *testing.T) {
	o := onDisks(3)
	o.SyncTakes = 20 * ms
	s, n := earlyGroup(t, o)
	s.Run(time.Second)
	n[2].PowerCut()
	s.whisper(n[0], n[1], 3000)
	n[0].PowerCut()
	n[1].Mute = false
	s.Run(2 * time.Second)
	require.Equal(t, 1, n[1].Owed())
	back := s.Start(0)
	s.Start(2)
	// The others decide for a while, and the witness does not.
	s.OnFrame = func(from, _ *Node, frame []byte) bool { return from != n[1] || wire.KindOf(frame) == wire.KindWitness }
	s.Run(time.Second)
	require.True(t, back.Entity.HasMajority())
	s.OnFrame = nil
	s.resume(s.Live()...)
	s.requireOrdered(n[0], s.Live()...)
}

func TestOneWitnessGetsADeadSendersMessageOrdered(t *testing.T) {
	for name, size := range map[string]int{"one chunk": 10, "many chunks": 20_000} {
		t.Run(name, func(t *testing.T) {
			inEachMode(t, 5, func(t *testing.T, o Options) {
				s, n := earlyGroup(t, o)
				before := n[2].Ahead()
				s.whisper(n[0], n[1], size)
				n[0].die()
				// The witness has no part in the subruns, so the others must order it.
				s.onlyTestifies(n[1])
				s.until(time.Second, "the others order it", func() bool { return n[2].History().Unordered(n[0].process()) == 0 })
				s.OnFrame = nil
				s.requireOrdered(n[0], n[1:]...)
				assert.Equal(t, before, n[2].Ahead(), "nobody else takes the risk")
			})
		})
	}
}

func TestASlowReaderCostsNoWitnessItsPlace(t *testing.T) {
	o := inMemory(5)
	o.Member.HistoryBytes = 256 << 10
	s, n := earlyGroup(t, o)
	n[4].Stall(time.Minute)
	for range 200 {
		n[2].Send(1000)
	}
	s.Run(2 * time.Second)
	require.Positive(t, n[2].History().Unordered(n[2].process()), "the group is held back")
	s.whisper(n[0], n[1], 10)
	n[0].Crash()
	n[1].Mute = false
	s.view(10*time.Second, n[1:]...)
	n[4].Stall(0)
	s.requireOrdered(n[0], n[1:]...)
}

// mislead has a member stay in the view while its message's sender is removed.
func (s script) mislead(sender, witness *Node) {
	s.t.Helper()
	s.whisper(sender, witness, 10)
	sender.die()
	witness.Mute = false
	s.OnFrame = func(from, _ *Node, frame []byte) bool {
		kind := wire.KindOf(frame)
		return from != witness || kind != wire.KindDecision && kind != wire.KindWitness && kind != wire.KindData
	}
	// Its own decisions would stay in its vote, and so it is kept from making any.
	witness.Pause(time.Second)
}

func TestAWitnessThatCannotHaveItOrderedCommitsSuicide(t *testing.T) {
	o := inMemory(5)
	s, n := earlyGroup(t, o)
	s.mislead(n[0], n[1])
	s.ends(10*time.Second, n[1], clag.ErrUnordered)
	assert.ErrorIs(t, n[1].Entity.Err(), clag.ErrSuicide)
	assert.ErrorContains(t, n[1].Entity.Err(), "the last 1 from m00")
	s.view(10*time.Second, n[2:]...)
	assert.Equal(t, 1, n[2].History().Unordered(n[0].process()))
}

func TestAWitnessMayBeAloneIfItCrashes(t *testing.T) {
	s, n := earlyGroup(t, inMemory(5))
	s.whisper(n[0], n[1], 10)
	n[0].Crash()
	n[1].Crash()
	s.view(10*time.Second, n[2:]...)
	assert.Equal(t, 1, n[2].History().Unordered(n[0].process()), "the agreement is not uniform")
}

func TestASenderThatIsAboutToBeExcludedIsNotBelieved(t *testing.T) {
	s, n := earlyGroup(t, inMemory(5))
	n[0].Pause(2900 * ms)
	require.True(t, n[0].SendEarly(10))
	s.Run(2901 * ms)
	s.settle(time.Second, n...)
	for _, reader := range n[1:] {
		assert.Zero(t, reader.Ahead())
	}
}

func TestALostTailIsNotReadOnceItsSenderIsBack(t *testing.T) {
	o := onDisks(5)
	o.SyncTakes = 20 * ms
	s, n := earlyGroup(t, o)
	s.Run(time.Second)
	require.True(t, n[0].Send(10)) // which keeps its disk busy
	s.Run(ms)
	// Its chunk arrives at once, and its vouch only after the empty chunk of the next run.
	var vouch []byte
	s.OnFrame = func(from, _ *Node, frame []byte) bool {
		if from == n[0] && wire.KindOf(frame) == wire.KindVouch {
			vouch = frame
		}
		return from != n[0] || wire.KindOf(frame) == wire.KindData
	}
	require.True(t, n[0].SendEarly(10))
	s.Run(ms)
	n[0].PowerCut()
	back, closed := s.Start(0), false
	s.OnFrame = func(from, _ *Node, frame []byte) bool {
		var data wire.Data
		closed = closed || from == back && data.Decode(frame) == nil && len(data.Payload) == 0
		return from != back || wire.KindOf(frame) == wire.KindData || !closed && wire.KindOf(frame) != wire.KindVouch
	}
	s.until(5*time.Second, "it ends its stream", func() bool { return closed })
	s.Run(ms)
	require.NotNil(t, vouch)
	require.Zero(t, n[1].Ahead())
	n[1].Entity.Receive(s.Now(), n[0].ID, n[1].Entity.Group(), vouch)
	n[1].Pause(0)
	s.Run(ms)
	assert.Zero(t, n[1].Ahead())
	s.OnFrame = nil
	s.resume(s.Live()...)
}

// The entry that removes a member outlives a power cut, and that member then answers as if nothing had happened.
func TestASenderThatAPendingEntryRemovesIsNotBelieved(t *testing.T) {
	o := onDisks(5)
	o.Member.MinVoters = 1
	s, n := earlyGroup(t, o)
	n[0].Mute, n[0].Deaf = true, true
	require.True(t, n[0].SendEarly(10))
	removing, decider := false, Host(0)
	s.OnFrame = func(from, _ *Node, frame []byte) bool {
		var d wire.Decision
		if !removing && d.Decode(frame) == nil && d.Entry.Change.Remove != 0 {
			removing, decider = true, from.Host
		}
		return !removing
	}
	s.until(10*time.Second, "the entry is decided", func() bool { return removing })
	s.Run(10 * ms)
	var back []*Node
	for _, other := range n[1:] {
		other.PowerCut()
		back = append(back, s.Start(other.Host))
	}
	s.OnFrame, n[0].Mute = nil, false
	// With one member away, no majority can overlook the coordinator's entry.
	away := back[slices.IndexFunc(back, func(b *Node) bool { return b.Host != decider })]
	away.Pause(2 * time.Second)
	s.resume(back...)
	require.Equal(t, 1, back[0].History().Unordered(n[0].process()))
	for _, reader := range back {
		assert.False(t, reader.early.misled, "%v", reader)
	}
}

func TestAForcedGroupKeepsWhatItsSurvivorHasDelivered(t *testing.T) {
	inEachMode(t, 5, func(t *testing.T, o Options) {
		s, n := earlyGroup(t, o)
		for _, other := range n[2:] {
			other.die()
		}
		s.whisper(n[0], n[1], 10)
		n[0].die()
		s.Run(2 * time.Second)
		require.NoError(t, n[1].Force())
		s.requireOrdered(n[0], n[1])
	})
}

func TestAMemberThatReturnsGetsNothingTwice(t *testing.T) {
	o := onDisks(5)
	o.Member.MinVoters = 1
	s, n := earlyGroup(t, o)
	n[1].Mute = true
	require.True(t, n[0].SendEarly(10))
	s.until(20*ms, "it delivers", func() bool { return n[1].Owed() == 1 })
	n[1].Deaf = true
	first := n[1].Entity
	s.view(10*time.Second, without(n, n[1])...)
	// It learns of its exclusion, and of nothing before that.
	s.OnFrame = func(_, to *Node, frame []byte) bool { return to != n[1] || wire.KindOf(frame) != wire.KindLog }
	n[1].Mute, n[1].Deaf = false, false
	s.until(10*time.Second, "the next incarnation", func() bool { return n[1].Entity != first })
	require.Equal(t, 1, n[1].Owed())
	s.OnFrame = nil
	s.resume(n...)
}

// earlyTraffic never lets the log catch up by itself: each message arrives before the last is ordered.
func (s script) earlyTraffic(senders ...*Node) (stop func()) {
	stopped := false
	var next func()
	next = func() {
		if !stopped {
			senders[s.Rand.IntN(len(senders))].SendEarly(500)
			s.After(s.LAN.Delay/2, next)
		}
	}
	next()
	return func() { stopped = true }
}

func TestADonorLetsTheLogCatchUp(t *testing.T) {
	o := inMemory(5)
	o.Member.HasState = true
	s, n := earlyGroup(t, o)
	joiner, stop := s.Start(5), func() {}
	s.OnFrame = func(from, _ *Node, frame []byte) bool {
		if from == joiner && wire.KindOf(frame) == wire.KindBase || from == joiner && wire.KindOf(frame) == wire.KindHello {
			s.OnFrame, stop = nil, s.earlyTraffic(n...)
		}
		return true
	}
	s.view(time.Second, append(n, joiner)...)
	require.True(t, joiner.Restored())
	before := make([]int, len(n))
	for i := range n {
		before[i] = n[i].Ahead()
	}
	s.Run(5 * ms)
	for i := range n {
		assert.Greater(t, n[i].Ahead(), before[i], "early delivery goes on")
	}
	stop()
	s.settle(time.Second, s.Live()...)
}

func TestTheDiskGetsItsSnapshotsUnderEarlyTraffic(t *testing.T) {
	o := onDisks(3)
	o.Member.HasState, o.Retain, o.SegmentSize = true, 1<<20, 256<<10
	s, n := earlyGroup(t, o)
	stop, sent := s.earlyTraffic(n...), n[0].Order()
	s.Run(200 * ms)
	require.Greater(t, n[0].Entity.DiskCondition().FirstEvent, wire.Order(sent+1000), "the log is trimmed up to a recent snapshot")
	assert.Greater(t, n[0].Ahead(), int(n[0].Order()-sent)/2)
	stop()
	n[0].PowerCut()
	back := s.Start(0)
	s.resume(back, n[1], n[2])
	assert.True(t, back.Restored())
}

func TestTheHistoryBoundsHowFarAheadAReaderIs(t *testing.T) {
	const size, count = 1000, 30
	ahead := func(history int) int {
		o := inMemory(3)
		o.Member.HistoryBytes = history
		s, n := earlyGroup(t, o)
		s.OnFrame = func(_, _ *Node, frame []byte) bool { return wire.KindOf(frame) == wire.KindData }
		for range count {
			require.True(t, n[0].SendEarly(size))
		}
		s.Run(100 * ms)
		owed := n[1].Owed()
		s.OnFrame = nil
		s.settle(10*time.Second, n...)
		return owed
	}
	assert.Equal(t, count, ahead(64<<20))
	assert.InDelta(t, 128<<10/16/size-1, ahead(128<<10), 1)
}

func TestEarlyMessagesOvertakeOnlyOrderedOnes(t *testing.T) {
	s, n := earlyGroup(t, inMemory(5))
	var placed []bool
	s.OnDeliver = func(at *Node, d *check.Delivery) {
		if at == n[1] {
			placed = append(placed, d.Early)
		}
	}
	sent := []bool{false, true, false, false, true, true}
	for i, early := range sent {
		require.True(t, early && n[0].SendEarly(700*i) || n[0].Send(900*i))
	}
	s.Run(s.LAN.Delay)
	assert.Equal(t, 3, n[1].Owed())
	assert.Empty(t, placed)
	s.settle(time.Second, n...)
	assert.True(t, slices.Equal(sent, placed), "in the log they keep their order")
}

// Each variant must fail a written case, and for the guarantee that it breaks.
func TestTheCheckerCatchesBrokenEarlyDelivery(t *testing.T) {
	if testing.Short() {
		t.Skip("each broken rule needs a build of its own")
	}
	for want, m := range map[string]mutant{
		"early agreement": {"no suicide", "clag/early_debts.go", "n != 0 && !gap {", "n != 0 && !gap && n < 0 {"},
		"early snapshot":  {"a snapshot at any time", "clag/early_debts.go", "return d.count == 0", "return true"},
		"early once":      {"debts end with the incarnation", "internal/replica/early.go", "if start.State != nil {", "if true {"},
	} {
		t.Run(m.name, func(t *testing.T) {
			out, err := m.goWith(t, "test", "-vet=off", "-run", "CommitsSuicide$|UnderEarlyTraffic$|GetsNothingTwice$", ".")
			require.Error(t, err, "%s", out)
			require.Contains(t, out, want+": ")
		})
	}
}
