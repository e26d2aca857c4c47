package sim

import (
	"strconv"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/urgc/urgc/clag"
	"github.com/urgc/urgc/internal/wire"
)

func learnOf(frame []byte) (wire.Learn, bool) {
	var l wire.Learn
	err := l.Decode(frame)
	return l, err == nil
}

func (s script) arrivesLate(from, to *Node, frame []byte) {
	to.Entity.Receive(s.Now(), from.ID, to.Entity.Group(), frame)
	to.wakeBy(s.Now())
}

func TestAnOldReadyAdmitsNobodyInMidSnapshot(t *testing.T) {
	s, m := found(t, Options{Seed: 1, Founders: 3, SnapshotTakes: 300 * ms, Member: clag.Config{HasState: true}})
	j := s.Start(3)
	var ready []byte
	s.OnFrame = func(_, _ *Node, frame []byte) bool {
		if l, ok := learnOf(frame); ok && l.Ready && ready == nil {
			ready, j.Deaf, j.Mute = frame, true, true
		}
		return true
	}
	s.until(3*time.Second, "ready", func() bool { return ready != nil })
	s.Run(4500 * ms)
	s.Heal()
	s.until(3*time.Second, "second checkpoint", func() bool { return j.app.snapshot != nil })
	for _, n := range m {
		s.arrivesLate(j, n, ready)
	}
	s.ends(2*time.Second, j, clag.ErrHistoryLost)
	require.False(t, j.Admitted(), "its application began on half a snapshot")
}

func TestAJoinerPausedInItsCheckpointStopsNobody(t *testing.T) {
	s, m := found(t, Options{Seed: 1, Founders: 3, Member: clag.Config{H: 1, HistoryBytes: 1 << 20}})
	for range 4 {
		m[0].Send(500 << 10)
	}
	s.Run(2 * ms)
	j := s.Start(3)
	paused, resume := false, wire.Never
	s.OnFrame = func(_, _ *Node, frame []byte) bool {
		var p wire.Piece
		if !paused && p.Decode(frame) == nil && p.Total > 2000 {
			paused, resume = true, s.Now()+6*time.Second
			j.Pause(6 * time.Second)
		}
		return true
	}
	s.until(time.Second, "a piece", func() bool { return paused })
	s.Run(resume - s.Now() - 5*ms)
	for range 4 {
		m[0].Send(500 << 10)
	}
	s.settle(40*time.Second, m...)
}

func TestARefusedRescueChangesNothing(t *testing.T) {
	s, m := found(t, Options{Seed: 1, Founders: 5})
	leaver := without(m, m[coordinator(m[0])])[0]
	var decider *Node
	s.OnFrame = func(from, _ *Node, frame []byte) bool {
		var d wire.Decision
		if decider == nil && d.Decode(frame) == nil && d.Extends() && !d.Entry.Change.None() {
			decider = from
			s.Partition(from, leaver)
		}
		return true
	}
	leaver.Leave()
	s.until(time.Second, "the change", func() bool { return decider != nil })
	rest := without(m, leaver, decider)
	rest[0].Send(8)
	s.Run(1500 * ms)
	require.Error(t, leaver.Force())
	s.Run(100 * ms)
	require.EqualValues(t, 1, leaver.Order())
}

func TestAJoinerThatLeftIsNotAdmitted(t *testing.T) {
	for _, founders := range []int{1, 3} {
		t.Run(strconv.Itoa(founders), func(t *testing.T) {
			s, m := found(t, Options{Seed: 1, Founders: founders})
			if founders == 3 {
				m[2].Crash()
				m = m[:2]
			}
			j := s.Start(5)
			asked := false
			s.OnFrame = func(_, _ *Node, frame []byte) bool {
				if l, ok := learnOf(frame); ok && l.Ready && !asked {
					asked = true
					m[0].Pause(400 * ms)
					if founders == 3 {
						m[1].Pause(400 * ms)
					}
				}
				return true
			}
			s.until(2*time.Second, "ready", func() bool { return asked })
			j.Leave()
			s.ends(5*time.Second, j, clag.ErrLeft)
			s.Run(time.Second)
			m[0].Send(8)
			s.settle(20*time.Second, m...)
		})
	}
}

