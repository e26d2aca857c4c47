package sim

import (
	"cmp"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/urgc/urgc/clag"
	"github.com/urgc/urgc/internal/wire"
)

const (
	packetHeaders = 42 // Ethernet, IP and UDP
	chunkHeaders  = 54 // of an insecure datagram
	switchQueue   = 5 * ms
)

// shaped is a switch whose links have one rate. A datagram waits in its sender's queue,
// and again at the receiver's port, and is dropped where the wait would be too long.
type shaped struct {
	mbits     int
	hostQueue time.Duration
	up, down  [wire.MaxMembers]wire.Time // when each link is free
}

func (s *shaped) takes(datagram int) time.Duration {
	return time.Duration((datagram + packetHeaders) * 8000 / s.mbits)
}

func (s *shaped) enqueue(now wire.Time, freeAt *wire.Time, most time.Duration, datagram []byte) (wait time.Duration, ok bool) {
	if wait = max(*freeAt-now, 0) + s.takes(len(datagram)); wait > most {
		return 0, false
	}
	*freeAt = now + wait
	return wait, true
}

// SendBuffer implements SendQueues.
func (s *shaped) SendBuffer(n *Node) (size, free int) {
	const buffer = 4 << 20
	return buffer, buffer - int(max(s.up[n.Host]-n.w.now, 0))*s.mbits/8000
}

func (s *shaped) Carry(w *World, from, to *Node, datagram []byte) {
	wait, ok := s.enqueue(w.now, &s.up[from.Host], s.hostQueue, datagram)
	if !ok {
		return
	}
	multicast := w.multicasting
	w.After(wait+w.UpTo(time.Microsecond), func() {
		for _, n := range w.Nodes {
			if n == from || to != nil && n != to || w.Chance(w.LAN.Loss) {
				continue
			}
			if wait, ok := s.enqueue(w.now, &s.down[n.Host], switchQueue, datagram); ok {
				w.multicasting = multicast
				w.Arrive(wait+w.LAN.Delay, from, n, datagram)
			}
		}
	})
}

// saturate keeps the senders' outboxes full, and has every process miss turns on the processor.
func (s script) saturate(size int, senders ...*Node) {
	var feed func()
	feed = func() {
		for _, n := range senders {
			for len(n.app.outbox) < 512 && n.Send(size) {
			}
		}
		if n := s.Nodes[s.Rand.IntN(len(s.Nodes))]; s.Chance(0.3) && n.busyUntil <= s.now {
			n.Pause(s.UpTo(ms))
		}
		s.After(ms, feed)
	}
	feed()
}

// shareOfLinks is the payload that a saturated group delivers, over what its links could carry.
func shareOfLinks(t *testing.T, links *shaped, members, senders int, loss float64) float64 {
	return shareThrough(t, links, links, members, senders, loss)
}

func shareThrough(t *testing.T, network Network, links *shaped, members, senders int, loss float64) float64 {
	const size, measured = 1024, time.Second
	s, all := found(t, Options{Founders: members, Network: network, Member: clag.Config{ReceiveBuffer: 4 << 20, Features: wire.Supported}})
	s.Run(time.Second)
	s.LAN.Loss = loss
	s.saturate(size, all[:senders]...)
	s.Run(500 * ms)
	slowest := func() uint64 {
		return slices.MinFunc(all, func(a, b *Node) int { return cmp.Compare(a.Order(), b.Order()) }).Order()
	}
	before := slowest()
	s.Run(measured)
	assert.EqualValues(t, 1, viewNumber(all[0]))
	limit := float64(measured/links.takes(s.MaxDatagram)) * float64(s.MaxDatagram-chunkHeaders)
	if senders > 1 {
		limit *= float64(senders) / float64(senders-1)
	}
	return float64(slowest()-before) * size / limit
}

func TestSendersFillTheirLinks(t *testing.T) {
	for _, c := range []struct {
		members, senders int
		hostQueue        time.Duration
		loss             float64
	}{{3, 1, 5 * ms, 0}, {3, 3, 5 * ms, 0}, {3, 3, 50 * ms, 0}, {5, 5, 50 * ms, 0}, {3, 3, 20 * ms, 0.01}} {
		t.Run(fmt.Sprintf("%+v", c), func(t *testing.T) {
			assert.Greater(t, shareOfLinks(t, &shaped{mbits: 100, hostQueue: c.hostQueue}, c.members, c.senders, c.loss), 0.9)
		})
	}
}

// Sending less would not end such loss, so it must not drive the limit down and down.
func TestSteadyLossIsNotTakenForAFullLink(t *testing.T) {
	s, all := found(t, Options{Founders: 3, Member: clag.Config{Features: wire.Supported}})
	s.Run(time.Second)
	s.LAN.Loss = 0.15
	defer s.traffic(100*time.Microsecond, 1400, all...)()
	s.Run(2 * time.Second)
	limits := 0
	s.OnFrame = func(_, _ *Node, frame []byte) bool {
		if wire.KindOf(frame) == wire.KindLimit {
			limits++
		}
		return true
	}
	s.Run(time.Second)
	assert.Zero(t, limits)
}

// Votes and repairs wait in the host's queue too, so a sender must not fill a deep one.
func TestASenderKeepsItsOwnQueueShort(t *testing.T) {
	links := &shaped{mbits: 100, hostQueue: 50 * ms}
	s, all := found(t, Options{Founders: 3, Network: links, Member: clag.Config{ReceiveBuffer: 4 << 20, Features: wire.Supported}})
	s.Run(time.Second)
	s.saturate(1024, all[0])
	s.Run(500 * ms)
	var longest time.Duration
	for range 500 {
		s.Run(ms)
		longest = max(longest, links.up[all[0].Host]-s.now)
	}
	assert.Greater(t, longest, 2*ms)
	assert.Less(t, longest, 10*ms)
}

// neighbourDown has datagrams in every send buffer that never leave.
type neighbourDown struct {
	*shaped
	stuck int
}

func (n neighbourDown) SendBuffer(node *Node) (size, free int) {
	size, free = n.shaped.SendBuffer(node)
	return size, free - n.stuck
}

func TestDatagramsThatNeverLeaveDoNotSlowASender(t *testing.T) {
	for _, stuck := range []int{20 << 10, 60 << 10, 200 << 10} {
		links := &shaped{mbits: 100, hostQueue: 20 * ms}
		assert.Greater(t, shareThrough(t, neighbourDown{links, stuck}, links, 3, 1, 0), 0.9, "%d bytes", stuck)
	}
}

func TestChunksThatAreOnlyLateAreNotAskedFor(t *testing.T) {
	s, all := found(t, Options{Founders: 3, Member: clag.Config{Features: wire.Supported}})
	s.Run(time.Second)
	s.LAN.Late, s.LAN.LateBy = 0.1, 400*time.Microsecond
	defer s.traffic(100*time.Microsecond, 1400, all[0])()
	s.Run(200 * ms)
	frames := map[wire.Kind]int{}
	s.OnFrame = func(_, _ *Node, frame []byte) bool {
		frames[wire.KindOf(frame)]++
		return true
	}
	s.Run(500 * ms)
	assert.Greater(t, frames[wire.KindData], 4000)
	assert.Less(t, frames[wire.KindWant], 10)
	assert.Zero(t, frames[wire.KindLimit])
}
