package link

import (
	"bytes"
	"net/netip"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/urgc/urgc/internal/wire"
	"github.com/urgc/urgc/uic/transport"
)

func probing(cfg *Config) {
	cfg.Counter = uint64(cfg.Self) << 40
	cfg.Info = func() transport.Info { return transport.Info{MaxDatagram: cfg.MaxDatagram} }
}

// pass hands over what an end has sent by unicast, of at most this size.
func pass(now wire.Time, from, to *end, most int) (passed [][]byte) {
	for _, p := range from.sent {
		for d := range p.Datagrams {
			if !p.Group && len(d) <= most {
				passed = append(passed, bytes.Clone(d))
				to.Open(now, addrOf(from.keyring.self.id), d)
			}
		}
	}
	from.sent = nil
	return passed
}

func TestAClientsProbesMakeItNoContact(t *testing.T) {
	client, member := newEnd(1, testKey, probing), newEnd(2, testKey, probing)
	client.SendTo(addrOf(2), testGroup, frameOf(1400), nil)
	for now := wire.Time(0); now < 200*time.Millisecond; now += time.Millisecond {
		member.Step(now, nil)
		pass(now, member, client, MaxDatagram)
		client.StepPaths(now)
		pass(now, client, member, 1000)
	}
	assert.Equal(t, 1000, client.PathSize(2))
	assert.Empty(t, member.neighbors.all)
	assert.Zero(t, member.Drops())
}

// A full queue drops probes for a while. A virtual link that passes only runs does so for good.
func TestTrafficThatArrivesDelaysAFallAndDoesNotPreventIt(t *testing.T) {
	a, b := newEnd(1, testKey, probing), newEnd(2, testKey, probing)
	for now := wire.Time(0); now < time.Second; now += time.Millisecond {
		a.SendTo(addrOf(2), testGroup, frameOf(a.FrameToAddr(addrOf(2))), nil)
		a.Flush()
		pass(now, a, b, MaxDatagram)
		a.StepPaths(now)
		pass(now, a, b, 1000)
		b.StepPaths(now)
		pass(now, b, a, MaxDatagram)
		if now < 500*time.Millisecond {
			require.Equal(t, 1472, a.PathSize(2))
		}
	}
	assert.Equal(t, 1000, a.PathSize(2))
}

func TestARecordedAnswerProvesNoSize(t *testing.T) {
	a, b := newEnd(1, testKey, probing), newEnd(2, testKey, probing)
	restarted := newEnd(1, testKey, probing, func(c *Config) { c.Run, c.Counter = 10, 7<<50 })
	for _, e := range []*end{a, restarted} {
		e.SendTo(addrOf(2), testGroup, frameOf(1400), nil)
		e.StepPaths(0)
	}
	pass(0, a, b, MaxDatagram)
	b.StepPaths(0)
	for _, d := range pass(0, b, a, MaxDatagram) {
		restarted.Open(0, addrOf(2), d)
	}
	assert.True(t, a.paths.find(addrOf(2)).known)
	assert.False(t, restarted.paths.find(addrOf(2)).known)
}

func TestTheFirstReleaseIsBelievedThoughItEchoesAProbe(t *testing.T) {
	a, old := newEnd(1, testKey, probing), newEnd(2, testKey)
	old.Step(0, nil)
	a.SendTo(addrOf(2), testGroup, frameOf(1400), nil)
	a.Step(0, nil)
	pass(0, a, old, MaxDatagram)
	old.Step(0, nil)
	pass(0, old, a, MaxDatagram)
	a.Step(0, nil)
	assert.True(t, a.paths.find(addrOf(2)).released)
	assert.Equal(t, []netip.AddrPort{addrOf(2)}, a.recipients(), "its answer has asked for copies")
}

func TestPathsAndPartsAreBounded(t *testing.T) {
	a := newEnd(1, nil, probing, func(c *Config) { c.MaxDatagram, c.Send = MaxDatagram, func([]transport.Packet) {} })
	for port := range uint16(maxPaths + 10) {
		a.SendTo(netip.AddrPortFrom(here.Addr(), port), testGroup, padding[:1000], nil)
	}
	assert.Len(t, a.paths.byAddr, maxPaths+10-evictBatch)
	assert.Len(t, a.paths.busy, maxPaths+10-evictBatch)
	for now := wire.Time(0); now != wire.Never; now = a.StepPaths(now) {
		require.Less(t, now, time.Second, "unanswered probes must end")
	}

	for sum := range uint64(maxAssemblies) {
		a.parts.add(&wire.Part{Sum: sum, Of: 2, Bytes: padding[:]})
	}
	assert.Len(t, a.parts.byName, maxAssemblyBytes/len(padding))
}

func TestAFrameForAKnownPathAllocatesNothing(t *testing.T) {
	a, frame := newEnd(1, testKey, probing, func(c *Config) { c.Send = func([]transport.Packet) {} }), frameOf(1400)
	now := wire.Time(0)
	assert.Zero(t, testing.AllocsPerRun(99, func() {
		now += tick
		a.Step(now, nil)
		a.Send(wire.Everyone, testGroup, frame, nil)
		a.SendTo(there, testGroup, frame, nil)
		a.Flush()
	}))
}

// FuzzProbing gives any frame to a link that has probes under way.
func FuzzProbing(f *testing.F) {
	nonce := wire.Token(1<<40|1) + 1<<sizeBits + 1472
	f.Add((&wire.ProbeAck{Nonce: nonce, Largest: MaxDatagram}).Append(nil))
	f.Add((&wire.ProbeAck{Nonce: nonce, Multicast: true}).Append(nil))
	f.Add((&wire.Beacon{Echo: nonce}).Append(nil))
	f.Add((&wire.Roster{Nonce: wire.Nonce(nonce)}).Append(nil))
	f.Add((&wire.Probe{Nonce: 5}).AppendHeader(nil))
	f.Add((&wire.Probe{Nonce: 5, Client: true}).AppendHeader(nil))
	f.Fuzz(func(t *testing.T, frame []byte) {
		if len(frame) == 0 || len(frame) > MaxDatagram {
			return
		}
		a := newEnd(1, nil, probing)
		a.SendTo(here, testGroup, frameOf(1400), nil)
		a.Step(0, nil)
		for _, d := range newEnd(2, nil).datagrams(frame) {
			a.takes(d)
		}
		a.Step(tick, nil)
		require.Equal(t, 1472, a.paths.size(here), "one frame neither lowers a size nor lifts it over the ceiling")
	})
}
