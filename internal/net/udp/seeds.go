package udp

import (
	"net"
	"net/netip"
	"slices"

	"github.com/urgc/urgc/internal/net/netif"
)

// maxRoutes bounds the seeds whose routes are looked up.
const maxRoutes = 16

// ownName is where Debian's /etc/hosts puts the host's own name.
var ownName = netip.AddrFrom4([4]byte{127, 0, 1, 1})

// Aim tells the transport where the group is looked for. Each seed is reached by its
// own route whatever the transport does, but the routes also show on which interface
// the group is.
func (t *Transport) Aim(seeds []netip.AddrPort) {
	t.seeds.Store(new(slices.Clone(seeds)))
	t.watcher.Wake()
}

// Seeds are the addresses to call for those of Aim. They leave out this transport
// itself. A seed on loopback means this host, where the member may well listen on
// its LAN address alone, so that address is called too. For the host's own name it is
// the only one, as it is what the name means on every other host.
func (t *Transport) Seeds() (calls []netip.AddrPort) {
	s := t.state.Load()
	at, port := s.place, s.info.Addr.Port()
	add := func(seed netip.AddrPort) {
		addr := plain(seed).Addr()
		self := seed.Port() == port && (addr == at.bind || at.bind.IsUnspecified() && len(at.links.holding(addr)) != 0)
		if !self && addr.Is4() == t.group.Addr().Is4() && !slices.Contains(calls, seed) {
			calls = append(calls, seed)
		}
	}
	for _, seed := range *t.seeds.Load() {
		onLAN := seed.Addr().IsLoopback() && at.own.IsValid() && !at.link.Has(net.FlagLoopback)
		if onLAN {
			add(netip.AddrPortFrom(at.own.Addr(), seed.Port()))
		}
		if !onLAN || seed.Addr() != ownName {
			add(seed)
		}
	}
	return calls
}

// IsLocal reports whether an address is one of this host's.
func (t *Transport) IsLocal(addr netip.Addr) bool {
	return len(t.state.Load().place.links.holding(addr.WithZone(""))) != 0
}

// leadsTo finds the interfaces by which the seeds are reached.
func leadsTo(seeds []netip.AddrPort, all links, config *Config) leads {
	found := leads{firm: config.Client || config.NoMulticast}
	for _, seed := range seeds {
		if l := all.called(seed.Addr().Zone()); l != nil {
			found.indexes, found.firm = append(found.indexes, l.Index), true
		}
	}
	if len(found.indexes) != 0 {
		return found
	}
	// Loopback leads to the group only if nothing speaks of other hosts.
	elsewhere := func(seed netip.AddrPort) bool { return !seed.Addr().IsLoopback() || seed.Addr() == ownName }
	local := found.firm && !slices.ContainsFunc(seeds, elsewhere)
	for _, seed := range seeds[:min(len(seeds), maxRoutes)] {
		if seed.Addr().IsLoopback() && !local {
			continue
		}
		from := routeTo(seed)
		if l := all.find(func(l *netif.Interface) bool { return l.Master == 0 && l.Holds(from) }); l != nil {
			found.indexes = append(found.indexes, l.Index)
		}
	}
	return found
}

// routeTo asks the kernel which address it would send from. Nothing is sent.
func routeTo(to netip.AddrPort) netip.Addr {
	conn, err := net.DialUDP("udp", nil, net.UDPAddrFromAddrPort(plain(to)))
	if err != nil {
		return netip.Addr{}
	}
	defer conn.Close()
	local, _ := netip.ParseAddrPort(conn.LocalAddr().String()) // zero is no route
	return plain(local).Addr()
}
