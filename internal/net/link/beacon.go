package link

import (
	"net/netip"
	"slices"

	"github.com/urgc/urgc/internal/wire"
)

const (
	// rebuffOver is the size of a sealed rebuff. Only a larger datagram draws
	// one, so a rebuff never draws another and never amplifies.
	rebuffOver = headerSize + groupSize + 1 + tagSize
	// maxRebuffs bounds the rebuffs of one tick.
	maxRebuffs = 2
)

// beacons tells the neighbors what this process needs of them, and takes what they say.
type beacons struct {
	neighbors *neighbors
	outbox    *outbox
	prober    *prober

	announce   bool      // a multicast beacon is due now
	announceAt wire.Time // and is not held back after this
	rebuffs    int       // since the last tick
	gossip     int       // goes round the contacts
	newSeeds   bool      // none has been asked yet
	nextSeed   int

	out   wire.Beacon
	frame []byte
}

func (bs *beacons) hear(c *contact, from netip.AddrPort, b *wire.Beacon) {
	m := bs.neighbors
	c.token, c.owed, m.urgent = b.Token, c.owed || b.Ask, true
	if !bs.prober.echoes(b.Echo) {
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
		c.wantsAt, bs.announce = m.clock, true
		if m.clock-c.multicastAt > silence {
			c.multicastAt = longAgo
		}
	}
	c.wants = b.Deaf
	for _, s := range b.Sightings {
		known := m.byID[s.ID]
		if known == nil && s.ID != m.self {
			known = m.add(m.clock, s.ID)
			known.multicastAt = longAgo
		}
		if known != nil && !known.met && known.addr != s.Addr {
			known.addr, known.owed, known.tries = s.Addr, true, 0
		}
	}
}

// step sends what is owed and, if a tick is due, what is periodic.
func (bs *beacons) step(due bool) {
	m := bs.neighbors
	period := m.period()
	var guide *contact // whom to ask for addresses
	if due && slices.ContainsFunc(m.all, func(c *contact) bool { return c.deaf && c.member && !c.met }) {
		guide = bs.nextLive(nil)
	}
	for _, c := range m.all {
		routine := due && m.clock >= c.beaconAt && (c.deaf || c.wants || c.unsettled())
		c.owed = (c.owed || routine || c == guide) && c.addr.IsValid()
		bs.announce = bs.announce || c.owed && c.deaf && !c.served && c.tries < quickTries
	}
	// The multicast goes first, so that it is there when the others are judged.
	// One serves for many contacts: one each would make founding cost n cubed.
	announce := bs.announce && m.clock >= bs.announceAt
	if !m.noMulticast && (announce || due && m.clock-m.spokeAt >= period) {
		m.spokeAt, bs.announceAt = m.clock, m.clock+tick/10
		bs.send(netip.AddrPort{}, &wire.Beacon{})
	}
	bs.announce = false
	for _, c := range m.all {
		if c.owed {
			bs.greet(c, c == guide)
		}
		if c.moved.IsValid() {
			bs.askWhereItMoved(c)
		}
	}
	if due {
		bs.knockAtSeeds()
	}
}

func (bs *beacons) greet(c *contact, lost bool) {
	m := bs.neighbors
	bs.out = wire.Beacon{
		Echo: c.token, Ask: c.unsettled() || lost, Deaf: c.deaf, Copying: c.wants, Lost: lost,
		Sightings: bs.out.Sightings[:0],
	}
	if c.wants || c.lost {
		for range wire.MaxSightings {
			other := bs.nextLive(c)
			if other == nil || len(bs.out.Sightings) != 0 && other.id == bs.out.Sightings[0].ID {
				break
			}
			bs.out.Sightings = append(bs.out.Sightings, wire.Sighting{ID: other.id, Addr: other.addr})
		}
	}
	bs.send(c.addr, &bs.out)
	c.owed, c.lost, c.beaconAt = false, false, m.clock+refreshAfter*m.period()
	if c.unsettled() && c.tries < quickTries {
		c.tries++
		c.beaconAt = m.clock + tick/2
	}
}

// nextLive goes round the contacts that we can vouch for. Passing on hearsay
// would keep a dead process's address going round for ever.
func (bs *beacons) nextLive(except *contact) *contact {
	m := bs.neighbors
	for range m.all {
		bs.gossip = (bs.gossip + 1) % len(m.all)
		if c := m.all[bs.gossip]; c != except && c.met && (c.proven || c.member) && m.alive(c) {
			return c
		}
	}
	return nil
}

func (bs *beacons) knock(addr netip.AddrPort) { bs.send(addr, &wire.Beacon{Ask: true}) }

func (bs *beacons) send(to netip.AddrPort, b *wire.Beacon) {
	b.Token = bs.neighbors.token
	bs.frame = b.Append(bs.frame[:0])
	bs.outbox.queue(to, 0, bs.frame, nil)
}

// rebuff answers a unicast that we cannot open with the smallest datagram there
// is. Its sender cannot open that either, and so learns that its key, cluster
// name or version differs, where it would otherwise hear nothing at all.
func (bs *beacons) rebuff(to netip.AddrPort, multicast bool, size int) {
	if m := bs.neighbors; m.running && !multicast && size > rebuffOver && bs.rebuffs < maxRebuffs {
		bs.rebuffs++
		bs.outbox.queue(to, 0, []byte{byte(wire.KindBeacon)}, nil)
	}
}

// askWhereItMoved asks a contact for proof of its new address. It answers to where it
// knows us, so if we have moved too, the question must itself prove our address. That
// proof is not handed to whoever plays a recording.
func (bs *beacons) askWhereItMoved(c *contact) {
	if c.movedLive {
		bs.send(c.moved, &wire.Beacon{Ask: true, Echo: c.token, Deaf: c.deaf, Copying: c.wants})
	} else {
		bs.knock(c.moved)
	}
	c.moved = netip.AddrPort{}
}
