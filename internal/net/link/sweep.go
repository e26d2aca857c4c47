package link

import (
	"net/netip"
	"slices"
	"time"

	"github.com/urgc/urgc/internal/wire"
)

// sweep sends the probes that are due.
func (pr *prober) sweep(now wire.Time, ticked bool) {
	t := pr.paths
	if ticked {
		pr.raiseDoubts(now)
	}
	next := wire.Never
	t.busy = slices.DeleteFunc(t.busy, func(p *path) bool {
		pr.sendProbes(p.addr, p.step(now, pr.round+1))
		next, p.listed = min(next, p.dueAt()), p.dueAt() != wire.Never
		return !p.listed
	})
	t.sweepAt = max(min(next, pr.sweepGroup(now)), now+sweepGap)
}

// sized reports whether frames for everyone must fit the way to a contact.
func (m *neighbors) sized(c *contact) bool { return c.met && c.addr.IsValid() && m.alive(c) }

// probesMulticast reports whether our multicasts matter to a contact, and it can tell of them.
func (pr *prober) probesMulticast(c *contact) bool {
	p := pr.paths.find(c.addr)
	return pr.neighbors.sized(c) && !pr.neighbors.noMulticast && !c.wants && p != nil && !p.released && !p.blocked
}

// raiseDoubts picks the contacts that are to be probed: all, now and then, while large
// datagrams go to everyone, and otherwise those of which there may be more to learn.
func (pr *prober) raiseDoubts(now wire.Time) {
	t, m := pr.paths, pr.neighbors
	check := t.groupUsed && now >= t.groupCheckAt
	if check {
		t.groupUsed, t.groupCheckAt = false, now+m.period()-leeway
	}
	curious := 0
	for _, c := range m.all {
		if !m.sized(c) {
			continue
		}
		p, multicast := t.open(c.addr), pr.probesMulticast(c)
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
func (pr *prober) sweepGroup(now wire.Time) wire.Time {
	t, m := pr.paths, pr.neighbors
	unicast := t.ceiling
	for _, c := range m.all {
		if p := t.find(c.addr); p != nil && m.sized(c) && !p.blocked {
			unicast = min(unicast, p.size)
		}
	}
	next := wire.Never
	t.group, t.sizes = unicast, t.sizes[:0]
	for _, c := range m.all {
		if !pr.probesMulticast(c) {
			continue
		}
		s := &c.multicast
		if s.limit(unicast); now >= t.groupSendAt {
			before := s.size
			if t.sizes = append(t.sizes, s.step(now, pr.round+1)...); s.size < before {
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
		pr.sendProbes(netip.AddrPort{}, slices.Compact(t.sizes))
		t.groupSendAt = now + groupGap*time.Duration(len(m.all))
	}
	return max(next, t.groupSendAt)
}
