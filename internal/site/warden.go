package site

import (
	"cmp"
	"maps"
	"slices"
)

// warden gives up on a child or an entity that does not keep up.
type warden struct {
	limits   *limits
	ports    *ports
	channels *channels
	orderer  *orderer

	gaps uint64 // times that it has
}

func (w *warden) tick() {
	w.ports.now++
	w.ports.pool.shrink()
	l := w.limits
	for _, p := range w.ports.list {
		silent := w.ports.now - p.heardAt
		// A child that is busy for the sake of its own child still acknowledges, so it is not blamed.
		stuck := (p.holding || p.blocking || p.recalls != 0) && max(silent, p.age(w.ports.now)) > l.hold
		switch {
		case p.phase != live || p.role == roleParent:
		case p.role == roleEntity && silent > l.entityLife:
			w.retire(p)
		case stuck, p.role == roleChild && (silent > l.childLife || p.successor != "" && silent > l.cutAfter):
			w.drop(p)
		}
	}
	w.ports.list = slices.DeleteFunc(w.ports.list, func(p *port) bool { return p.phase == retired && p.open == 0 })
}

// shed keeps the queues within their bounds, which entries and what a parent had
// already sent can pass.
func (w *warden) shed() {
	slices.SortFunc(w.ports.swollen, func(a, b *port) int { return cmp.Compare(a.id, b.id) })
	for _, p := range w.ports.swollen {
		if p.phase == live {
			w.drop(p)
		}
	}
	if w.ports.swollen = nil; w.ports.stored <= w.limits.stored {
		return
	}
	largest := slices.Clone(w.ports.list)
	slices.SortStableFunc(largest, func(a, b *port) int { return b.bytes - a.bytes })
	for _, p := range largest {
		if w.ports.stored > w.limits.stored && p.role != roleParent && p.bytes != 0 {
			w.drop(p)
		}
	}
}

// drop empties a port's queue, and takes all behind it out of their channels. An entity
// is told at once. A child is told by a Reset, and until then keeps the channels that
// were granted to it and of which it has missed nothing.
func (w *warden) drop(p *port) {
	w.gaps++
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
			w.orderer.evict(c, p)
		} else if missed[c.name] || c.recalled != 0 {
			w.channels.revoke(c)
		}
	}
	w.ports.trim(p, p.last())
	p.busy = false
	if w.ports.release(p); p.role == roleEntity {
		for _, name := range slices.Sorted(maps.Keys(missed)) {
			w.ports.push(p, Entry{&Item{Kind: Gap, Channel: name}, 0, w.ports.now})
		}
		w.ports.push(p, Entry{&Item{Kind: Void}, p.answered, w.ports.now})
	}
}

// retire ends a port. The requests that it has handed over are still ordered.
func (w *warden) retire(p *port) {
	p.phase = retired
	w.ports.count[p.role]--
	w.ports.trim(p, p.last())
	w.ports.release(p)
	for _, c := range sorted(p.channels) {
		if c.grantee == p {
			w.channels.revoke(c)
		} else {
			w.orderer.evict(c, p)
		}
	}
}
