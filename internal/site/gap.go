package site

import (
	"cmp"
	"maps"
	"slices"
)

// How a site gives up on a child or an entity that does not keep up.

func (s *Site) full(p *port) bool {
	return p.phase == live && p.role != roleParent && (p.busy || p.bytes >= s.limits.window)
}

// congested reports whether a message to a channel must wait, and notes for whom.
func (s *Site) congested(c *channel) (wait bool) {
	for _, to := range c.routes {
		if s.full(to.port) {
			to.port.holding, wait = true, true
		}
	}
	return wait
}

// release follows a port's ceasing to be full.
func (s *Site) release(p *port) {
	s.stirred, p.holding = s.stirred || p.holding, false
	s.ports.setBlocking(p, false)
}

func (s *Site) tick() {
	s.now++
	s.ports.pool.shrink()
	l := &s.limits
	for _, p := range s.ports.list {
		silent := s.now - p.heardAt
		// A child that is busy for the sake of its own child still acknowledges, so it is not blamed.
		stuck := (p.holding || p.blocking || p.recalls != 0) && max(silent, p.age(s.now)) > l.hold
		switch {
		case p.phase != live || p.role == roleParent:
		case p.role == roleEntity && silent > l.entityLife:
			s.retire(p)
		case stuck, p.role == roleChild && (silent > l.childLife || p.successor != "" && silent > l.cutAfter):
			s.drop(p)
		}
	}
	s.ports.list = slices.DeleteFunc(s.ports.list, func(p *port) bool { return p.phase == retired && p.open == 0 })
}

// shed keeps the queues within their bounds, which entries and what a parent had
// already sent can pass.
func (s *Site) shed() {
	slices.SortFunc(s.swollen, func(a, b *port) int { return cmp.Compare(a.id, b.id) })
	for _, p := range s.swollen {
		if p.phase == live {
			s.drop(p)
		}
	}
	if s.swollen = nil; s.ports.stored <= s.limits.stored {
		return
	}
	largest := slices.Clone(s.ports.list)
	slices.SortStableFunc(largest, func(a, b *port) int { return b.bytes - a.bytes })
	for _, p := range largest {
		if s.ports.stored > s.limits.stored && p.role != roleParent && p.bytes != 0 {
			s.drop(p)
		}
	}
}

// drop empties a port's queue, and takes all behind it out of their channels. An entity
// is told at once. A child is told by a Reset, and until then keeps the channels that
// were granted to it and of which it has missed nothing.
func (s *Site) drop(p *port) {
	s.gaps++
	missed := map[string]bool{}
	for _, e := range p.queue {
		if e.Kind != Void {
			missed[e.Channel] = true
		}
	}
	if p.role == roleChild {
		if p.phase = dropped; p.renamed > p.acked {
			p.renamed = never
		}
	}
	for _, c := range sorted(p.channels) {
		if c.grantee != p {
			missed[c.name] = true
			s.evict(c, p)
		} else if missed[c.name] || c.recalled != 0 {
			s.revoke(c)
		}
	}
	s.ports.trim(p, p.last())
	p.busy = false
	if s.release(p); p.role == roleEntity {
		for _, name := range slices.Sorted(maps.Keys(missed)) {
			s.ports.push(p, Entry{&Item{Kind: Gap, Channel: name}, 0, s.now})
		}
		s.ports.push(p, Entry{&Item{Kind: Void}, p.answered, s.now})
	}
}

// retire ends a port. The requests that it has handed over are still ordered.
func (s *Site) retire(p *port) {
	p.phase = retired
	s.ports.count[p.role]--
	s.ports.trim(p, p.last())
	s.release(p)
	for _, c := range sorted(p.channels) {
		if c.grantee == p {
			s.revoke(c)
		} else {
			s.evict(c, p)
		}
	}
}

// evict stops sending a channel to a port, and asks to leave for each member behind it.
func (s *Site) evict(c *channel, p *port) {
	c.unroute(p)
	for i := range c.members {
		if m := &c.members[i]; m.via == p {
			m.via = nil
			s.requests.hold(&request{item: &Item{Kind: Leave, Channel: c.name, Who: m.Who}, origin: p})
		}
	}
	s.stirred = true
}

// readmit takes a dropped child back, once all its requests and its members' departures
// are ordered. Nothing from before the Reset can then come after it.
func (s *Site) readmit(child *port) bool {
	if child.open != 0 || s.path.Name == "" {
		return false
	}
	child.phase = live
	s.push(child, &Item{Kind: Reset, Path: s.pathOf(child), Kept: slices.Sorted(maps.Keys(child.channels))}, child.taken)
	child.renamed = min(child.renamed, child.last())
	return true
}

// reset is readmit at the child.
func (s *Site) reset(e Entry) {
	for _, c := range sorted(s.channels.byName) {
		if _, kept := slices.BinarySearch(e.Kept, c.name); !kept {
			s.lose(c)
		}
	}
	s.parent.rewinds++
	s.ports.trim(s.parent, e.Ref)
	s.loseClimbed(e.Ref)
	s.rename(e.Path)
}

// lose forgets a channel that the sites above have taken this subtree out of.
func (s *Site) lose(c *channel) {
	gap := &Item{Kind: Gap, Channel: c.name}
	for _, to := range c.routes {
		s.push(to.port, gap, 0)
		delete(to.port.channels, c.name)
	}
	if c.recalled != 0 {
		c.grantee.recalls--
	}
	s.channels.clearList(c)
	delete(s.channels.byName, c.name)
	s.stirred = true
}
