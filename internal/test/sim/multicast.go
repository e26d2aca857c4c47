package sim

import (
	"net/netip"
	"slices"

	"github.com/urgc/urgc/internal/net/link"
	"github.com/urgc/urgc/internal/wire"
)

func (w *World) carry(from, to *Node, datagram []byte) {
	if to == nil && (w.GroupDown || from.GroupMute) {
		return
	}
	w.multicasting = to == nil
	w.Network.Carry(w, from, to, datagram)
	w.multicasting = false
}

// sow gives a new process the live ones as seeds. They are not told of it, and
// must learn its address from it or from one another.
func (w *World) sow(n *Node) {
	if !w.Seeded {
		return
	}
	var seeds []netip.AddrPort
	for _, other := range w.Live() {
		// The founders know only the first of them.
		if len(w.Nodes) > w.Founders || len(seeds) == 0 {
			seeds = append(seeds, other.addr())
		}
	}
	n.link.SetSeeds(seeds)
}

// Reach says how n's frames for everyone travel to another process and back.
func (n *Node) Reach(other *Node) link.Reach { return n.link.Reach(other.ID) }

func (n *Node) fellBack() bool {
	return !n.w.NoMulticast && slices.ContainsFunc(n.Entity.Audience(), func(m wire.Member) bool { return !n.link.Reach(m.ID).To })
}

// mendMulticast brings multicast back, unless the seeds must do without it. They
// then name every live process, as a name that is resolved again would: the ones
// that a process was started with may all be dead.
func (s ending) mendMulticast() {
	var seeds []netip.AddrPort
	for _, n := range s.Live() {
		seeds = append(seeds, n.addr())
	}
	for _, n := range s.Live() {
		if s.Seeded {
			n.link.SetSeeds(seeds)
		} else {
			n.GroupDeaf, n.GroupMute = false, false
		}
	}
	s.GroupDown = s.GroupDown && s.Seeded
}
