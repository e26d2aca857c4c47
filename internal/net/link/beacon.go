package link

import (
	"net/netip"
	"slices"

	"github.com/urgc/urgc/internal/wire"
	"github.com/urgc/urgc/uic/transport"
)

const (
	// rebuffOver is the size of a sealed rebuff. Only a larger datagram draws
	// one, so a rebuff never draws another and never amplifies.
	rebuffOver = headerSize + groupSize + 1 + tagSize
	// maxRebuffs bounds the rebuffs of one tick.
	maxRebuffs = 2
)

func (l *Link) onBeacon(c *contact, from netip.AddrPort, b *wire.Beacon) {
	m := &l.neighbors
	c.token, c.owed, m.urgent = b.Token, c.owed || b.Ask, true
	if !l.prober.echoes(b.Echo) {
		return // it may be a recording, which must not steer copies to its address
	}
	if !c.proven {
		c.proven, c.owed = true, c.owed || c.deaf
	}
	if c.addr != from {
		m.noteAlias(c, c.addr)
	}
	c.addr, c.lost = from, b.Lost
	if b.Copying != c.served {
		c.served, c.servedAt, c.tries = b.Copying, m.clock, 0
		c.beaconAt = min(c.beaconAt, m.clock+tick)
	}
	if b.Deaf && !c.wants {
		// It has multicast just now, as we are about to. That shows at once
		// whether the fault is real, and whether it goes both ways.
		c.wantsAt, m.announce = m.clock, true
		if m.clock-c.multicastAt > silence {
			c.multicastAt = longAgo
		}
	}
	c.wants = b.Deaf
	for _, s := range b.Sightings {
		known := m.byID[s.ID]
		if known == nil && s.ID != l.self.id {
			known = m.add(m.clock, s.ID)
			known.multicastAt = longAgo
		}
		if known != nil && !known.met && known.addr != s.Addr {
			known.addr, known.owed, known.tries = s.Addr, true, 0
		}
	}
}

// sendBeacons sends what is owed and, if a tick is due, what is periodic.
func (l *Link) sendBeacons(due bool) {
	m := &l.neighbors
	period := m.period()
	var guide *contact // whom to ask for addresses
	if due && slices.ContainsFunc(m.all, func(c *contact) bool { return c.deaf && c.member && !c.met }) {
		guide = m.nextLive(nil)
	}
	for _, c := range m.all {
		routine := due && m.clock >= c.beaconAt && (c.deaf || c.wants || c.unsettled())
		c.owed = (c.owed || routine || c == guide) && c.addr.IsValid()
		m.announce = m.announce || c.owed && c.deaf && !c.served && c.tries < quickTries
	}
	// The multicast goes first, so that it is there when the others are judged.
	// One serves for many contacts: one each would make founding cost n cubed.
	announce := m.announce && m.clock >= m.announceAt
	if !l.cfg.NoMulticast && (announce || due && m.clock-m.spokeAt >= period) {
		m.spokeAt, m.announceAt = m.clock, m.clock+tick/10
		l.sendBeacon(netip.AddrPort{}, &wire.Beacon{})
	}
	m.announce = false
	for _, c := range m.all {
		if c.owed {
			l.greet(c, c == guide)
		}
		if c.moved.IsValid() {
			l.askWhereItMoved(c)
		}
	}
	if due {
		l.knockAtSeeds()
	}
}

func (l *Link) greet(c *contact, lost bool) {
	m := &l.neighbors
	m.out = wire.Beacon{
		Echo: c.token, Ask: c.unsettled() || lost, Deaf: c.deaf, Copying: c.wants, Lost: lost,
		Sightings: m.out.Sightings[:0],
	}
	if c.wants || c.lost {
		for range wire.MaxSightings {
			other := m.nextLive(c)
			if other == nil || len(m.out.Sightings) != 0 && other.id == m.out.Sightings[0].ID {
				break
			}
			m.out.Sightings = append(m.out.Sightings, wire.Sighting{ID: other.id, Addr: other.addr})
		}
	}
	l.sendBeacon(c.addr, &m.out)
	c.owed, c.lost, c.beaconAt = false, false, m.clock+refreshAfter*m.period()
	if c.unsettled() && c.tries < quickTries {
		c.tries++
		c.beaconAt = m.clock + tick/2
	}
}

// nextLive goes round the contacts that we can vouch for. Passing on hearsay
// would keep a dead process's address going round for ever.
func (m *neighbors) nextLive(except *contact) *contact {
	for range m.all {
		m.gossip = (m.gossip + 1) % len(m.all)
		if c := m.all[m.gossip]; c != except && c.met && (c.proven || c.member) && m.alive(c) {
			return c
		}
	}
	return nil
}

// Knock queues a beacon that any member at the address answers.
func (l *Link) Knock(addr netip.AddrPort) { l.sendBeacon(addr, &wire.Beacon{Ask: true}) }

func (l *Link) sendBeacon(to netip.AddrPort, b *wire.Beacon) {
	b.Token = l.neighbors.token
	l.neighbors.frame = b.Append(l.neighbors.frame[:0])
	l.queue(to, 0, l.neighbors.frame, nil)
}

// HintUpgrade sends a process two bytes that pass for a later wire version. That is
// the only way to make the first release tell its operator to upgrade it. They are
// too few to draw a rebuff.
func (l *Link) HintUpgrade(id wire.MemberID) {
	if addr := l.Address(id); addr.IsValid() {
		l.cfg.Send([]transport.Packet{{Addr: addr, Data: []byte{magic, version + 1}}})
	}
}

// rebuff answers a unicast that we cannot open with the smallest datagram there
// is. Its sender cannot open that either, and so learns that its key, cluster
// name or version differs, where it would otherwise hear nothing at all.
func (l *Link) rebuff(to netip.AddrPort, multicast bool, size int) {
	if m := &l.neighbors; m.running && !multicast && size > rebuffOver && m.rebuffs < maxRebuffs {
		m.rebuffs++
		l.queue(to, 0, []byte{byte(wire.KindBeacon)}, nil)
	}
}
