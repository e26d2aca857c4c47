// Package link turns frames into datagrams and back. It seals and checks them,
// rejects replays, finds the size that each path carries and cuts frames that exceed
// it, learns addresses, and stands in for multicast where that fails. Like the layers
// above it is a plain state machine.
package link

import (
	"encoding/binary"
	"net/netip"
	"slices"

	"github.com/urgc/urgc/internal/wire"
	"github.com/urgc/urgc/uic/transport"
)

const (
	// MinDatagram and MaxDatagram bound the datagram size of a network.
	MinDatagram = 512
	MaxDatagram = 9000

	// PortCheck is a datagram that a link ignores. It is sent to see whether the host refuses it.
	PortCheck = "U?"
)

// Config sets up a link.
type Config struct {
	Key         *[32]byte // nil sends in the clear, with a checksum
	Cluster     string
	Self        wire.MemberID
	Run         uint32 // random for each link
	Counter     uint64 // random for each link
	MaxDatagram int
	Send        func([]transport.Packet)
	SealLimit   int // datagrams for each session key; zero is sealLimit

	Addr        netip.AddrPort // our own, which is no seed
	NoMulticast bool
	// Info gives the present MaxDatagram and SendBuffer. Without it the link neither
	// probes nor knows a probe, as in the first release.
	Info func() transport.Info
	// SendRoom, if set, is how much of the SendBuffer is free.
	SendRoom func() int
}

// Link is one process's end of the network. It routes datagrams and time among its
// parts, each of which knows only some that are listed before it.
type Link struct {
	addr     netip.AddrPort
	sendRoom func() int
	beacon   wire.Beacon // the one at hand

	drops     Drops
	strangers strangers
	parts     assemblies
	peers     peers
	keyring   keyring
	neighbors neighbors
	paths     paths
	outbox    outbox
	prober    prober
	beacons   beacons
	twins     twins
}

// New returns a link that has heard from nobody.
func New(cfg Config) *Link {
	l := &Link{addr: cfg.Addr, sendRoom: cfg.SendRoom, keyring: newKeyring(&cfg)}
	l.neighbors = neighbors{
		contacts: contacts{byID: map[wire.MemberID]*contact{}},
		self:     cfg.Self, noMulticast: cfg.NoMulticast, token: wire.Token(cfg.Counter | 1),
	}
	size := min(cfg.MaxDatagram, MaxDatagram)
	l.paths = paths{ceiling: size, group: size, byAddr: map[netip.AddrPort]*path{}}
	l.outbox = newOutbox(&cfg, &l.keyring, &l.neighbors)
	l.prober = prober{paths: &l.paths, neighbors: &l.neighbors, drops: &l.drops, outbox: &l.outbox, info: cfg.Info}
	l.beacons = beacons{neighbors: &l.neighbors, outbox: &l.outbox, prober: &l.prober}
	l.twins = twins{neighbors: &l.neighbors, outbox: &l.outbox}
	return l
}

// SetKeys seals under the first key from now on, and opens with any of them. It
// is for a link that has a key already.
func (l *Link) SetKeys(keys [][32]byte) { l.keyring.set(&l.peers, keys) }

// SetSeeds replaces the addresses at which Step looks for other processes.
func (l *Link) SetSeeds(seeds []netip.AddrPort) {
	l.neighbors.seeds = slices.DeleteFunc(slices.Clone(seeds), func(seed netip.AddrPort) bool { return seed == l.addr })
	l.beacons.newSeeds = true
	l.neighbors.aliases = map[netip.AddrPort]alias{}
	l.neighbors.hurry()
}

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
		m.install(view, &l.peers)
	}
	due := clock >= m.tickAt-leeway
	if due || m.urgent {
		l.Flush()
		if m.urgent = false; due {
			m.tickAt, l.beacons.rebuffs, l.twins.challenges = clock+tick, 0, 0
		}
		m.review()
		l.beacons.step(due)
		l.outbox.flush(false)
	}
	return min(m.tickAt+leeway+m.paused, l.prober.step(now, due))
}

// StepPaths answers probes, sends those that are due, and returns when to call it
// again. A client calls it after it has sent, and Step does for a member.
func (l *Link) StepPaths(now wire.Time) wire.Time { return l.prober.step(now, false) }

// Urgent reports whether a datagram that gave no frame has left work for Step.
func (l *Link) Urgent() bool {
	return l.neighbors.urgent || l.prober.stirred || len(l.prober.owed) != 0
}

// Send queues the frame head+body for one process, or for wire.Everyone. A
// process whose address is not known yet is reached through the group.
func (l *Link) Send(to wire.MemberID, group wire.GroupID, head, body []byte) {
	l.SendTo(l.Address(to), group, head, body)
}

// SendTo is Send for an address. The zero address is the whole group.
func (l *Link) SendTo(addr netip.AddrPort, group wire.GroupID, head, body []byte) {
	// A path that has sunk to the least size must be tried again too, so even half of that counts as use.
	size, most := len(head)+len(body)+l.keyring.overhead(), l.paths.ceiling
	if size > MinDatagram/2 && l.prober.info != nil {
		if most = l.paths.size(addr); size > min(most/2, MinDatagram) {
			l.paths.use(addr)
		}
	}
	if size <= most {
		l.outbox.queue(addr, group, head, body)
	} else {
		l.outbox.queueParts(addr, group, head, body, most-l.keyring.overhead())
	}
}

// Knock queues a beacon that any member at the address answers.
func (l *Link) Knock(addr netip.AddrPort) { l.beacons.knock(addr) }

