package udp

import (
	"cmp"
	"fmt"
	"net"
	"net/netip"
	"regexp"
	"slices"

	"github.com/urgc/urgc/internal/net/netif"
)

// chooser picks a place each time that the host has changed.
type chooser struct {
	config *Config
	group  netip.Addr
	listen netip.Addr // zero unless the settings name one
	name   string     // of the interface, if the settings give one

	last  place
	named int  // the index that name had last, which a renaming keeps
	home  home // of a transport that was left to choose
	// crowded says that another program has the port on some other address.
	crowded bool
}

// home is the first network that a transport was on, and to which it returns. An
// interface is known again by any of these, since each can change under it.
type home struct {
	index  int
	name   string
	subnet netip.Prefix
}

func (h home) is(l *netif.Interface) bool {
	return l.Index == h.index || l.Name == h.name || slices.ContainsFunc(l.Addrs, func(a netif.Addr) bool { return h.subnet.Contains(a.Addr()) })
}

// leads says by which interfaces the seeds are reached.
type leads struct {
	indexes []int
	// firm says that they outweigh all else: a zone has named one, or multicast is not needed.
	firm bool
}

func newChooser(config *Config) *chooser {
	c := &chooser{config: config, group: plain(config.Group).Addr()}
	if own := plain(config.Listen).Addr(); !own.IsUnspecified() {
		c.listen = own
	}
	c.name = cmp.Or(config.Interface, config.Listen.Addr().Zone(), config.Group.Addr().Zone())
	return c
}

// first is choose for a transport that is being opened. What would be waited for
// later is refused now if it is more likely a mistake than a network that is late.
func (c *chooser) first(all links, toward leads) (place, error) {
	if c.name != "" {
		l := all.called(c.name)
		if l == nil {
			return place{}, configError("there is no interface %q; this host has %s", c.name, all.describe(c.group))
		}
		for _, zone := range []string{c.config.Listen.Addr().Zone(), c.config.Group.Addr().Zone()} {
			if zone != "" && all.called(zone) != l {
				return place{}, configError("the zone %q of an address is not interface %s; leave the zone out", zone, l.Name)
			}
		}
	}
	at, mistaken := c.choose(all, toward)
	if mistaken {
		return place{}, configError("%s", at.trouble)
	}
	return at, nil
}

// choose also reports whether the place's trouble is one that waiting will hardly cure.
func (c *chooser) choose(all links, toward leads) (at place, mistaken bool) {
	at = place{links: all, confined: c.name != "" || c.listen.IsValid()}
	var l *netif.Interface
	switch {
	case c.listen.IsValid():
		l, at.trouble, mistaken = c.byAddress(all)
	case c.name != "":
		if l = c.byName(all); l == nil {
			at.trouble = fmt.Sprintf("interface %s is gone: bring it back, or give --iface one of %s", c.name, all.describe(c.group))
		}
	default:
		l, at.others, at.trouble, mistaken = c.byMerit(all, toward)
	}
	mtu := usualMTU
	if l != nil {
		at.link, at.own, mtu = *l, address(l, c.group, c.last.own.Addr()), l.MTU
		if c.listen.IsValid() {
			at.own = netip.PrefixFrom(c.listen, c.listen.BitLen())
		}
		at.trouble = cmp.Or(at.trouble, c.troubleOf(l, at.own))
	}
	at.maxDatagram = min(max(min(mtu, cmp.Or(c.config.MTU, mtu))-headers(c.group), leastDatagram), largestDatagram)
	if at.bind = wildcard(c.group); c.bindsOneAddress(&at.link) {
		at.bind = at.own.Addr()
	}
	c.last = at
	return at, mistaken
}

// bindsOneAddress is true of a named interface too, unless others may call at a second
// address that it has. The port then stays free on the host's other interfaces.
func (c *chooser) bindsOneAddress(l *netif.Interface) bool {
	switch {
	case c.listen.IsValid():
		return true
	case c.name == "":
		return !tellsArrival && c.config.Listen.Port() == c.config.Group.Port()
	}
	addresses := 0
	for _, a := range l.Addrs {
		if a.Usable() && a.Addr().Is4() == c.group.Is4() {
			addresses++
		}
	}
	// Nobody can know a free port but from our datagrams.
	known := c.config.Listen.Port() != 0 || len(c.config.Ports) != 0
	return addresses < 2 || !known || !tellsArrival || c.crowded
}

func (c *chooser) troubleOf(l *netif.Interface, own netip.Prefix) string {
	switch a, pending := unusable(l, c.group); {
	case !l.Has(net.FlagUp):
		return fmt.Sprintf("interface %s is down: bring it up", l.Name)
	case !l.Live():
		return fmt.Sprintf("interface %s has no carrier: check its cable or its switch", l.Name)
	case !own.IsValid() && pending:
		return fmt.Sprintf("the address %v of %s %s", a.Addr(), l.Name, whyUnusable(a))
	case !own.IsValid():
		return fmt.Sprintf("interface %s has no %s address: give it one, or name another with --iface", l.Name, family(c.group))
	case l.MTU < leastDatagram+headers(c.group):
		return fmt.Sprintf("the MTU of %s is %d: raise it to at least %d", l.Name, l.MTU, leastDatagram+headers(c.group))
	}
	return ""
}

