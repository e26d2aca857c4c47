package link

import (
	"bytes"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/urgc/urgc/internal/wire"
	"github.com/urgc/urgc/uic/transport"
)

// cloud is links with no multicast between them.
type cloud struct {
	now  wire.Time
	ends []*end
	tape [][]byte // what was sent to the first
}

func addrOf(id wire.MemberID) netip.AddrPort { return netip.AddrPortFrom(here.Addr(), uint16(id)) }

func (c *cloud) start(seeds ...netip.AddrPort) *end {
	id := wire.MemberID(len(c.ends) + 1)
	e := newEnd(id, testKey, func(cfg *Config) { cfg.Counter = uint64(id) << 20 })
	e.SetSeeds(seeds)
	c.ends = append(c.ends, e)
	return e
}

func (c *cloud) run(d time.Duration) {
	for end := c.now + d; c.now < end; c.now += time.Millisecond {
		for _, from := range c.ends {
			from.Step(c.now, nil)
			for _, p := range from.sent {
				for d := range p.Datagrams {
					if to := int(p.Addr.Port()) - 1; !p.Group && to < len(c.ends) {
						if to == 0 {
							c.tape = append(c.tape, bytes.Clone(d))
						}
						c.ends[to].Open(c.now, addrOf(from.keyring.self.id), d)
					}
				}
			}
			from.sent = nil
		}
	}
}

// recipients gives where a frame for everyone goes by unicast.
func (e *end) recipients() (to []netip.AddrPort) {
	e.datagram()
	for _, p := range e.sent {
		if !p.Group {
			to = append(to, p.Addr)
		}
	}
	return to
}

func TestOneSeedIntroducesTheLargestGroup(t *testing.T) {
	var c cloud
	for range wire.MaxMembers {
		c.start(addrOf(1))
	}
	c.run(50 * time.Millisecond)
	for _, e := range c.ends {
		require.Len(t, e.recipients(), wire.MaxMembers-1)
	}
}

func TestCopiesAreSealedOnceAndAllocateNothing(t *testing.T) {
	var c cloud
	a := c.start()
	c.start(addrOf(1))
	c.start(addrOf(1))
	c.run(tick)
	require.Len(t, a.recipients(), 2)
	require.Len(t, a.sent, 3, "and the multicast, while there is no view")
	assert.Equal(t, a.sent[0].Data, a.sent[1].Data)
	assert.Equal(t, a.sent[0].Data, a.sent[2].Data)

	a.outbox.send = func([]transport.Packet) {}
	frame := make([]byte, 1000)
	assert.Zero(t, testing.AllocsPerRun(100, func() {
		a.Step(c.now, nil)
		a.Send(wire.Everyone, testGroup, frame, nil)
		a.Flush()
	}))
}

func TestClientsAndTheDepartedGetNoCopies(t *testing.T) {
	var c cloud
	a := c.start()
	c.start(addrOf(1))
	c.run(tick)
	_, ok := a.Open(c.now, there, newEnd(99, testKey).datagrams([]byte{byte(wire.KindLocate), 1})[0])
	require.True(t, ok)
	c.run(time.Second)
	assert.Equal(t, []netip.AddrPort{addrOf(2)}, a.recipients())

	c.ends = c.ends[:1]
	c.run(4 * time.Second)
	assert.Empty(t, a.recipients())
	assert.Empty(t, a.neighbors.all)
}

func TestARecordingSteersNothingAfterARestart(t *testing.T) {
	var c cloud
	c.start()
	b := c.start(addrOf(1))
	c.run(time.Second)
	hello := b.datagrams((&wire.Hello{Name: "b"}).Append(nil))[0]
	_, ok := c.ends[0].Open(c.now, addrOf(2), bytes.Clone(hello))
	require.True(t, ok, "from a live process")

	restarted := newEnd(50, testKey)
	restarted.Step(0, nil)
	for _, d := range append(c.tape, hello) {
		_, ok := restarted.Open(0, there, d)
		assert.False(t, ok)
	}
	restarted.Step(tick, nil)
	assert.Empty(t, restarted.recipients())
}

func TestForgeriesLeaveNoStateAndDrawOnlyAFewSmallerReplies(t *testing.T) {
	a := newEnd(1, testKey)
	a.Step(0, nil)
	a.sent = nil
	var forged []byte
	for id := range wire.MemberID(1000) {
		forged = newEnd(id+2, &[32]byte{9}).datagram()
		require.False(t, a.takes(forged))
	}
	a.Flush()
	assert.Empty(t, a.peers.sessions)
	assert.Empty(t, a.neighbors.all)
	replies := slices.Collect(a.sent[0].Datagrams)
	require.Len(t, replies, maxRebuffs)
	assert.Less(t, len(replies[0]), len(forged))

	stranger := newEnd(2, &[32]byte{9})
	stranger.Step(0, nil)
	stranger.sent = nil
	stranger.takes(replies[0])
	stranger.Flush()
	assert.EqualValues(t, 1, stranger.Drops().Damaged)
	assert.Empty(t, stranger.sent, "a rebuff draws no other")
}

func TestKeysComeAndGo(t *testing.T) {
	old, next := *testKey, [32]byte{7}
	a, b := newEnd(1, &old), newEnd(2, &old)
	first := a.datagram()
	require.True(t, b.takes(first))
	underOld := a.datagram()
	a.SetKeys([][32]byte{next, old})
	assert.False(t, b.takes(a.datagram()))
	b.SetKeys([][32]byte{old, next})
	assert.True(t, b.takes(a.datagram()))
	b.SetKeys([][32]byte{next})
	assert.False(t, b.takes(underOld), "a session that was open is closed with its key")
	b.SetKeys([][32]byte{next, old})
	assert.True(t, b.takes(underOld))
	assert.False(t, b.takes(first), "and remembers what it has seen")
}
