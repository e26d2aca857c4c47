// Package link turns frames into datagrams and back. It seals and checks them,
// rejects replays, finds the size that each path carries and cuts frames that exceed
// it, learns addresses, and stands in for multicast where that fails. Like the layers
// above it is a plain state machine.
package link

import (
	"encoding/binary"
	"net/netip"

	"github.com/urgc/urgc/internal/wire"
	"github.com/urgc/urgc/uic/transport"
)

const (
	// MinDatagram and MaxDatagram bound the datagram size of a network.
	MinDatagram = 512
	MaxDatagram = 9000

	// flushAt bounds the datagrams that wait for Flush, in bytes. It is small
	// enough that they are still in the processor's cache when they are sent.
	flushAt = 128 << 10
	// bulkSize divides frames between the two lanes of the replay window.
	bulkSize = 400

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

// Link is one process's end of the network.
type Link struct {
	cfg       Config
	cluster   uint16
	self      session
	seal      sealer
	counters  [lanes]uint64
	peers     peers
	drops     Drops
	strangers strangers
	neighbors neighbors
	twins     twins
	paths     paths
	prober    prober
	parts     assemblies
	keys      [][32]byte
	spare     []byte

	out     []byte
	packets []transport.Packet // their Data is set by Flush, since out may move
	sizes   []int
	part    []byte
}

// New returns a link that has heard from nobody.
func New(cfg Config) *Link {
	l := &Link{cfg: cfg, cluster: clusterTag(cfg.Cluster), self: session{cfg.Self, cfg.Run}}
	size := min(cfg.MaxDatagram, MaxDatagram)
	l.paths = paths{ceiling: size, group: size, byAddr: map[netip.AddrPort]*path{}}
	l.prober = prober{paths: &l.paths, neighbors: &l.neighbors, drops: &l.drops, noMulticast: cfg.NoMulticast, send: l.sendPadded}
	l.seal = newSealer(cfg.Key, cfg.Cluster, l.self)
	if cfg.Key != nil {
		l.keys = [][32]byte{*cfg.Key}
	}
	l.neighbors.byID, l.neighbors.token = map[wire.MemberID]*contact{}, wire.Token(cfg.Counter|1)
	for lane := range l.counters {
		// Two spare bits: 2^62 datagrams must pass before a counter reaches
		// its lane bit, so no nonce is used twice.
		l.counters[lane] = uint64(lane)<<laneShift | cfg.Counter>>2
	}
	return l
}

// Drops counts the datagrams that Open has refused.
func (l *Link) Drops() Drops { return l.drops }

// Send queues the frame head+body for one process, or for wire.Everyone. A
// process whose address is not known yet is reached through the group.
func (l *Link) Send(to wire.MemberID, group wire.GroupID, head, body []byte) {
	l.SendTo(l.Address(to), group, head, body)
}

// Address is where a process is reached, or zero.
func (l *Link) Address(of wire.MemberID) netip.AddrPort {
	if c := l.neighbors.byID[of]; c != nil && c.addr.IsValid() {
		return c.addr
	}
	return l.peers.address(of)
}

// SendTo is Send for an address. The zero address is the whole group.
func (l *Link) SendTo(addr netip.AddrPort, group wire.GroupID, head, body []byte) {
	// A path that has sunk to the least size must be tried again too, so even half of that counts as use.
	size, most := len(head)+len(body)+l.overhead(), l.paths.ceiling
	if size > MinDatagram/2 && l.cfg.Info != nil {
		if most = l.paths.size(addr); size > min(most/2, MinDatagram) {
			l.paths.use(addr)
		}
	}
	if size <= most {
		l.queue(addr, group, head, body)
	} else {
		l.sendParts(addr, group, head, body, most-l.overhead())
	}
}

func (l *Link) queue(addr netip.AddrPort, group wire.GroupID, head, body []byte) {
	if !l.readyToSeal() {
		return
	}
	lane := 0
	if len(head)+len(body) >= bulkSize {
		lane = 1
	}
	l.counters[lane]++
	start := len(l.out)
	l.out = header{l.seal.sealed(), l.cluster, l.self, l.counters[lane]}.append(l.out)
	l.out = binary.BigEndian.AppendUint64(l.out, uint64(group))
	l.out = append(append(l.out, head...), body...)
	l.out = l.seal.seal(l.out, start)

	// Datagrams of one size for one address form a run, which may end with a
	// shorter one.
	size, last := len(l.out)-start, len(l.packets)-1
	if last >= 0 && l.packets[last].Addr == addr &&
		size <= l.packets[last].Segment && l.sizes[last]%l.packets[last].Segment == 0 {
		l.sizes[last] += size
	} else {
		l.packets = append(l.packets, transport.Packet{Addr: addr, Group: !addr.IsValid(), Segment: size})
		l.sizes = append(l.sizes, size)
	}
	if len(l.out) >= flushAt {
		l.Flush()
	}
}

// Flush sends what is queued.
func (l *Link) Flush() { l.flush(true) }

func (l *Link) flush(withCopies bool) {
	if len(l.packets) == 0 {
		return
	}
	rest := l.out
	for i, size := range l.sizes {
		p := &l.packets[i]
		p.Data, rest = rest[:size], rest[size:]
		if size == p.Segment {
			p.Segment = 0
		}
	}
	packets := l.packets
	if withCopies {
		packets = l.fanOut(packets)
	}
	if len(packets) != 0 {
		l.cfg.Send(packets)
	}
	l.out, l.packets, l.sizes = l.out[:0], l.packets[:0], l.sizes[:0]
}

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
	h, drop := l.admit(datagram)
	if drop != nil {
		if *drop++; drop != &l.drops.Malformed && drop != &l.drops.Oversized {
			l.refuse(now, from, multicast, len(datagram), drop)
		}
		return Frame{}, false
	}
	if h.session.id == l.self.id {
		l.hearSelf(now, h.session, from, datagram)
		return Frame{}, false
	}
	p, body := l.authenticate(h.session, datagram)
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

// admit reads the clear header, and returns the counter to raise if it is bad.
func (l *Link) admit(datagram []byte) (header, *uint64) {
	switch {
	case len(datagram) > MaxDatagram:
		return header{}, &l.drops.Oversized
	case len(datagram) < 2 || datagram[0] != magic:
		return header{}, &l.drops.Malformed
	case datagram[1] != version:
		return header{}, &l.drops.OtherVersion
	case len(datagram) <= headerSize+groupSize+checksumSize:
		return header{}, &l.drops.Malformed
	}
	h := readHeader(datagram)
	switch {
	case h.cluster != l.cluster:
		return h, &l.drops.OtherCluster
	case h.sealed != l.seal.sealed():
		return h, &l.drops.OtherMode
	case h.session.id == wire.Everyone || len(datagram) <= headerSize+groupSize+l.seal.overhead():
		return h, &l.drops.Malformed
	}
	return h, nil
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
