package sim

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/urgc/urgc/clag"
	"github.com/urgc/urgc/internal/net/link"
	"github.com/urgc/urgc/internal/wire"
)

const jumbo, ethernet, tunnel = 8972, 1472, 1252

func jumbos(founders int) Options { return Options{Seed: 1, Founders: founders, MaxDatagram: jumbo} }

// uses waits until a member sends datagrams of this size to everyone.
func (s script) uses(limit time.Duration, size int, nodes ...*Node) {
	s.t.Helper()
	s.until(limit, fmt.Sprint("datagrams of ", size), func() bool {
		return !slices.ContainsFunc(nodes, func(n *Node) bool { return n.PathSize(nil) != size })
	})
}

// meter is a LAN that counts what is sent.
type meter struct{ datagrams, large int }

func (m *meter) Carry(w *World, from, to *Node, datagram []byte) {
	if m.datagrams++; len(datagram) > link.MinDatagram {
		m.large++
	}
	w.LAN.Carry(w, from, to, datagram)
}

func TestMixedInterfacesNeedNoSetting(t *testing.T) {
	s := script{New(jumbos(3)), t}
	a, b, c := s.Nodes[0], s.Nodes[1], s.Nodes[2]
	s.SetInterface(1, ethernet)
	s.SetInterface(2, tunnel)
	s.view(time.Second, a, b, c)
	a.Send(2000)
	a.Send(10)
	s.settle(500*ms, a, b, c)
	s.uses(time.Second, tunnel, a, b, c)
	assert.Equal(t, ethernet, a.PathSize(b))

	c.Leave()
	s.uses(5*time.Second, ethernet, a, b)
}

func TestAPathThatShrinksUnderLoadCostsNobodyItsPlace(t *testing.T) {
	for name, narrow := range map[string]Narrow{
		"to one":          {From: Anywhere, To: 2, Size: 1337},
		"from the sender": {From: 0, To: Anywhere, Size: 1337},
		"between two":     {From: 0, To: 1, Size: 1337},
		"multicast alone": {From: Anywhere, To: 2, OnlyMulticast: true, Size: 1337},
		"to the least":    {From: Anywhere, To: Anywhere, Size: link.MinDatagram},
	} {
		for _, unicast := range []bool{false, true} {
			if unicast && narrow.OnlyMulticast {
				continue
			}
			t.Run(fmt.Sprint(name, ", unicast ", unicast), func(t *testing.T) {
				o := jumbos(3)
				o.Seeded, o.NoMulticast, o.Member.ExcludeAfter = unicast, unicast, 500*ms
				s, m := found(t, o)
				defer s.traffic(5*ms, 30_000, m[0])()
				s.Run(time.Second)
				s.Narrow(narrow)
				assert.Less(t, s.longestPause(1500*ms, m[2]), 700*ms)
				assert.Equal(t, narrow.Size, m[0].PathSize(nil))
				if narrow.From == 0 || narrow.OnlyMulticast {
					assert.Equal(t, jumbo, m[2].PathSize(m[0]), "the way back")
				}

				s.Widen()
				s.uses(4*time.Second, jumbo, m[0])
				assert.EqualValues(t, 1, viewNumber(m[0]))
			})
		}
	}
}

func TestANarrowMulticastPathHasItsUnicastPathTriedToo(t *testing.T) {
	s, m := found(t, jumbos(3))
	s.Run(time.Second)
	s.Tunnel(2, tunnel)
	m[0].Send(1000) // which arrives, so nothing is repeated by unicast
	s.until(time.Second, "the unicast path is known", func() bool { return m[0].PathSize(m[2]) == tunnel })
}

func TestChunksThatWereCutTooLargeArriveUnderLoss(t *testing.T) {
	s, m := found(t, jumbos(3))
	m[0].Send(1 << 20) // which opens the windows
	s.settle(time.Second, m...)
	m[2].Deaf = true
	m[0].Send(2 << 20)
	s.settle(time.Second, m[:2]...)
	s.Tunnel(2, link.MinDatagram)
	m[2].Deaf, m[2].Loss = false, 0.25
	s.settle(5*time.Second, m...)
	assert.EqualValues(t, 1, viewNumber(m[0]))
}

func TestAJoinerBehindATunnelGetsTheSnapshotAndTheLog(t *testing.T) {
	for _, narrow := range []Narrow{{From: Anywhere, To: 3, Size: 700}, {From: 3, To: Anywhere, Size: 700}} {
		o := onDisks(3)
		o.MaxDatagram, o.Member.HasState = jumbo, true
		s, m := voting(t, o)
		for range 40 {
			m[0].Send(30_000)
			s.settle(time.Second, m...)
		}
		s.Narrow(narrow)
		joiner := s.Start(3)
		s.view(3*time.Second, append(m, joiner)...)
		s.until(10*time.Second, "the log is copied", func() bool { return !joiner.Status().Disk.Incomplete })
		assert.Zero(t, joiner.Status().Counters.Restarts)
		joiner.Send(30_000)
		s.settle(time.Second, s.Live()...)
	}
}

