package site

import (
	"maps"
	"slices"
	"strconv"
)

// topology finds a site its place in the tree, and gives its children theirs.
type topology struct {
	limits   *limits
	place    *place
	ports    *ports
	channels *channels
	orderer  *orderer
	warden   *warden

	term       Term
	removed    bool   // by its parent, so that it asks for no other
	aloneSince Ticks  // if it has no parent
	installed  uint64 // children so far, which numbers them
}

func (t *topology) found(in *Input) {
	t.place.id, t.place.lineage = in.Site, in.Lineage
	t.detach(in.Top)
}

// install gives a child a number that is never used again. It begins as one that was
// dropped, so that the first thing it gets is a Reset with its name.
func (t *topology) install(in *Input) {
	if old := t.ports.childPort(in.Peer); old != nil && old.term >= in.Term {
		return
	} else if old != nil {
		t.warden.retire(old)
	}
	if t.ports.count[roleChild] == MaxChildren {
		old := t.ports.replaced()
		if old == nil {
			return
		}
		t.warden.retire(old)
	}
	t.installed++
	name := strconv.FormatUint(t.installed, 10)
	// Two live sites may have the same settings. Then the other is heard again, and this is undone.
	for _, p := range t.ports.list {
		if p.role == roleChild && p.lineage == in.Lineage {
			p.successor = name
		}
	}
	t.ports.open(&port{role: roleChild, phase: dropped, name: name, peer: in.Peer, lineage: in.Lineage, term: in.Term, heardAt: t.ports.now})
}

func (t *topology) adopt(in *Input) {
	t.detach(false)
	t.term = in.Term
	t.ports.parent = t.ports.open(&port{role: roleParent, peer: in.Peer, lineage: in.Lineage, heardAt: t.ports.now})
}

func (t *topology) leave(in *Input) {
	t.term++
	t.detach(in.Top)
	t.removed = in.Removed
}

// detach forgets the parent, and with it every channel, since a site covers one only by
// the word of those above it.
func (t *topology) detach(top bool) {
	for _, c := range sorted(t.channels.byName) {
		t.channels.lose(c)
	}
	if t.orderer.loseClimbed(never); t.ports.parent != nil {
		t.warden.retire(t.ports.parent)
	}
	if t.ports.parent, t.place.top, t.aloneSince, t.place.path = nil, top, t.ports.now, (Path{}); top {
		t.rename(Path{Name: "."})
	}
}

// rename gives this site, and so all below it, a new place.
func (t *topology) rename(path Path) {
	// Admit refuses these too, but cannot see a subtree's depth or two moves at once.
	if slices.Contains(path.Above, t.place.id) || len(path.Above) > MaxDepth {
		t.term++
		t.detach(true)
		return
	}
	if path.Name == t.place.path.Name && slices.Equal(path.Above, t.place.path.Above) {
		return
	}
	t.place.path = path
	t.orderer.renamed()
	for _, p := range t.ports.list {
		if p.role != roleChild {
			continue
		}
		if p.renamed = never; p.phase == live {
			t.ports.send(p, &Item{Kind: Rename, Path: t.place.pathOf(p)}, 0)
			p.renamed = p.last()
		}
	}
}

// cut reports whether requests that climb are known to be stuck.
func (t *topology) cut() bool {
	if t.ports.parent == nil {
		return !t.place.top && t.ports.now-t.aloneSince > t.limits.cutAfter
	}
	return t.ports.parent.cut || t.ports.now-t.ports.parent.heardAt > t.limits.cutAfter
}

// readmit takes a dropped child back, once all its requests and its members' departures
// are ordered. Nothing from before the Reset can then come after it.
func (t *topology) readmit(child *port) bool {
	if child.open != 0 || t.place.path.Name == "" {
		return false
	}
	child.phase = live
	t.ports.send(child, &Item{Kind: Reset, Path: t.place.pathOf(child), Kept: slices.Sorted(maps.Keys(child.channels))}, child.taken)
	child.renamed = min(child.renamed, child.last())
	return true
}

// reset is readmit at the child.
func (t *topology) reset(e Entry) {
	for _, c := range sorted(t.channels.byName) {
		if _, kept := slices.BinarySearch(e.Kept, c.name); !kept {
			t.channels.lose(c)
		}
	}
	t.ports.parent.rewinds++
	t.ports.trim(t.ports.parent, e.Ref)
	t.orderer.loseClimbed(e.Ref)
	t.rename(e.Path)
}
