package sim

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/urgc/urgc/internal/wal"
	"github.com/urgc/urgc/internal/wire"
)

// stall keeps the disks from finishing any write, until their members restart.
func stall(nodes ...*Node) {
	for _, n := range nodes {
		n.Disk.StallUntil = wire.Never
	}
}

// lose cuts the power, so that nothing remains of the writes that are under way.
func lose(nodes ...*Node) {
	for _, n := range nodes {
		n.jobs = [wal.Lanes]*wal.Job{}
		n.PowerCut()
		n.Disk.StallUntil = 0
	}
}

// syncsInARow sends a message, and counts the rounds in which every disk finishes one
// write, until all have delivered it.
func (s script) syncsInARow(sender *Node, all []*Node) (rounds int) {
	s.t.Helper()
	stall(all...)
	goal := sender.Order() + 1
	require.True(s.t, sender.Send(100))
	for s.Run(ms); slices.ContainsFunc(all, func(n *Node) bool { return n.Order() < goal }); s.Run(ms) {
		require.Less(s.t, rounds, 10)
		rounds++
		for _, n := range all {
			if job := n.jobs[wal.LaneWrite]; job != nil {
				n.Disk.StallUntil = 0
				n.endJob(wal.LaneWrite, job)
			}
		}
		stall(all...)
	}
	return rounds
}

func TestAnIdleMessageWaitsForTwoSyncs(t *testing.T) {
	for _, size := range []int{1, 2, 3, 5, 7} {
		t.Run(fmt.Sprint(size), func(t *testing.T) {
			s, n := sealedGroup(t, size)
			s.Run(2 * time.Second)
			// Each sends twice, and so both as the coordinator and not. Nothing of one
			// message may be left for the disk to do before the next.
			for _, sender := range n {
				for range 2 {
					assert.Equal(t, min(size, 2), s.syncsInARow(sender, n), sender)
				}
			}
		})
	}
}

func TestBesideTheFirstReleaseNothingLeavesBeforeItIsSaved(t *testing.T) {
	s, n := sealedGroup(t, 3, func(o *Options) { o.First = map[Host]bool{2: true} })
	s.OnFrame = func(_, _ *Node, frame []byte) bool {
		var d wire.Decision
		assert.False(t, d.Decode(frame) == nil && d.Unsaved)
		return true
	}
	assert.Greater(t, s.syncsInARow(n[0], n), 2)
}

// turnOf has a member send until it coordinates, which a lone sender comes to.
func (s script) turnOf(n *Node) {
	s.t.Helper()
	for range 3 {
		require.True(s.t, n.Send(8))
		s.Run(5 * ms)
	}
	require.Equal(s.t, n.Entity.View().Rank(n.ID), coordinator(n))
}

// If b counted the decision as a's vote, it would deliver what a and c then leave out.
func TestADecisionThatIsNotSavedIsNoVote(t *testing.T) {
	s, n := sealedGroup(t, 3)
	a, b, c := n[0], n[1], n[2]
	s.turnOf(a)
	s.Partition(c)
	stall(a)
	order := b.Order()
	require.True(t, a.Send(8))
	s.Run(50 * ms)
	assert.Equal(t, order, b.Order())
	assert.Equal(t, order, a.Order())
	lose(a)
	b.PowerCut()
	s.Heal()
	a = s.Start(0)
	s.say(a, c)
	s.say(a, s.Start(1), c)
}

func TestACoordinatorRunsNoFurtherAheadThanItsLease(t *testing.T) {
	s, n := sealedGroup(t, 3)
	a, b, c := n[0], n[1], n[2]
	s.turnOf(a)
	decided, unsaved := map[wire.Subrun]int{}, 0
	s.OnFrame = func(from, _ *Node, frame []byte) bool {
		if d := new(wire.Decision); d.Decode(frame) == nil {
			decided[d.Accepted]++
			assert.Equal(t, 1, decided[d.Accepted], "subrun %d", d.Accepted)
			if d.Unsaved && from == a {
				unsaved++
			}
		}
		return true
	}
	// The others are a majority, so a goes on deciding until its lease is used up.
	stall(a)
	for range 20 {
		require.True(t, a.Send(2000))
		s.Run(2 * ms)
	}
	require.Positive(t, unsaved)
	assert.LessOrEqual(t, unsaved, 4, "it decides once a rotation, and has leased four")
	lose(a, b, c)
	s.say(s.Start(0), s.Start(1), s.Start(2))
}

// No disk has the decision, so only the lease keeps all three from playing that subrun again.
func TestADecisionThatNobodySavedIsNotMadeAgain(t *testing.T) {
	s, n := sealedGroup(t, 3)
	s.turnOf(n[0])
	var lost wire.Subrun
	s.OnFrame = func(_, _ *Node, frame []byte) bool {
		if d := new(wire.Decision); d.Decode(frame) == nil {
			assert.Greater(t, d.Accepted, lost)
			lost = d.Accepted
		}
		return true
	}
	stall(n...)
	require.True(t, n[0].Send(8))
	s.Run(ms)
	require.NotZero(t, lost)
	lose(n...)
	s.say(s.Start(0), s.Start(1), s.Start(2))
}

