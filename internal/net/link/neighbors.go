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
	self        wire.MemberID
	noMulticast bool

	running bool      // Step has been called; a client's link never is
	bornAt  wire.Time // when it first was
	token   wire.Token
	view    []wire.Member

	seeds   []netip.AddrPort
	aliases map[netip.AddrPort]alias // by seed

	// This clock stands still while the process does, so that a pause of
	// our own makes nobody look silent.
	clock, paused wire.Time
	tickAt        wire.Time
	urgent        bool

	multicastAt wire.Time // when anyone's last arrived
	spokeAt     wire.Time // when our last went out with no copy to overtake it

	copies    []netip.AddrPort
	allCopied bool
	fanned    []transport.Packet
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

func (m *neighbors) install(view []wire.Member, known *peers) {
	for _, c := range m.all {
		c.member = slices.ContainsFunc(view, func(v wire.Member) bool { return v.ID == c.id })
	}
	for _, v := range view {
		if v.ID != m.self && m.byID[v.ID] == nil {
			c := m.add(m.clock, v.ID)
			c.member, c.addr = true, known.address(v.ID)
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
func (m *neighbors) fanOut(packets []transport.Packet) []transport.Packet {
	if len(m.copies) == 0 && !m.noMulticast {
		if slices.ContainsFunc(packets, func(p transport.Packet) bool { return p.Group }) {
			m.spokeAt = m.clock
		}
		return packets
	}
	m.fanned = m.fanned[:0]
	for _, p := range packets {
		if !p.Group || !m.allCopied && !m.noMulticast {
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

// hear notes a frame of a session, and returns its contact, which a client has not.
func (m *neighbors) hear(now wire.Time, p *peer, from netip.AddrPort, multicast bool, kind wire.Kind) *contact {
	clock := m.advance(now)
	c := p.contact
	if c == nil || c.dropped {
		if c = m.byID[p.session.id]; c == nil {
			if !takesPart(kind) {
				return nil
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
	return c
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

// fan is how many datagrams leave for each that is sent to everyone.
func (m *neighbors) fan() int {
	if m.allCopied || m.noMulticast {
		return max(1, len(m.copies))
	}
	return len(m.copies) + 1
}
