package udp

import (
	"cmp"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strconv"
	"strings"
)

const (
	leastDatagram   = 512  // the least that transport.Info allows
	largestDatagram = 8972 // an IPv4 jumbo frame; loopback's 64 KiB would only enlarge buffers
	udpHeader       = 8
	ipv4Header      = 20
	ipv6Header      = 40
	maxTTL          = 255
)

// link is a network interface with its addresses.
type link struct {
	net.Interface
	prefixes []netip.Prefix
}

// place is a Config, checked and resolved against the host's interfaces.
type place struct {
	link        link
	group       netip.AddrPort
	listen      netip.AddrPort
	ttl         int
	maxDatagram int
}

func systemLinks() ([]link, error) {
	interfaces, err := net.Interfaces()
	if err != nil {
		return nil, fmt.Errorf("list network interfaces: %w", err)
	}
	links := make([]link, len(interfaces))
	for i, in := range interfaces {
		addrs, err := in.Addrs()
		if err != nil {
			return nil, fmt.Errorf("list the addresses of %s: %w", in.Name, err)
		}
		links[i].Interface = in
		for _, addr := range lastingFirst(addrs) {
			if prefix, err := netip.ParsePrefix(addr.String()); err == nil {
				links[i].prefixes = append(links[i].prefixes, prefix)
			}
		}
	}
	return links, nil
}

func choosePlace(config Config, links []link) (place, error) {
	group, listen := plain(config.Group), plain(config.Listen)
	own := listen.Addr()
	if own.IsUnspecified() {
		own = netip.Addr{}
	}
	switch {
	case !group.Addr().IsMulticast() || group.Port() == 0:
		return place{}, configError("group %v is not a multicast address with a port, such as 239.255.77.77:7777 or [ff12::7777]:7777", config.Group)
	case own.IsValid() && (own.IsMulticast() || own.Is4() != group.Addr().Is4()):
		return place{}, configError("listen address %v must be an %s unicast address, to go with group %v", own, family(group.Addr()), group)
	case config.TTL < 0 || config.TTL > maxTTL:
		return place{}, configError("TTL %d is not between 1 and %d", config.TTL, maxTTL)
	case config.MTU < 0:
		return place{}, configError("MTU %d is negative; leave it out to use the interface's", config.MTU)
	}
	l, err := chooseLink(config, own, links)
	if err != nil {
		return place{}, err
	}
	if l.Flags&net.FlagUp == 0 {
		return place{}, configError("interface %s is down; bring it up or name another", l.Name)
	}
	if !own.IsValid() {
		if own = l.address(group.Addr()); !own.IsValid() {
			return place{}, configError("interface %s has no %s address, which group %v needs; give it one or name another", l.Name, family(group.Addr()), group)
		}
	}
	headers := udpHeader + ipv6Header
	if own.Is4() {
		headers = udpHeader + ipv4Header
	}
	if l.MTU-headers < leastDatagram {
		return place{}, configError("the MTU of %s is %d; raise it to at least %d", l.Name, l.MTU, leastDatagram+headers)
	}
	mtu := cmp.Or(config.MTU, l.MTU)
	if mtu-headers < leastDatagram || mtu > l.MTU {
		return place{}, configError("MTU %d is not between %d and the %d of %s", mtu, leastDatagram+headers, l.MTU, l.Name)
	}
	return place{
		link:        l,
		group:       group,
		listen:      netip.AddrPortFrom(own, listen.Port()),
		ttl:         max(config.TTL, 1),
		maxDatagram: min(mtu-headers, largestDatagram),
	}, nil
}

// chooseLink never guesses between interfaces: a wrong guess looks like a
// network where nobody answers. One that the user points at need not claim
// multicast, as loopback works without the flag and a tunnel carries unicast.
func chooseLink(config Config, own netip.Addr, links []link) (link, error) {
	group := config.Group.Addr().Unmap()
	zones := []string{config.Listen.Addr().Zone(), group.Zone()}
	name := cmp.Or(config.Interface, zones[0], zones[1])
	candidates := links
	if name != "" {
		candidates = keep(links, func(l link) bool { return l.isCalled(name) })
		if len(candidates) == 0 {
			return link{}, configError("there is no interface %q; this host has %s", name, describe(links, group))
		}
		for _, zone := range zones {
			if zone != "" && !candidates[0].isCalled(zone) {
				return link{}, configError("the zone %q of an address is not interface %s; leave the zone out", zone, candidates[0].Name)
			}
		}
	}
	switch {
	case own.IsValid():
		holders := keep(candidates, func(l link) bool { return l.holds(own) })
		if len(holders) == 0 {
			return link{}, configError("listen address %v is not on %s; use an address that is", own, describe(candidates, group))
		}
		candidates = holders
	case name == "":
		candidates = keep(links, func(l link) bool { return l.suits(group, net.FlagMulticast) })
		if len(candidates) == 0 && (config.Seeded || config.NoMulticast) {
			candidates = keep(links, func(l link) bool { return l.suits(group, 0) })
		}
		if len(candidates) == 0 {
			return link{}, configError("no interface but loopback is up with multicast and an %s address; name one of %s", family(group), describe(links, group))
		}
	}
	if len(candidates) > 1 {
		return link{}, configError("several interfaces could carry the group; name one of %s", describe(candidates, group))
	}
	return candidates[0], nil
}

func keep(links []link, wanted func(link) bool) []link {
	return slices.DeleteFunc(slices.Clone(links), func(l link) bool { return !wanted(l) })
}

func describe(links []link, group netip.Addr) string {
	texts := make([]string, len(links))
	for i, l := range links {
		detail := "no " + family(group) + " address"
		if addr := l.address(group); addr.IsValid() {
			detail = addr.String()
		}
		if l.Flags&net.FlagUp == 0 {
			detail += ", down"
		}
		texts[i] = fmt.Sprintf("%s (%s)", l.Name, detail)
	}
	return cmp.Or(strings.Join(texts, ", "), "none")
}

// isCalled accepts the index too, which is how Windows writes zones.
func (l link) isCalled(name string) bool { return name == l.Name || name == strconv.Itoa(l.Index) }

func (l link) suits(group netip.Addr, wanted net.Flags) bool {
	wanted |= net.FlagUp
	return l.Flags&(wanted|net.FlagLoopback) == wanted && l.address(group).IsValid()
}

// holds lets loopback answer for the whole of 127.0.0.0/8.
func (l link) holds(addr netip.Addr) bool {
	return slices.ContainsFunc(l.prefixes, func(p netip.Prefix) bool {
		return p.Addr() == addr || addr.IsLoopback() && p.Contains(addr)
	})
}

// address returns the link's first address of the group's IP version. A
// link-local one is the last resort, because no router passes it.
func (l link) address(group netip.Addr) netip.Addr {
	var linkLocal netip.Addr
	for _, p := range l.prefixes {
		switch addr := p.Addr(); {
		case addr.Is4() != group.Is4():
		case !addr.IsLinkLocalUnicast():
			return addr
		case !linkLocal.IsValid():
			linkLocal = addr
		}
	}
	return linkLocal
}
