package udp

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"

	"go.uber.org/atomic"

	"github.com/urgc/urgc/uic/transport"
)

var errNoNetwork = errors.New("the network is unreachable")

// router decides the addresses of what a pair of sockets sends, and which arrivals are theirs.
type router struct {
	place   atomic.Pointer[place] // replaced by one that needs no other sockets
	group   netip.AddrPort
	self    netip.AddrPort // the source of our multicasts
	callers *callers
}

// route is a datagram's addresses.
type route struct {
	to netip.AddrPort
	// from is zero if the socket or the kernel decides.
	from netip.Addr
	// zone is the interface, for link-local addresses.
	zone int
}

// scope is the zone that an IPv6 address needs on an interface, or zero.
func scope(ip netip.Addr, linkIndex int) uint32 {
	if ip.IsLinkLocalUnicast() || ip.IsLinkLocalMulticast() || ip.IsInterfaceLocalMulticast() {
		return uint32(linkIndex)
	}
	return 0
}

// arrival is where a unicast came in. It is zero if the system has not said.
type arrival struct {
	at   netip.Addr
	zone int
}

// route returns the way that a packet goes, or why it cannot be sent.
func (r *router) route(at *place, p *transport.Packet) (route, error) {
	way := route{to: r.group, from: at.own.Addr(), zone: at.link.Index}
	if p.Group && !at.own.IsValid() {
		return way, fmt.Errorf("%w: %s", errNoNetwork, at.trouble)
	}
	if !p.Group {
		way.to = plain(p.Addr)
		// The kernel would take a wildcard to mean this host.
		if addr := way.to.Addr(); addr.BitLen() != r.group.Addr().BitLen() || addr.IsUnspecified() || way.to.Port() == 0 {
			return way, fmt.Errorf("cannot send to %v: it must be an %s host and port", p.Addr, family(r.group.Addr()))
		}
		if zone := p.Addr.Addr().Zone(); zone != "" {
			l := at.links.called(zone)
			if l == nil {
				return way, fmt.Errorf("cannot send to %v: this host has no interface %q", p.Addr, zone)
			}
			way.zone = l.Index
		}
		if c := r.callers.find(way.to); c != nil && (p.Addr.Addr().Zone() == "" || c.zone == way.zone) && (c.serial == at.serial || at.answersAt(c.arrival, way.to.Addr())) {
			way.from, way.zone = c.at, c.zone
		} else if !at.leadsTo(way) {
			way.from = netip.Addr{}
		}
	}
	if !at.bind.IsUnspecified() {
		way.from = netip.Addr{}
	}
	return way, nil
}

// leadsTo reports whether a first unicast should come from the address that our
// multicasts do, so that its receiver knows us by one.
func (p *place) leadsTo(way route) bool {
	if to := way.to.Addr(); to.Is6() && to.IsLinkLocalUnicast() {
		return p.confined || way.zone == p.link.Index
	}
	return p.confined || p.own.Contains(way.to.Addr())
}

// admit reports whether a packet is for this transport, and notes where a unicast came in.
func (r *router) admit(p *transport.Packet, in arrival) bool {
	if p.Group {
		return p.Addr != r.self
	}
	if !in.at.IsValid() {
		return true
	}
	at := r.place.Load()
	if c := r.callers.find(p.Addr); c != nil && c.arrival == in && c.serial == at.serial {
		return true
	}
	if in.at.IsMulticast() || at.confined && !at.link.Holds(in.at) {
		return false
	}
	if at.answersAt(in, p.Addr.Addr()) {
		r.callers.add(&caller{p.Addr, in, at.serial})
	}
	return true
}

// fitting returns what the interface can carry of a packet. A datagram that is too
// large is lost in silence, as it would be further along the path.
func (p *place) fitting(packet transport.Packet) (_ transport.Packet, some bool) {
	size := datagramSize(packet)
	if size <= p.maxDatagram {
		return packet, true
	}
	packet.Data, packet.Segment = packet.Data[len(packet.Data)/size*size:], 0
	return packet, len(packet.Data) != 0 && len(packet.Data) <= p.maxDatagram
}

// datagramSize is the size of the packet's first datagram, which is its largest.
func datagramSize(p transport.Packet) int {
	if p.Segment > 0 {
		return min(p.Segment, len(p.Data))
	}
	return len(p.Data)
}

const (
	// The table of callers has four places for each session that a group can have.
	callerBits = 14
	callerWays = 8
)

// callers remembers which of the host's addresses each process has called, because
// a firewall, a NAT and a seed's caller all expect the answer from that one. It
// takes no lock, as the receiver writes it and the sender reads it for every packet.
// A caller that is pushed out is back with its next datagram.
type callers struct {
	slots   [1<<callerBits + callerWays]atomic.Pointer[caller]
	evicted atomic.Uint32
}

type caller struct {
	addr netip.AddrPort
	arrival
	serial uint64 // of the place in which the arrival's address was last seen to work
}

func (c *callers) ways(addr netip.AddrPort) []atomic.Pointer[caller] {
	const golden = 0x9e3779b97f4a7c15
	ip := addr.Addr().As16()
	hash := ((binary.BigEndian.Uint64(ip[:])*golden^binary.BigEndian.Uint64(ip[8:]))*golden + uint64(addr.Port())) * golden
	return c.slots[hash>>(64-callerBits):][:callerWays]
}

func (c *callers) find(addr netip.AddrPort) *caller {
	ways := c.ways(addr)
	for i := range ways {
		if found := ways[i].Load(); found == nil || found.addr == addr {
			return found
		}
	}
	return nil
}

func (c *callers) add(latest *caller) {
	ways := c.ways(latest.addr)
	for i := range ways {
		if found := ways[i].Load(); found == nil || found.addr == latest.addr {
			ways[i].Store(latest)
			return
		}
	}
	ways[c.evicted.Inc()%callerWays].Store(latest)
}
