package link

import (
	"net/netip"
	"time"

	"github.com/urgc/urgc/internal/wire"
	"github.com/urgc/urgc/uic/transport"
)

const (
	// A probe's nonce is our token, plus its round and size. So an answer that only
	// repeats the nonce says all, and no recording from before we started passes for one.
	sizeBits = 14
	// recentRounds is how far back an answer is taken.
	recentRounds = 1 << 16
	// lately is how long a datagram speaks for its size.
	lately = 50 * time.Millisecond
)

// padding is only read.
var padding [MaxDatagram]byte

// prober finds the sizes of the paths, and answers the probes of others.
type prober struct {
	paths     *paths
	neighbors *neighbors
	drops     *Drops
	outbox    *outbox
	info      func() transport.Info // nil if it is not to probe

	round   round // the latest
	owed    []*arrivals
	stirred bool // an answer has brought a deadline nearer
	head    []byte
}

// arrivals is what has come from one session, by unicast or by multicast. Its traffic
// goes on speaking for a size where a full queue drops most probes.
type arrivals struct {
	largest   int
	largestAt wire.Time

	owed bool
	ack  wire.ProbeAck
	size int // of the frame that it answers
	to   netip.AddrPort
}

func (p *peer) arrivedBy(multicast bool) *arrivals {
	if multicast {
		return &p.multicasts
	}
	return &p.unicasts
}

func (a *arrivals) add(now wire.Time, size int) {
	if size >= a.largest || now-a.largestAt > lately {
		a.largest, a.largestAt = size, now
	}
}

// step returns when to call it again. Ticked says that the neighbors have had a tick.
func (pr *prober) step(now wire.Time, ticked bool) wire.Time {
	t := pr.paths
	if pr.info == nil {
		return wire.Never
	}
	if t.now, pr.stirred = now, false; now >= t.ceilingAt {
		t.ceilingAt = now + tick - leeway
		info := pr.info()
		t.sendBuffer = info.SendBuffer
		t.setCeiling(info.MaxDatagram)
	}
	if sweep := ticked || now >= t.sweepAt; sweep || len(pr.owed) != 0 {
		pr.outbox.flush(true)
		if pr.sendAcks(); sweep {
			pr.sweep(now, ticked)
		}
		pr.outbox.flush(false)
	}
	return t.sweepAt
}

// sendProbes sends a round. The first release answers only the last that it gets, so
// the sizes must rise. That also keeps them out of one run, which some devices pass
// whole though they would drop its datagrams.
func (pr *prober) sendProbes(to netip.AddrPort, sizes []int) {
	if len(sizes) == 0 {
		return
	}
	pr.round++
	for _, size := range sizes {
		probe := wire.Probe{Nonce: pr.neighbors.token + wire.Token(pr.round)<<sizeBits + wire.Token(size), Client: !pr.neighbors.running}
		head := probe.AppendHeader(pr.head[:0])
		pr.outbox.queuePadded(to, head, size)
		pr.head = head
	}
}

// readNonce reports whether a nonce is that of a recent probe of ours, and of which.
func (pr *prober) readNonce(nonce wire.Token) (r round, size int, ok bool) {
	nonce -= pr.neighbors.token
	r, size = round(nonce>>sizeBits), int(nonce&(1<<sizeBits-1))
	return r, size, r != 0 && pr.round-r < recentRounds
}

// echoes reports whether a beacon's echo proves that it was made after we started. The
// first release takes a probe's nonce for our token.
func (pr *prober) echoes(echo wire.Token) bool {
	_, _, probed := pr.readNonce(echo)
	return probed || echo == pr.neighbors.token
}

// hearProbing takes probes and their answers, and reports whether the frame has no other use.
func (pr *prober) hearProbing(now wire.Time, p *peer, from netip.AddrPort, multicast bool, frame []byte) bool {
	switch kind := wire.KindOf(frame); kind {
	case wire.KindProbeAck:
		var ack wire.ProbeAck
		if ack.Decode(frame) != nil {
			pr.drops.Malformed++
		} else {
			pr.onAck(now, p.session.id, from, &ack, false)
		}
		return true
	case wire.KindBeacon, wire.KindLocate, wire.KindRoster:
		var probe wire.Probe
		if probe.Decode(frame) != nil {
			return !multicast && pr.onAck(now, p.session.id, from, &wire.ProbeAck{Nonce: wire.ProbeEcho(frame)}, true) && kind == wire.KindRoster
		}
		a := p.arrivedBy(multicast)
		if !a.owed {
			pr.owed = append(pr.owed, a)
		}
		if !a.owed || len(frame) >= a.size {
			a.owed, a.size, a.to, a.ack = true, len(frame), from, wire.ProbeAck{Nonce: probe.Nonce, Multicast: multicast}
		}
		return true
	default:
		return false
	}
}

// onAck reports whether the answer is to a probe of ours.
func (pr *prober) onAck(now wire.Time, id wire.MemberID, from netip.AddrPort, ack *wire.ProbeAck, released bool) bool {
	r, size, ok := pr.readNonce(ack.Nonce)
	if !ok {
		return false
	}
	var s *search
	if c := pr.neighbors.byID[id]; ack.Multicast && c != nil {
		s = &c.multicast
	} else if p := pr.paths.find(from); !ack.Multicast && p != nil {
		s, p.released = &p.search, released
	} else {
		return true
	}
	before := s.size
	if s.answer(now, r, size, ack.Largest); s.size != before {
		pr.paths.sweepAt = now
	}
	// Nobody else wakes for a deadline that has come nearer.
	if due := s.dueAt(); due < pr.paths.sweepAt || pr.paths.sweepAt <= now {
		pr.paths.sweepAt, pr.stirred = min(due, pr.paths.sweepAt), true
	}
	return true
}

// sendAcks answers once for all the probes that one batch has brought from a sender.
func (pr *prober) sendAcks() {
	for _, a := range pr.owed {
		a.owed, a.ack.Largest = false, a.largest
		pr.head = a.ack.Append(pr.head[:0])
		pr.outbox.queuePadded(a.to, pr.head, 0)
	}
	clear(pr.owed)
	pr.owed = pr.owed[:0]
}
