//go:build linux

package emulator

import (
	"errors"
	"fmt"

	"github.com/urgc/urgc/deflect"
)

// link is a veth pair, named by its western or northern end.
type link struct {
	from, to *node
	port     deflect.Port
}

func (m *mesh) eachLink(yield func(link) bool) {
	for _, n := range m.nodes {
		for _, p := range []deflect.Port{deflect.East, deflect.South} {
			if other, ok := m.cfg.Grid.Neighbor(n.id, p); ok && !yield(link{n, m.nodes[other], p}) {
				return
			}
		}
	}
}

// works keeps the faults apart, so that restoring a node mends no cut link.
func (l link) works() bool { return !l.from.cut[l.port] && !l.from.failed && !l.to.failed }

// setFault cuts or restores one node, the link between two, or with no places
// everything.
func (m *mesh) setFault(places []Place, fault bool) error {
	var ends []*node
	for _, p := range places {
		n, err := m.node(p)
		if err != nil {
			return err
		}
		ends = append(ends, n)
	}
	m.wiring.Lock()
	defer m.wiring.Unlock()
	worked := map[link]bool{}
	found := len(ends) < 2
	for l := range m.eachLink {
		worked[l] = l.works()
		if len(ends) == 0 || len(ends) == 2 && (l.from == ends[0] && l.to == ends[1] || l.from == ends[1] && l.to == ends[0]) {
			l.from.cut[l.port], found = fault, true
		}
	}
	if !found {
		return fmt.Errorf("no link joins %v and %v: name two neighbors, or one node", places[0], places[1])
	}
	m.change(func() {
		for _, n := range m.nodes {
			if len(ends) == 0 || len(ends) == 1 && n == ends[0] {
				n.failed = fault
			}
		}
	})
	var err error
	for l := range m.eachLink {
		if l.works() != worked[l] {
			err = errors.Join(err, m.setLink(l, l.works()))
		}
	}
	return err
}

// setLink takes one end of the pair down, which costs the other its carrier.
// The switches use a link only while it is up.
func (m *mesh) setLink(l link, up bool) error {
	tell := func() {
		l.from.sw.SetLink(l.port, up)
		l.to.sw.SetLink(l.port.Opposite(), up)
	}
	if !up {
		m.change(tell)
	}
	if err := l.from.setPort(l.port, up); err != nil {
		return fmt.Errorf("change the link from %v to %v: %w", l.from.place, l.to.place, err)
	}
	if up {
		m.change(tell)
	}
	return nil
}
