package link

import (
	"net/netip"
	"time"

	"github.com/urgc/urgc/internal/wire"
)

const (
	// maxPaths bounds the addresses whose sizes are kept. Those unused for longest make room.
	maxPaths = maxPeers
	// maxCurious bounds the unicast searches that one tick begins with no traffic to call for them.
	maxCurious = 4
	// sweepGap keeps many paths' timers from costing a pass over all of them each.
	sweepGap = minGap / 2
	// groupGap is added to the time between multicast rounds for each process that answers them.
	groupGap = time.Millisecond
)

// path is the way by unicast to one address.
type path struct {
	search
	addr     netip.AddrPort
	usedAt   wire.Time
	keptTo   wire.Time // for a contact, as if it were used until then
	listed   bool      // among the busy
	released bool      // it answers as the first release does, which answers no multicast
}

// paths knows how large a datagram may be, for each address and for everyone. It
// probes where large datagrams go, and the ways to the contacts even before that.
type paths struct {
	ceiling, sendBuffer int // of our own host
	// group arrives at every live contact, by multicast and by unicast, since
	// what is multicast may have to be repeated for any one of them.
	group     int
	groupUsed bool // for a large datagram, since the last check

	byAddr map[netip.AddrPort]*path
	last   *path // datagrams go in runs to one address
	busy   []*path

	now                       wire.Time // of the latest step
	sweepAt, ceilingAt        wire.Time
	groupCheckAt, groupSendAt wire.Time
	sizes                     []int
}

func (t *paths) find(addr netip.AddrPort) *path {
	if t.last == nil || t.last.addr != addr {
		t.last = t.byAddr[addr]
	}
	return t.last
}

func (t *paths) open(addr netip.AddrPort) *path {
	p := t.find(addr)
	if p == nil {
		if len(t.byAddr) == maxPaths {
			t.evict()
		}
		p = &path{search: newSearch(t.ceiling), addr: addr}
		t.byAddr[addr] = p
	}
	p.usedAt = t.now
	return p
}

// size is that of the largest datagram for an address. The zero address is everyone.
func (t *paths) size(addr netip.AddrPort) int {
	if !addr.IsValid() {
		return t.group
	}
	if p := t.find(addr); p != nil {
		return p.size
	}
	return t.ceiling
}

// use notes that a datagram goes to an address which is large enough to vanish.
func (t *paths) use(addr netip.AddrPort) {
	if addr.IsValid() {
		t.want(t.open(addr))
	} else {
		t.groupUsed = true
	}
}

func (t *paths) want(p *path) {
	if p.wanted = true; !p.listed {
		p.listed, t.busy = true, append(t.busy, p)
		t.sweepAt = min(t.sweepAt, p.dueAt())
	}
}

func (t *paths) setCeiling(size int) {
	if size = min(max(size, MinDatagram), MaxDatagram); size != t.ceiling {
		t.ceiling, t.group, t.sweepAt = size, min(t.group, size), 0
		for _, p := range t.byAddr {
			p.limit(size)
		}
	}
}
