package site

import (
	"slices"
	"strconv"
	"strings"
)

// How sites find their places in the tree.

func (s *Site) childPort(id ID) *port {
	return s.ports.find(roleChild, func(p *port) bool { return p.peer == id })
}

// replaced returns a child that seems to have been founded anew, and has been given up.
func (s *Site) replaced() *port {
	return s.ports.find(roleChild, func(p *port) bool { return p.successor != "" && p.phase == dropped })
}

// install gives a child a number that is never used again. It begins as one that was
// dropped, so that the first thing it gets is a Reset with its name.
func (s *Site) install(in *Input) {
	if old := s.childPort(in.Peer); old != nil && old.term >= in.Term {
		return
	} else if old != nil {
		s.retire(old)
	}
	if s.ports.count[roleChild] == MaxChildren {
		old := s.replaced()
		if old == nil {
			return
		}
		s.retire(old)
	}
	s.installed++
	name := strconv.FormatUint(s.installed, 10)
	// Two live sites may have the same settings. Then the other is heard again, and this is undone.
	for _, p := range s.ports.list {
		if p.role == roleChild && p.lineage == in.Lineage {
			p.successor = name
		}
	}
	s.ports.open(&port{role: roleChild, phase: dropped, name: name, peer: in.Peer, lineage: in.Lineage, term: in.Term, heardAt: s.now})
}

func (s *Site) adopt(in *Input) {
	s.detach(false)
	s.term = in.Term
	s.parent = s.ports.open(&port{role: roleParent, peer: in.Peer, lineage: in.Lineage, heardAt: s.now})
}

// detach forgets the parent, and with it every channel, since a site covers one only by
// the word of those above it.
func (s *Site) detach(top bool) {
	for _, c := range sorted(s.channels.byName) {
		s.lose(c)
	}
	if s.loseClimbed(never); s.parent != nil {
		s.retire(s.parent)
	}
	if s.parent, s.top, s.aloneSince, s.path = nil, top, s.now, (Path{}); top {
		s.rename(Path{Name: "."})
	}
}

func (s *Site) childName(level string) string {
	return strings.TrimSuffix(s.path.Name, ".") + "." + level
}

func (s *Site) pathOf(child *port) Path {
	return Path{s.childName(child.name), append(slices.Clone(s.path.Above), s.id)}
}

// rename gives this site, and so all below it, a new place.
func (s *Site) rename(path Path) {
	// Admit refuses these too, but cannot see a subtree's depth or two moves at once.
	if slices.Contains(path.Above, s.id) || len(path.Above) > MaxDepth {
		s.term++
		s.detach(true)
		return
	}
	if path.Name == s.path.Name && slices.Equal(path.Above, s.path.Above) {
		return
	}
	s.path, s.stirred = path, true
	for _, from := range s.requests.waiting {
		for _, r := range from.held {
			r.stale = r.stale || r.origin.role == roleChild
		}
	}
	for _, p := range s.ports.list {
		if p.role != roleChild {
			continue
		}
		if p.renamed = never; p.phase == live {
			s.push(p, &Item{Kind: Rename, Path: s.pathOf(p)}, 0)
			p.renamed = p.last()
		}
	}
}

// cut reports whether requests that climb are known to be stuck.
func (s *Site) cut() bool {
	if s.parent == nil {
		return !s.top && s.now-s.aloneSince > s.limits.cutAfter
	}
	return s.parent.cut || s.now-s.parent.heardAt > s.limits.cutAfter
}
