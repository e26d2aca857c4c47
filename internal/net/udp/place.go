package udp

import (
	"cmp"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strconv"
	"strings"

	"github.com/urgc/urgc/internal/net/netif"
)

// place is a Config, resolved against the host as it was at one moment. Once in
// use it never changes.
type place struct {
	links links
	// link carries the multicasts. It is zero if there is none.
	link netif.Interface
	// own is the address on link that others know us by. It is zero if there is none.
	own netip.Prefix
	// bind is own, the wildcard, or zero while there is nothing to bind.
	bind netip.Addr
	// confined says that only link's addresses are ours.
	confined    bool
	maxDatagram int
	// trouble gives the cause and the cure of whatever keeps the place from working.
	trouble string
	// others are interfaces that link was preferred to, by guess.
	others links
	// serial tells the places of one transport apart.
	serial uint64
}

// needsSockets reports whether those that were opened for another place will not do.
// An interface that comes back gets new ones too, since the kernel or the switch
// may have forgotten that the group was joined.
func (p *place) needsSockets(old *place) bool {
	return p.bind != old.bind || p.own.Addr() != old.own.Addr() || p.link.Index != old.link.Index || p.link.Live() && !old.link.Live()
}

func (p *place) equal(other *place) bool {
	return p.own == other.own && p.bind == other.bind && p.link.Index == other.link.Index && p.trouble == other.trouble &&
		slices.EqualFunc(p.links, other.links, func(a, b netif.Interface) bool { return a.Equal(&b) })
}

// answersAt reports whether an answer from where a caller came in could be answered in
// turn. A link-local caller can be answered only by the same interface.
func (p *place) answersAt(in arrival, caller netip.Addr) bool {
	tied := in.at.Is6() && (in.at.IsLinkLocalUnicast() || caller.IsLinkLocalUnicast())
	return p.links.find(func(l *netif.Interface) bool {
		return l.Live() && l.Master == 0 && l.Holds(in.at) && (!tied || l.Index == in.zone)
	}) != nil
}

// links are some of a host's interfaces.
type links []netif.Interface

func (all links) keep(wanted func(*netif.Interface) bool) (kept links) {
	for i := range all {
		if wanted(&all[i]) {
			kept = append(kept, all[i])
		}
	}
	return kept
}

// find returns the first that is wanted, or nil.
func (all links) find(wanted func(*netif.Interface) bool) *netif.Interface {
	for i := range all {
		if wanted(&all[i]) {
			return &all[i]
		}
	}
	return nil
}

func (all links) numbered(index int) *netif.Interface {
	return all.find(func(l *netif.Interface) bool { return l.Index == index })
}

// called accepts the index too, which is how Windows writes zones.
func (all links) called(name string) *netif.Interface {
	index, _ := strconv.Atoi(name) // no interface has the index zero
	return all.find(func(l *netif.Interface) bool { return l.Name == name || l.Index == index })
}

func (all links) holding(addr netip.Addr) links {
	return all.keep(func(l *netif.Interface) bool { return l.Holds(addr) })
}

// maxDescribed bounds the interfaces that a message names.
const maxDescribed = 8

// describe lists interfaces, each with its address in the group's IP version.
func (all links) describe(group netip.Addr) string {
	var texts []string
	for i := range all[:min(len(all), maxDescribed)] {
		l := &all[i]
		detail := "no " + family(group) + " address"
		if own := address(l, group, netip.Addr{}); own.IsValid() {
			detail = own.Addr().String()
		} else if a, ok := unusable(l, group); ok {
			detail = a.Addr().String() + " " + whyUnusable(a)
		}
		if !l.Has(net.FlagUp) {
			detail += ", down"
		} else if !l.Live() {
			detail += ", no carrier"
		}
		texts = append(texts, fmt.Sprintf("%s (%s)", l.Name, detail))
	}
	if len(all) > maxDescribed {
		texts = append(texts, fmt.Sprintf("and %d more", len(all)-maxDescribed))
	}
	return cmp.Or(strings.Join(texts, ", "), "none")
}

// address returns an interface's best address in the group's IP version, and among
// equals the one in use. A link-local one is the last resort, because no router
// passes it, and a temporary one is a poor name for a member.
func address(l *netif.Interface, group, inUse netip.Addr) (best netip.Prefix) {
	bestFlaws := 0
	for _, a := range l.Addrs {
		flaws := weigh(a.Addr().IsLinkLocalUnicast(), a.State != netif.Lasting, a.Addr() != inUse)
		if a.Usable() && a.Addr().Is4() == group.Is4() && (!best.IsValid() || flaws < bestFlaws) {
			best, bestFlaws = a.Prefix, flaws
		}
	}
	return best
}

func unusable(l *netif.Interface, group netip.Addr) (netif.Addr, bool) {
	i := slices.IndexFunc(l.Addrs, func(a netif.Addr) bool { return !a.Usable() && a.Addr().Is4() == group.Is4() })
	if i < 0 {
		return netif.Addr{}, false
	}
	return l.Addrs[i], true
}

func whyUnusable(a netif.Addr) string {
	if a.State == netif.Duplicate {
		return "is in use by another host"
	}
	return "is still tentative"
}

// weigh makes a number of conditions, of which each outweighs all that follow.
func weigh(conditions ...bool) (n int) {
	for _, holds := range conditions {
		if n <<= 1; holds {
			n++
		}
	}
	return n
}
