package link

import (
	"net/netip"
	"slices"
	"time"

	"github.com/urgc/urgc/internal/wire"
	"github.com/urgc/urgc/uic/transport"
)

// The neighbors make "everyone" true where multicast is not. The receiver decides:
// a process that misses another's multicasts asks it for unicast copies, and says
// when it hears them again. A wrong guess costs only duplicates.

const (
	tick = 100 * time.Millisecond
	// leeway lets a tick ride on the step for a heartbeat, which saves an idle
	// member a wake-up.
	leeway = tick / 10
	// silence with no multicast from anyone is an outage, since even an idle
	// group turns more often. It is well under the least time to an exclusion.
	silence = 250 * time.Millisecond
	// quickTries beacons go a tick apart, before an unanswered one is taken for
	// a dead peer.
	quickTries = 6

	// These count beacon periods.
	deafAfter    = 3
	refreshAfter = 2
	forgetAfter  = 8
)

type neighbors struct {
	contacts
	running bool      // Step has been called; a client's link never is
	bornAt  wire.Time // when it first was
	token   wire.Token
	view    []wire.Member

	seeds    []netip.AddrPort
	newSeeds bool // none has been asked yet
	nextSeed int
	aliases  map[netip.AddrPort]alias // by seed

	// This clock stands still while the process does, so that a pause of
	// our own makes nobody look silent.
	clock, paused wire.Time
	tickAt        wire.Time
	urgent        bool

	multicastAt wire.Time // when anyone's last arrived
	spokeAt     wire.Time // when our last went out with no copy to overtake it
	announce    bool      // a multicast beacon is due now
	announceAt  wire.Time // and is not held back after this
	rebuffs     int       // since the last tick

	copies    []netip.AddrPort
	allCopied bool
	fanned    []transport.Packet

	in, out wire.Beacon
	frame   []byte
	gossip  int // goes round the contacts
}

func (m *neighbors) advance(now wire.Time) wire.Time {
	if m.clock = now - m.paused; m.clock > m.tickAt+tick {
		m.paused += m.clock - m.tickAt - tick
		m.clock = m.tickAt + tick
	}
	return m.clock
}

func (m *neighbors) hurry() { m.urgent = true }

// period is the time between beacons. It grows with the group, so that an idle
// member gets about as many in a large group as in a small one.
func (m *neighbors) period() time.Duration { return max(4*tick, time.Duration(len(m.all)+1)*tick/2) }

func (m *neighbors) alive(c *contact) bool { return m.clock-c.heardAt < forgetAfter*m.period() }

// Step keeps frames for everyone reaching the members of a view, which is empty
// while there is none, and whoever is on the way in. It returns when to call it
// again. Call it also after each batch of datagrams.
func (l *Link) Step(now wire.Time, view []wire.Member) wire.Time {
	m := &l.neighbors
	if !m.running {
		m.running, m.bornAt, m.paused, m.multicastAt = true, now, now, longAgo
	}
	clock := m.advance(now)
	if len(view) != len(m.view) || len(view) != 0 && &view[0] != &m.view[0] {
		l.install(view)
	}
	due := clock >= m.tickAt-leeway
	if due || m.urgent {
		l.Flush()
		if m.urgent = false; due {
			m.tickAt, m.rebuffs, l.twins.challenges = clock+tick, 0, 0
		}
		m.review()
		l.sendBeacons(due)
		l.flush(false)
	}
	return min(m.tickAt+leeway+m.paused, l.stepPaths(now, due))
}

func (l *Link) install(view []wire.Member) {
	m := &l.neighbors
	for _, c := range m.all {
		c.member = slices.ContainsFunc(view, func(v wire.Member) bool { return v.ID == c.id })
	}
	for _, v := range view {
		if v.ID != l.self.id && m.byID[v.ID] == nil {
			c := m.add(m.clock, v.ID)
			c.member, c.addr = true, l.peers.address(v.ID)
		}
	}
	m.view, m.urgent = view, true
}

