package sim

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/urgc/urgc/clag"
	"github.com/urgc/urgc/internal/wire"
)

// overrunning is a group whose load fills the history ten times a second. Its third member has moved.
func overrunning(t *testing.T, refuses func(*Node) bool) (s script, all []*Node, stop func()) {
	s, all = found(t, Options{Founders: 3, Refuses: refuses, Member: clag.Config{HistoryBytes: 512 << 10, Features: wire.Supported}})
	s.Run(time.Second)
	all[2].Move()
	s.Run(time.Second)
	stop = s.traffic(200*time.Microsecond, 1000, all[0])
	s.Run(100 * ms)
	return s, all, stop
}

func TestAProcessThatHasEndedSlowsNobody(t *testing.T) {
	delivered := func(refuses func(*Node) bool) uint64 {
		s, all, stop := overrunning(t, refuses)
		defer stop()
		before := all[1].Order()
		all[2].Crash()
		s.Run(500 * ms)
		return all[1].Order() - before
	}
	assert.Greater(t, delivered(hasEnded), uint64(2400), "of 2,500")
	assert.Less(t, delivered(nil), uint64(500), "a host that says nothing may only have paused")
}

// The lone sender keeps the turn until the pause, so the third member has had no request from it.
func TestAPausedMemberKeepsItsPlace(t *testing.T) {
	checks := 0
	for name, refuses := range map[string]func(*Node) bool{
		"its port is open":               hasEnded,
		"a firewall refuses every check": func(*Node) bool { return true },
		"the first refusals are lost": func(n *Node) bool {
			if n.moves != 0 {
				checks++
			}
			return checks > 2
		},
		"it has moved behind a firewall": func(n *Node) bool { return n.moves != 0 },
	} {
		t.Run(name, func(t *testing.T) {
			s, all, stop := overrunning(t, refuses)
			all[2].Pause(600 * ms)
			s.Run(time.Second)
			stop()
			s.Run(5 * time.Second)
			assert.True(t, all[2].Alive())
			assert.Equal(t, all[0].Order(), all[2].Order())
		})
	}
}

// A durable member keeps its identity, so it answers again after its port was found closed.
func TestADurableMemberIsFoundEndedEachTime(t *testing.T) {
	o := upToDateOnDisks(3)
	o.Member.HistoryBytes, o.Refuses = 512<<10, hasEnded
	s, all := found(t, o)
	for range 2 {
		s.Run(time.Second)
		stop, before := s.traffic(200*time.Microsecond, 1000, all[0]), all[1].Order()
		all[2].Crash()
		s.Run(200 * ms)
		stop()
		assert.Greater(t, all[1].Order()-before, uint64(900), "of 1,000")
		all[2] = s.Start(2)
		s.say(all...)
	}
}