// byName follows the named interface through a renaming, and into a bridge or a bond.
func (c *chooser) byName(all links) *netif.Interface {
	l := cmp.Or(all.called(c.name), all.numbered(c.named))
	if l == nil {
		return nil
	}
	c.named = l.Index
	for range all { // a bond may be in a bridge
		master := all.numbered(l.Master)
		if master == nil || address(l, c.group, netip.Addr{}).IsValid() && !address(master, c.group, netip.Addr{}).IsValid() {
			break
		}
		l = master
	}
	return l
}

func (c *chooser) byAddress(all links) (_ *netif.Interface, trouble string, mistaken bool) {
	holders := all.holding(c.listen)
	if c.name != "" {
		l := c.byName(all)
		if l != nil && l.Holds(c.listen) {
			return l, "", false
		}
		if len(holders) != 0 {
			return nil, fmt.Sprintf("listen address %v is not on %s, but on %s; correct --listen or --iface", c.listen, c.name, holders[0].Name), true
		}
	}
	holders = best(holders, func(l *netif.Interface) int { return weigh(l.Master == 0, l.Live(), l.Index == c.last.link.Index) })
	switch {
	case len(holders) == 1:
		return &holders[0], "", false
	case len(holders) > 1:
		return nil, c.several(holders), true
	}
	for _, l := range all {
		if i := slices.IndexFunc(l.Addrs, func(a netif.Addr) bool { return a.Addr() == c.listen }); i >= 0 {
			return nil, fmt.Sprintf("waiting for the listen address %v, which %s on %s", c.listen, whyUnusable(l.Addrs[i]), l.Name), false
		}
	}
	return nil, fmt.Sprintf("waiting for the listen address %v, which this host lacks: add it, or give --listen only a port; the host has %s",
		c.listen, all.describe(c.group)), false
}

// containerLinks are the names that container and virtual machine managers give to
// the interfaces that lead to their guests.
var containerLinks = regexp.MustCompile(`^(docker|podman|virbr|lxcbr|lxdbr|incusbr|cni|cali|flannel|cilium|veth|vboxnet|vmnet|br-[0-9a-f]{12}$)`)

// sideways reports whether an interface is unlikely to lead to a LAN.
func sideways(l *netif.Interface) bool {
	return l.Has(net.FlagLoopback) || l.Has(net.FlagPointToPoint) || containerLinks.MatchString(l.Name)
}

// byMerit does not guess between equals if multicast is the only way to the group,
// since a wrong guess looks like a network where nobody answers.
func (c *chooser) byMerit(all links, toward leads) (_ *netif.Interface, others links, trouble string, mistaken bool) {
	leading := func(l *netif.Interface) bool { return slices.Contains(toward.indexes, l.Index) }
	needsMulticast := !c.config.Seeded && !c.config.NoMulticast
	usable := all.keep(func(l *netif.Interface) bool {
		return l.Has(net.FlagUp) && l.Master == 0 && address(l, c.group, netip.Addr{}).IsValid() &&
			(l.Has(net.FlagMulticast) || !needsMulticast) && (leading(l) || !l.Has(net.FlagLoopback))
	})
	// Whoever has had a LAN waits for one.
	candidates := usable.keep(func(l *netif.Interface) bool { return !sideways(l) || leading(l) || c.home.index == 0 })
	top := best(candidates, func(l *netif.Interface) int {
		return weigh(toward.firm && leading(l), !sideways(l), l.Live(), l.Has(net.FlagMulticast), leading(l), c.home.is(l),
			!address(l, c.group, netip.Addr{}).Addr().IsLinkLocalUnicast(), l.Index == c.last.link.Index)
	})
	if len(top) == 0 {
		return nil, nil, fmt.Sprintf("waiting for an interface that is up with multicast and an %s address: bring one up, or give --iface one of %s",
			family(c.group), all.describe(c.group)), false
	}
	l := &top[0]
	onLAN := l.Live() && !sideways(l)
	if len(top) > 1 && needsMulticast && onLAN {
		return nil, nil, c.several(top), true
	}
	if onLAN && (c.home.index == 0 || c.home.is(l) || leading(l)) {
		c.home.index, c.home.name = l.Index, l.Name
		if own := address(l, c.group, netip.Addr{}); !own.Addr().IsLinkLocalUnicast() {
			c.home.subnet = own
		}
	}
	if !onLAN && !leading(l) {
		usable = all.keep(func(l *netif.Interface) bool { return !sideways(l) && l.Master == 0 })
	}
	return l, usable.keep(func(other *netif.Interface) bool { return other.Index != l.Index }), "", false
}

func (c *chooser) several(candidates links) string {
	return fmt.Sprintf("several interfaces could carry the group; name one of %s with --iface", candidates.describe(c.group))
}

// best keeps the interfaces that have the highest merit.
func best(all links, merit func(*netif.Interface) int) links {
	top := 0
	for i := range all {
		top = max(top, merit(&all[i]))
	}
	return all.keep(func(l *netif.Interface) bool { return merit(l) == top })
}
