package link

import (
	"net/netip"
	"slices"
)

// maxKnocks bounds the seeds that are asked in one tick. Linux keeps a datagram for a
// host that is switched off for 3 s, while it asks for the hardware address, and
// charges the socket about 800 bytes. Twenty such seeds, each asked at every tick,
// would fill a default send buffer, and nothing would reach the members either.
const maxKnocks = 4

// knockAtSeeds asks the silent seeds in turn. A new list is asked all at once, so
// that a founder hears of a running group as soon as of the other founders.
func (bs *beacons) knockAtSeeds() {
	m := bs.neighbors
	budget := maxKnocks
	if bs.newSeeds {
		budget, bs.newSeeds = len(m.seeds), false
	}
	for range m.seeds {
		bs.nextSeed %= len(m.seeds)
		seed := m.seeds[bs.nextSeed]
		if !m.answers(seed) || len(m.view) == 0 && m.oneSided(seed) {
			if budget == 0 {
				return
			}
			budget--
			bs.knock(seed)
		}
		bs.nextSeed++
	}
}

// oneSided reports whether a seed is heard, but has not shown that it hears us. Our
// multicasts may not reach it, and until we are in a group nothing else would.
func (m *neighbors) oneSided(seed netip.AddrPort) bool {
	return slices.ContainsFunc(m.all, func(c *contact) bool { return c.addr == withoutZone(seed) && c.met && !c.proven })
}
