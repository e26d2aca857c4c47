package link

import (
	"net/netip"
	"slices"
	"time"

	"github.com/urgc/urgc/internal/wire"
)

// aliasFor is how long a seed counts as a contact's other address. It is then asked
// again, since it may have passed to another process.
const aliasFor = 30 * time.Second

// alias is a seed at which a contact was heard. A host may have several addresses,
// and the contact is known by only one.
type alias struct {
	of *contact
	at wire.Time
}

// answers reports whether a live process has been heard at an address.
func (m *neighbors) answers(addr netip.AddrPort) bool {
	addr = withoutZone(addr)
	if a, ok := m.aliases[addr]; ok && m.clock-a.at < aliasFor && !a.of.dropped && m.alive(a.of) {
		return true
	}
	return slices.ContainsFunc(m.all, func(c *contact) bool { return c.addr == addr && c.met && m.alive(c) })
}

// hearElsewhere takes a frame from a proven contact, and from another address than its own.
// It may have moved, or restarted there, and must prove that anew. While it is still
// heard where it was, it has only a second address.
func (m *neighbors) hearElsewhere(c *contact, p *peer, from netip.AddrPort) {
	if m.clock < c.knockAt {
		return
	}
	if m.noteAlias(c, from); m.clock-c.atAddrAt >= tick/2 {
		c.moved, c.movedLive, c.knockAt, m.urgent = from, p == c.atAddr, m.clock+tick, true
	}
}

func (m *neighbors) noteAlias(c *contact, addr netip.AddrPort) {
	if slices.ContainsFunc(m.seeds, func(seed netip.AddrPort) bool { return withoutZone(seed) == addr }) {
		m.aliases[addr] = alias{c, m.clock}
	}
}

// withoutZone gives the address from which a seed's answers come.
func withoutZone(a netip.AddrPort) netip.AddrPort {
	return netip.AddrPortFrom(a.Addr().WithZone(""), a.Port())
}