// review decides whose multicasts we miss, and who gets copies of ours.
func (m *neighbors) review() {
	period := m.period()
	m.drop(func(c *contact) bool { return !c.member && !m.alive(c) })
	m.copies, m.allCopied = m.copies[:0], len(m.view) != 0
	for _, c := range m.all {
		if !c.deaf && (m.clock-m.multicastAt > silence || m.clock-c.multicastAt > deafAfter*period) {
			c.deaf, c.owed, c.tries = true, true, 0
		}
		// A process that has taken over an address gets its copies only once.
		if c.wants && m.alive(c) && !slices.Contains(m.copies, c.addr) {
			m.copies = append(m.copies, c.addr)
		}
		m.allCopied = m.allCopied && (c.wants || !c.member && !c.met)
	}
}

// fanOut adds the copies to a batch. They share the sealed bytes.
func (l *Link) fanOut(packets []transport.Packet) []transport.Packet {
	m := &l.neighbors
	if len(m.copies) == 0 && !l.cfg.NoMulticast {
		if slices.ContainsFunc(packets, func(p transport.Packet) bool { return p.Group }) {
			m.spokeAt = m.clock
		}
		return packets
	}
	m.fanned = m.fanned[:0]
	for _, p := range packets {
		if !p.Group || !m.allCopied && !l.cfg.NoMulticast {
			m.fanned = append(m.fanned, p)
		}
		if p.Group {
			for _, addr := range m.copies {
				m.fanned = append(m.fanned, transport.Packet{Addr: addr, Data: p.Data, Segment: p.Segment})
			}
		}
	}
	return m.fanned
}

// hear notes an authentic frame, and reports whether it is for the layers above.
func (l *Link) hear(now wire.Time, p *peer, from netip.AddrPort, multicast bool, frame []byte) bool {
	m, kind := &l.neighbors, wire.KindOf(frame)
	if l.cfg.Info != nil && l.prober.hearProbing(now, p, from, multicast, frame) {
		return false
	}
	if !m.running {
		return kind != wire.KindBeacon
	}
	if kind == wire.KindBeacon && len(frame) == 1 {
		return false // a rebuff, for a datagram that was damaged on its way
	}
	clock := m.advance(now)
	c := p.contact
	if c == nil || c.dropped {
		if c = m.byID[p.session.id]; c == nil {
			if !takesPart(kind) {
				return true
			}
			if c = m.add(clock, p.session.id); !multicast && kind == wire.KindBeacon {
				c.multicastAt = longAgo
			}
			m.hurry()
		}
		p.contact = c
	}
	switch {
	case !c.proven:
		c.addr = p.addr
	case from != c.addr:
		m.hearElsewhere(c, p, from)
	default:
		c.atAddrAt, c.atAddr = clock, p
	}
	if c.wants && !m.alive(c) {
		m.hurry()
	}
	c.met, c.heardAt = true, clock
	l.watchSessions(c, p)
	if multicast {
		m.hearMulticast(c)
	}
	switch {
	case kind == wire.KindBeacon:
		switch {
		case m.in.Decode(frame) != nil:
			l.drops.Malformed++
		case m.in.Relayed:
			l.onRelayed(now, c, from, &m.in)
		case !multicast:
			l.onBeacon(c, from, &m.in)
		}
		return false
	case kind == wire.KindHello && len(m.view) == 0 && !c.proven:
		// A process with no group has nothing else by which to tell a founder
		// from a recording of one.
		c.challenge, c.owed, m.urgent = true, true, true
		return false
	}
	return true
}

func takesPart(kind wire.Kind) bool {
	switch kind {
	case wire.KindBeacon, wire.KindHello, wire.KindBase, wire.KindLearn, wire.KindRequest, wire.KindDecision, wire.KindHold:
		return true
	default:
		return false
	}
}

func (m *neighbors) hearMulticast(c *contact) {
	if c.deaf {
		period := m.period()
		if m.clock-c.multicastAt > deafAfter*period {
			c.streakAt = m.clock
		}
		// After a real outage, one beacon that gets through proves little.
		if !c.inboundOutage() || m.clock-c.streakAt > period*3/2 {
			c.deaf, c.owed, c.tries, m.urgent = false, true, 0, true
		}
	}
	c.multicastAt, m.multicastAt = m.clock, m.clock
}

// Urgent reports whether a datagram that gave no frame has left work for Step.
func (l *Link) Urgent() bool {
	return l.neighbors.urgent || l.prober.stirred || len(l.prober.owed) != 0
}
