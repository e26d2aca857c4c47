package link

import (
	"net/netip"
	"time"

	"github.com/urgc/urgc/internal/wire"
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

// probes is the link's side of sending probes and of answering them.
type probes struct {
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

// sendProbes sends a round. The first release answers only the last that it gets, so
// the sizes must rise. That also keeps them out of one run, which some devices pass
// whole though they would drop its datagrams.
func (l *Link) sendProbes(to netip.AddrPort, sizes []int) {
	if len(sizes) == 0 {
		return
	}
	l.probes.round++
	for _, size := range sizes {
		probe := wire.Probe{Nonce: l.neighbors.token + wire.Token(l.probes.round)<<sizeBits + wire.Token(size), Client: !l.neighbors.running}
		head := probe.AppendHeader(l.probes.head[:0])
		l.queue(to, 0, head, padding[:max(0, size-l.overhead()-len(head))])
		l.probes.head = head
	}
}

// readNonce reports whether a nonce is that of a recent probe of ours, and of which.
func (l *Link) readNonce(nonce wire.Token) (r round, size int, ok bool) {
	nonce -= l.neighbors.token
	r, size = round(nonce>>sizeBits), int(nonce&(1<<sizeBits-1))
	return r, size, r != 0 && l.probes.round-r < recentRounds
}

// echoes reports whether a beacon's echo proves that it was made after we started. The
// first release takes a probe's nonce for our token.
func (l *Link) echoes(echo wire.Token) bool {
	_, _, probed := l.readNonce(echo)
	return probed || echo == l.neighbors.token
}

// hearProbing takes probes and their answers, and reports whether the frame has no other use.
func (l *Link) hearProbing(now wire.Time, p *peer, from netip.AddrPort, multicast bool, frame []byte) bool {
	switch kind := wire.KindOf(frame); {
	case l.cfg.Info == nil:
	case kind == wire.KindProbeAck:
		var ack wire.ProbeAck
		if ack.Decode(frame) != nil {
			l.drops.Malformed++
		} else {
			l.onAck(now, p.session.id, from, &ack, false)
		}
		return true
	case kind == wire.KindBeacon || kind == wire.KindLocate || kind == wire.KindRoster:
		var probe wire.Probe
		if probe.Decode(frame) != nil {
			return !multicast && l.onAck(now, p.session.id, from, &wire.ProbeAck{Nonce: wire.ProbeEcho(frame)}, true) && kind == wire.KindRoster
		}
		a := p.arrivedBy(multicast)
		if !a.owed {
			l.probes.owed = append(l.probes.owed, a)
		}
		if !a.owed || len(frame) >= a.size {
			a.owed, a.size, a.to, a.ack = true, len(frame), from, wire.ProbeAck{Nonce: probe.Nonce, Multicast: multicast}
		}
		return true
	}
	return false
}

// onAck reports whether the answer is to a probe of ours.
func (l *Link) onAck(now wire.Time, id wire.MemberID, from netip.AddrPort, ack *wire.ProbeAck, released bool) bool {
	r, size, ok := l.readNonce(ack.Nonce)
	if !ok {
		return false
	}
	var s *search
	if c := l.neighbors.byID[id]; ack.Multicast && c != nil {
		s = &c.multicast
	} else if p := l.paths.find(from); !ack.Multicast && p != nil {
		s, p.released = &p.search, released
	} else {
		return true
	}
	before := s.size
	if s.answer(now, r, size, ack.Largest); s.size != before {
		l.paths.sweepAt = now
	}
	// Nobody else wakes for a deadline that has come nearer.
	if due := s.dueAt(); due < l.paths.sweepAt || l.paths.sweepAt <= now {
		l.paths.sweepAt, l.probes.stirred = min(due, l.paths.sweepAt), true
	}
	return true
}

// sendAcks answers once for all the probes that one batch has brought from a sender.
func (l *Link) sendAcks() {
	for _, a := range l.probes.owed {
		a.owed, a.ack.Largest = false, a.largest
		l.probes.head = a.ack.Append(l.probes.head[:0])
		l.queue(a.to, 0, l.probes.head, nil)
	}
	clear(l.probes.owed)
	l.probes.owed = l.probes.owed[:0]
}