// HintUpgrade sends a process two bytes that pass for a later wire version. That is
// the only way to make the first release tell its operator to upgrade it. They are
// too few to draw a rebuff.
func (l *Link) HintUpgrade(id wire.MemberID) {
	if addr := l.Address(id); addr.IsValid() {
		l.outbox.send([]transport.Packet{{Addr: addr, Data: []byte{magic, version + 1}}})
	}
}

// Flush sends what is queued.
func (l *Link) Flush() { l.outbox.flush(true) }

// Frame is an authentic frame, seen for the first time.
type Frame struct {
	From  wire.MemberID
	Group wire.GroupID
	Bytes []byte // valid until the next Open
}

// Open checks a datagram, overwriting it, and returns its frame if it has one.
// Nothing is remembered of a datagram that is not authentic.
func (l *Link) Open(now wire.Time, from netip.AddrPort, datagram []byte) (Frame, bool) {
	return l.OpenVia(now, from, false, datagram)
}

// OpenVia is Open for a link that steps, which must know what came by multicast.
func (l *Link) OpenVia(now wire.Time, from netip.AddrPort, multicast bool, datagram []byte) (Frame, bool) {
	if string(datagram) == PortCheck {
		return Frame{}, false
	}
	h, drop := l.keyring.admit(&l.drops, datagram)
	if drop != nil {
		if *drop++; drop != &l.drops.Malformed && drop != &l.drops.Oversized {
			l.refuse(now, from, multicast, len(datagram), drop)
		}
		return Frame{}, false
	}
	if h.session.id == l.neighbors.self {
		l.hearSelf(now, h.session, from, datagram)
		return Frame{}, false
	}
	p, body := l.keyring.authenticate(&l.peers, h.session, datagram)
	if p == nil {
		l.drops.Damaged++
		l.refuse(now, from, multicast, len(datagram), &l.drops.Damaged)
		return Frame{}, false
	}
	fresh, newest := p.windows[h.counter>>laneShift].admit(h.counter)
	if !fresh {
		// A multicast and its copy may both arrive.
		if c := p.contact; c == nil || !c.deaf && !c.served {
			l.drops.Replayed++
		}
		return Frame{}, false
	}
	if p.heardAt = now; newest && (p.addr != from || !p.latest) {
		l.peers.move(p, from)
	}
	f := Frame{h.session.id, wire.GroupID(binary.BigEndian.Uint64(body)), body[groupSize:]}
	if p.arrivedBy(multicast).add(now, len(datagram)); !l.hear(now, p, from, multicast, f.Bytes) {
		return Frame{}, false
	}
	if f.Group == 0 && wire.KindOf(f.Bytes) == wire.KindLocate {
		l.strangers.note(now, from, Seeking)
	}
	if wire.KindOf(f.Bytes) == wire.KindPart {
		var part wire.Part
		if part.Decode(f.Bytes) != nil {
			l.drops.Malformed++
			return Frame{}, false
		}
		// The whole frame faces the same checks as if it had come in one datagram.
		if f.Bytes = l.parts.add(&part); len(f.Bytes) == 0 || !l.hear(now, p, from, multicast, f.Bytes) {
			return Frame{}, false
		}
	}
	return f, true
}

// hear notes an authentic frame, and reports whether it is for the layers above.
func (l *Link) hear(now wire.Time, p *peer, from netip.AddrPort, multicast bool, frame []byte) bool {
	m, kind := &l.neighbors, wire.KindOf(frame)
	if l.prober.info != nil && l.prober.hearProbing(now, p, from, multicast, frame) {
		return false
	}
	if !m.running {
		return kind != wire.KindBeacon
	}
	if kind == wire.KindBeacon && len(frame) == 1 {
		return false // a rebuff, for a datagram that was damaged on its way
	}
	c := m.hear(now, p, from, multicast, kind)
	if c == nil {
		return true
	}
	l.twins.watchSessions(c, p)
	if multicast {
		m.hearMulticast(c)
	}
	switch {
	case kind == wire.KindBeacon:
		switch {
		case l.beacon.Decode(frame) != nil:
			l.drops.Malformed++
		case l.beacon.Relayed:
			l.twins.onRelayed(now, c, from, &l.beacon)
		case !multicast:
			l.beacons.hear(c, from, &l.beacon)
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

// hearSelf takes a datagram that bears our own ID.
func (l *Link) hearSelf(now wire.Time, s session, from netip.AddrPort, datagram []byte) {
	if !l.neighbors.running || l.keyring.used(s.run) {
		return
	}
	p, body := l.keyring.authenticate(&l.peers, s, datagram)
	if p == nil {
		return
	}
	p.heardAt = now
	l.twins.hear(now, from, body[groupSize:])
}

// refuse takes a datagram that looks like a member's and does not open. Drop is its counter.
func (l *Link) refuse(now wire.Time, from netip.AddrPort, multicast bool, size int, drop *uint64) {
	why := OtherKey
	switch drop {
	case &l.drops.OtherMode:
		why = OtherMode
	case &l.drops.OtherCluster:
		why = OtherCluster
	case &l.drops.OtherVersion:
		why = OtherVersion
	}
	l.strangers.note(now, from, why)
	l.beacons.rebuff(from, multicast, size)
}

// Drops counts refused datagrams by reason.
type Drops struct {
	Malformed    uint64
	Oversized    uint64
	OtherVersion uint64
	OtherCluster uint64
	OtherMode    uint64 // sealed where we are insecure, or the reverse
	Damaged      uint64 // changed on the way, or sealed under another key
	Replayed     uint64
}