func TestChunksOnDiskCrossAPathThatHasShrunkSince(t *testing.T) {
	o := onDisks(3)
	o.MaxDatagram, o.Member.HistoryBytes, o.Retain = jumbo, 256<<10, 16<<20
	s, m := voting(t, o)
	m[2].Crash()
	for range 40 {
		m[0].Send(30_000)
		s.settle(5*time.Second, m[:2]...)
	}
	s.Tunnel(2, tunnel)
	back := s.Start(2)
	s.until(5*time.Second, "it catches up", func() bool { return back.Order() >= m[0].Order() })
	assert.Equal(t, m[2].ID, back.ID)
}

func TestClientsFindTheirPathsBothWays(t *testing.T) {
	for _, up := range []bool{false, true} {
		s, _ := found(t, jumbos(3))
		c := s.Dial(time.Minute)
		sub := c.Subscribe("/a", "", 0)
		exchange := func() {
			seen, call := len(sub.Seen), c.Request("/a", 100_000, 1)
			s.until(2*time.Second, "it comes back", func() bool { return call.Over() && len(sub.Seen) > seen })
			require.NoError(t, call.Err)
		}
		s.Run(100 * ms)
		exchange()
		narrow := Narrow{From: Anywhere, To: c.Place(), Size: tunnel}
		if up {
			narrow.From, narrow.To = narrow.To, narrow.From
		}
		s.Narrow(narrow)
		exchange()
		exchange()
		s.CheckClients()
	}
}

func TestTheFirstReleaseAnswersProbes(t *testing.T) {
	o := jumbos(2)
	o.Member.Features, o.First = wire.Supported, map[Host]bool{1: true}
	s, m := found(t, o)
	s.Narrow(Narrow{From: Anywhere, To: 1, Size: 1337})
	m[0].Send(100_000)
	s.settle(time.Second, m...)
	s.uses(time.Second, 1337, m[0])
	assert.Zero(t, m[1].Status().Counters.Malformed)

	s.GroupDown = true
	m[0].Send(100_000)
	s.settle(time.Second, m...)
	s.Widen()
	s.uses(5*time.Second, jumbo, m[0])
}

func TestLossAndCongestionLowerNoSize(t *testing.T) {
	for name, network := range map[string]Network{"loss": nil, "a full queue": &bottleneck{slow: 1}} {
		t.Run(name, func(t *testing.T) {
			s, m := found(t, Options{Seed: 1, Founders: 3, Network: network, Member: clag.Config{ReceiveBuffer: 4 << 20}})
			if network == nil {
				s.LAN.Loss, s.LAN.Jitter = 0.3, 2*ms
			}
			defer s.traffic(10*ms, 20_000, m[0], m[2])()
			assert.False(t, s.RunUntil(10*time.Second, func() bool {
				s.Run(ms)
				return slices.ContainsFunc(m, func(n *Node) bool { return n.PathSize(nil) != ethernet })
			}))
		})
	}
}

func TestAnIdleGroupHardlyProbes(t *testing.T) {
	for size, most := range map[int]int{jumbo: 0, ethernet: 200} {
		o, sent := jumbos(5), &meter{}
		o.Network = sent
		s, m := found(t, o)
		s.Tunnel(4, size)
		for _, n := range m {
			n.Send(jumbo)
		}
		s.Run(time.Minute)
		s.uses(0, size, m...)
		*sent = meter{}
		s.Run(time.Minute)
		t.Logf("a minute with paths of %d: %+v", size, *sent)
		assert.LessOrEqual(t, sent.large, most)
	}
}

func TestAMemberThatGetsNothingLargeLowersNoOtherPath(t *testing.T) {
	s, m := found(t, jumbos(3))
	m[2].SmallOnly = true
	m[0].Send(100_000)
	s.Run(2 * time.Second)
	assert.Equal(t, link.MinDatagram, m[0].PathSize(m[2]))
	assert.Equal(t, jumbo, m[0].PathSize(nil))
}

func TestThePaceFollowsChunksThatHaveShrunk(t *testing.T) {
	o := jumbos(3)
	o.Member.HistoryBytes = 64 << 10
	s, m := found(t, o)
	m[0].Send(30_000)
	s.settle(time.Second, m...)
	s.SetInterface(0, 512)
	s.Run(time.Second)
	m[2].Crash()
	defer s.traffic(ms, 400, m[0])()
	s.Run(200 * ms)
	before := m[1].Order()
	s.Run(600 * ms)
	assert.InDelta(t, 40, m[1].Order()-before, 20, "half of the ring a second")
}
