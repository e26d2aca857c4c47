package link

import (
	"net/netip"
	"slices"

	"github.com/urgc/urgc/internal/wire"
)

// What a link knows, for the layers above and for people.

// Drops counts the datagrams that Open has refused.
func (l *Link) Drops() Drops { return l.drops }

// Address is where a process is reached, or zero.
func (l *Link) Address(of wire.MemberID) netip.AddrPort {
	if c := l.neighbors.byID[of]; c != nil && c.addr.IsValid() {
		return c.addr
	}
	return l.peers.address(of)
}

// Reach says how frames for everyone travel between this process and another.
type Reach struct {
	To, From bool // by multicast
}

// Reach answers for one process. Multicast counts as working until copies have
// stood in for it for a second.
func (l *Link) Reach(id wire.MemberID) Reach {
	if l.neighbors.noMulticast {
		return Reach{}
	}
	c := l.neighbors.byID[id]
	return Reach{To: c == nil || !c.outboundOutage(), From: c == nil || !c.inboundOutage()}
}

// Hears reports whether a process has been heard lately. Beacons keep that true
// while the group stands still.
func (l *Link) Hears(id wire.MemberID) bool {
	c := l.neighbors.byID[id]
	return c != nil && c.met && l.neighbors.alive(c)
}

// Misses reports whether a process has been known for a while, and not heard in it.
func (l *Link) Misses(id wire.MemberID) bool {
	c := l.neighbors.byID[id]
	return c != nil && !l.neighbors.alive(c)
}

// SilentSeeds lists the seeds at which nobody has been heard lately.
func (l *Link) SilentSeeds() (silent []netip.AddrPort) {
	for _, seed := range l.neighbors.seeds {
		if !l.neighbors.answers(seed) {
			silent = append(silent, seed)
		}
	}
	return silent
}

// Twin is the address of a live process with our ID, if this one must make way for it.
func (l *Link) Twin() (netip.AddrPort, bool) { return l.twins.winner, l.twins.winner.IsValid() }

// Strangers lists the addresses that have been heard lately for a reason. A process
// that takes part is none, whatever became of some of its datagrams.
func (l *Link) Strangers(now wire.Time, why Reason) (addrs []netip.AddrPort) {
	for _, s := range l.strangers[why] {
		switch {
		case now-s.last > strangerFor:
		case why == Seeking && s.last-s.since < seekingFor:
		case why == OtherKey && l.neighbors.answers(s.addr):
		default:
			addrs = append(addrs, s.addr)
		}
	}
	slices.SortFunc(addrs, netip.AddrPort.Compare)
	return addrs
}

// ExcuseSeekers forgets the clients that are looking, for a member that has no group to offer them.
func (l *Link) ExcuseSeekers() { l.strangers[Seeking] = nil }

// PathSize is the largest datagram that goes to a process, or to wire.Everyone. For
// this process it is the ceiling.
func (l *Link) PathSize(to wire.MemberID) int {
	if to == l.neighbors.self {
		return l.paths.ceiling
	}
	return l.paths.size(l.Address(to))
}

// FrameTo is the largest frame that reaches a process, or wire.Everyone, in one datagram.
func (l *Link) FrameTo(to wire.MemberID) int {
	if to == wire.Everyone {
		return l.paths.group - l.keyring.overhead()
	}
	return l.FrameToAddr(l.Address(to))
}

// FrameToAddr is FrameTo for an address.
func (l *Link) FrameToAddr(addr netip.AddrPort) int { return l.paths.size(addr) - l.keyring.overhead() }

// MaxFrame is the largest frame that our own interface carries in one datagram.
func (l *Link) MaxFrame() int { return l.paths.ceiling - l.keyring.overhead() }