// loseTail has a send a message of many chunks, which only b gets and nobody orders, and
// then lose it in a power cut. It returns the frames of that message.
func (s script) loseTail(a, b, c *Node) (frames [][]byte) {
	s.t.Helper()
	s.Partition(c)
	s.OnFrame = func(from, _ *Node, frame []byte) bool {
		kind := wire.KindOf(frame)
		payload := from == a && (kind == wire.KindData || kind == wire.KindVouch)
		if payload {
			frames = append(frames, slices.Clone(frame))
		}
		return payload
	}
	stall(a, b)
	require.True(s.t, a.Send(6000))
	s.Run(ms)
	require.Greater(s.t, len(frames), 4, "the chunks have waited for the disk")
	lose(a)
	s.OnFrame, b.Disk.StallUntil = nil, 0
	return frames
}

func TestALostTailIsOrderedOrVoided(t *testing.T) {
	// Each case has b, which holds the tail, meet the restarted member at another moment.
	for name, meets := range map[string]func(a *Node, ended bool) bool{
		"at once":                   func(*Node, bool) bool { return true },
		"as it ends its stream":     func(_ *Node, ended bool) bool { return ended },
		"once it may send":          func(a *Node, _ bool) bool { return a.canSend() },
		"once the numbers are used": nil,
	} {
		for seed := range uint64(4) {
			t.Run(fmt.Sprint(name, seed), func(t *testing.T) {
				s, n := sealedGroup(t, 3, func(o *Options) { o.Seed = seed })
				b, c := n[1], n[2]
				s.turnOf(b)
				s.loseTail(n[0], b, c)
				s.Partition(b)
				a, ended := s.Start(0), false
				s.OnFrame = func(from, _ *Node, frame []byte) bool {
					ended = ended || from == a && wire.KindOf(frame) == wire.KindData
					return true
				}
				if meets == nil {
					s.until(time.Second, "a sends", func() bool { return a.Send(9000) })
					s.settle(time.Second, a, c)
				} else {
					s.until(time.Second, name, func() bool { return meets(a, ended) })
				}
				s.Heal()
				s.until(time.Second, "a sends", func() bool { return a.Send(9000) })
				s.say(a, b, c)
				assert.Zero(t, s.Divergences())
			})
		}
	}
}

// b holds the lost tail and its vouch, and gets the turn just as a ends its stream.
func TestARestartedSenderYieldsToItsLostTail(t *testing.T) {
	s, n := sealedGroup(t, 3)
	b, c := n[1], n[2]
	s.turnOf(c)
	order := c.Order()
	s.loseTail(n[0], b, c)
	s.Partition(b)
	a := s.Start(0)
	s.OnFrame = func(from, _ *Node, frame []byte) bool {
		var d wire.Decision
		if from == a && (wire.KindOf(frame) == wire.KindData || d.Decode(frame) == nil && d.Extends()) {
			s.Heal()
			a.Mute = true
		}
		return from != a || !a.Mute
	}
	s.until(5*time.Second, "the tail is ordered", func() bool { return c.Order() > order })
	s.OnFrame, a.Mute = nil, false
	s.say(a, b, c)
}

// The chunks, their vouch and a decision that names them were all held up in the network.
func TestALostTailThatArrivesLateIsIgnored(t *testing.T) {
	s, n := sealedGroup(t, 3)
	b, c := n[1], n[2]
	s.turnOf(n[0])
	var decision []byte
	s.OnFrame = func(_, _ *Node, frame []byte) bool {
		if wire.KindOf(frame) == wire.KindDecision {
			decision = slices.Clone(frame)
		}
		return false
	}
	stall(n[0])
	require.True(t, n[0].Send(6000))
	s.Run(ms / 10)
	require.NotNil(t, decision)
	frames := s.loseTail(n[0], b, c)
	s.Partition(b)
	a := s.Start(0)
	s.say(a, c)
	s.Heal()
	s.say(a, b, c)

	order := a.Order()
	for _, m := range []*Node{a, b, c} {
		for _, frame := range append(frames, decision) {
			m.Entity.Receive(s.Now(), a.ID, m.Entity.Group(), frame)
		}
	}
	s.Run(time.Second)
	assert.Equal(t, order, a.Order())
	require.True(t, a.Send(20000))
	s.say(a, b, c)
}

func TestTheCheckerCatchesEachBrokenRuleOfThePipeline(t *testing.T) {
	if testing.Short() {
		t.Skip("each broken rule needs a build of its own")
	}
	for fault, m := range map[string]mutant{
		"agreement: ": {"count a decision that is not saved", "urgc/deliver.go", " && !report.Unsaved {", " {"},
		"lost: ": {
			"deliver before the final record is synced", "clag/disk_gate.go",
			"min(g.chunks.ring.Last(), g.released.final.Index, g.log.Backlog.Final())", "g.chunks.ring.Last()",
		},
		"has not sent": {
			"send before the end of the last run is final", "clag/resume.go",
			"own.held, own.held; mayHaveLost(st) {", "own.held, own.held; false {",
		},
	} {
		t.Run(m.name, func(t *testing.T) {
			out, err := m.simulate(t, "-durable", "-size", "3", "-count", "5000", "-until", fault)
			require.Error(t, err, "%s", out)
			require.Regexp(t, `FAIL: seed \d+ at .*`+fault, out)
		})
	}
}
