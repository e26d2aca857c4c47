package link

import (
	"net/netip"
	"slices"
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

// StepPaths answers probes, sends those that are due, and returns when to call it
// again. A client calls it after it has sent, and Step does for a member.
func (l *Link) StepPaths(now wire.Time) wire.Time { return l.stepPaths(now, false) }

func (l *Link) stepPaths(now wire.Time, ticked bool) wire.Time {
	t := &l.paths
	if l.cfg.Info == nil {
		return wire.Never
	}
	if t.now, l.probes.stirred = now, false; now >= t.ceilingAt {
		t.ceilingAt = now + tick - leeway
		info := l.cfg.Info()
		t.sendBuffer = info.SendBuffer
		t.setCeiling(info.MaxDatagram)
	}
	if sweep := ticked || now >= t.sweepAt; sweep || len(l.probes.owed) != 0 {
		l.Flush()
		if l.sendAcks(); sweep {
			l.sweep(now, ticked)
		}
		l.flush(false)
	}
	return t.sweepAt
}

func (l *Link) sweep(now wire.Time, ticked bool) {
	t := &l.paths
	if ticked {
		l.raiseDoubts(now)
	}
	next := wire.Never
	t.busy = slices.DeleteFunc(t.busy, func(p *path) bool {
		l.sendProbes(p.addr, p.step(now, l.probes.round+1))
		next, p.listed = min(next, p.dueAt()), p.dueAt() != wire.Never
		return !p.listed
	})
	t.sweepAt = max(min(next, l.sweepGroup(now)), now+sweepGap)
}

// sized reports whether frames for everyone must fit the way to a contact.
func (m *neighbors) sized(c *contact) bool { return c.met && c.addr.IsValid() && m.alive(c) }

// probesMulticast reports whether our multicasts matter to a contact, and it can tell of them.
func (l *Link) probesMulticast(c *contact) bool {
	p := l.paths.find(c.addr)
	return l.neighbors.sized(c) && !l.cfg.NoMulticast && !c.wants && p != nil && !p.released && !p.blocked
}

// raiseDoubts picks the contacts that are to be probed: all, now and then, while large
// datagrams go to everyone, and otherwise those of which there may be more to learn.
func (l *Link) raiseDoubts(now wire.Time) {
	t, m := &l.paths, &l.neighbors
	check := t.groupUsed && now >= t.groupCheckAt
	if check {
		t.groupUsed, t.groupCheckAt = false, now+m.period()-leeway
	}
	curious := 0
	for _, c := range m.all {
		if !m.sized(c) {
			continue
		}
		p, multicast := t.open(c.addr), l.probesMulticast(c)
		if p.keptTo = now + time.Second; check && !multicast {
			t.want(p)
		} else if curious < maxCurious && !p.wanted && p.curious(now) {
			curious++
			t.want(p)
		}
		// Every contact answers a multicast, so one that knows no probes must not keep them going.
		if multicast && (check || p.known && c.multicast.curious(now)) {
			c.multicast.wanted = true
		}
	}
}

// sweepGroup steps the searches of the multicast paths, which share their probes, and
// settles the size for everyone. A contact that gets nothing large at all is past help,
// and does not count.
func (l *Link) sweepGroup(now wire.Time) wire.Time {
	t, m := &l.paths, &l.neighbors
	unicast := t.ceiling
	for _, c := range m.all {
		if p := t.find(c.addr); p != nil && m.sized(c) && !p.blocked {
			unicast = min(unicast, p.size)
		}
	}
	next := wire.Never
	t.group, t.sizes = unicast, t.sizes[:0]
	for _, c := range m.all {
		if !l.probesMulticast(c) {
			continue
		}
		s := &c.multicast
		if s.limit(unicast); now >= t.groupSendAt {
			before := s.size
			if t.sizes = append(t.sizes, s.step(now, l.probes.round+1)...); s.size < before {
				// Its repairs are likely to meet the same narrows.
				t.want(t.open(c.addr))
				next = now
			}
		}
		if next = min(next, s.dueAt()); !s.blocked {
			t.group = min(t.group, s.size)
		}
	}
	if len(t.sizes) != 0 {
		slices.Sort(t.sizes)
		l.sendProbes(netip.AddrPort{}, slices.Compact(t.sizes))
		t.groupSendAt = now + groupGap*time.Duration(len(m.all))
	}
	return max(next, t.groupSendAt)
}

// PathSize is the largest datagram that goes to a process, or to wire.Everyone. For
// this process it is the ceiling.
func (l *Link) PathSize(to wire.MemberID) int {
	if to == l.self.id {
		return l.paths.ceiling
	}
	return l.paths.size(l.Address(to))
}

// FrameTo is the largest frame that reaches a process, or wire.Everyone, in one datagram.
func (l *Link) FrameTo(to wire.MemberID) int {
	if to == wire.Everyone {
		return l.paths.group - l.overhead()
	}
	return l.FrameToAddr(l.Address(to))
}

// FrameToAddr is FrameTo for an address.
func (l *Link) FrameToAddr(addr netip.AddrPort) int { return l.paths.size(addr) - l.overhead() }

// MaxFrame is the largest frame that our own interface carries in one datagram.
func (l *Link) MaxFrame() int { return l.paths.ceiling - l.overhead() }

func (l *Link) overhead() int { return headerSize + groupSize + l.seal.overhead() }