func TestOneNewcomersWordIsNoReasonForSuicide(t *testing.T) {
	for seed := range uint64(12) {
		s, m := found(t, Options{Seed: seed, Founders: 3})
		c := m[2]
		lost := false
		s.OnFrame = func(_, _ *Node, frame []byte) bool {
			if wire.KindOf(frame) == wire.KindWant {
				lost, c.Deaf, c.Mute = true, true, true
			}
			return true
		}
		c.Deaf = true
		m[0].Send(8)
		s.Run(ms / 10)
		c.Deaf = false
		m[0].Send(8)
		s.until(time.Second, "a hole", func() bool { return lost })
		s.OnFrame = nil
		stop := s.traffic(2*ms, 10, m[0], m[1])
		s.Run(100 * ms)
		s.Start(3)
		s.Run(600*ms + time.Duration(seed)*67*ms)
		s.Heal()
		s.Run(500 * ms)
		stop()
		s.settle(time.Second, m...)
	}
}

func TestAMemberThatGetsNoLargeDatagramStopsNobody(t *testing.T) {
	s, m := found(t, Options{Seed: 1, Founders: 3, Member: clag.Config{HistoryBytes: 1 << 20}})
	m[2].SmallOnly = true
	m[0].Send(2 << 20)
	s.settle(10*time.Second, m[:2]...)
	s.ends(time.Second, m[2], clag.ErrHistoryLost)
}

func TestALeaverOfTwoOutwaitsAShortCut(t *testing.T) {
	s, m := found(t, Options{Seed: 1, Founders: 2})
	stays := m[coordinator(m[0])]
	leaver := without(m, stays)[0]
	s.OnFrame = func(from, _ *Node, frame []byte) bool {
		var d wire.Decision
		if from == stays && d.Decode(frame) == nil && !d.Entry.Change.None() {
			leaver.Mute = true
		}
		return true
	}
	leaver.Leave()
	s.Run(1200 * ms)
	s.Heal()
	stays.Send(8)
	s.settle(20*time.Second, stays)
}

func TestAFounderThatLeavesAtOnceStrandsNobody(t *testing.T) {
	s := script{New(Options{Founders: 2}), t}
	s.Run(240 * ms) // the group is about to be founded on its Hello
	s.Nodes[1].Leave()
	s.Block(s.Nodes[1], s.Nodes[0])
	s.After(50*ms, s.Heal)
	s.ends(time.Second, s.Nodes[1], clag.ErrLeft)
	s.view(time.Second, s.Nodes[0], s.Start(1))
}

func TestTheLastToLeaveAnswersTheOneBefore(t *testing.T) {
	s, m := found(t, Options{Founders: 2})
	m[0].Leave()
	m[1].Leave()
	s.OnFrame = func(from, _ *Node, _ []byte) bool {
		// Whoever is alone first goes unheard for a while.
		if v := from.Entity.View(); v != nil && v.Size() == 1 {
			s.OnFrame, from.Mute = nil, true
			s.After(50*ms, s.Heal)
		}
		return true
	}
	s.ends(time.Second, m[0], clag.ErrLeft)
	s.ends(time.Second, m[1], clag.ErrLeft)
	require.Nil(t, s.OnFrame)
}

// 1. A joiner asks to be admitted, and misses the decision that does so.
// 2. It hears nothing more, and starts again.
// 3. It is told to leave. The other member now needs its vote.
func TestAJoinerAdmittedUnawaresLeavesProperly(t *testing.T) {
	s, m := found(t, Options{Founders: 1, Member: clag.Config{K: 1}})
	j := s.Start(1)
	s.OnFrame = func(_, _ *Node, frame []byte) bool {
		if l, ok := learnOf(frame); ok && l.Ready {
			s.OnFrame, j.Deaf = nil, true
		}
		return true
	}
	s.until(10*time.Second, "it starts again", func() bool { return j.Status().Counters.Restarts == 1 })
	require.Equal(t, 2, m[0].Entity.View().Size())
	j.Leave()
	s.Run(100 * ms)
	s.Heal()
	s.until(2*time.Second, "it ends", func() bool { return !j.Alive() })
	s.view(time.Second, m[0])
}
