// Package netif lists a host's network interfaces and addresses, and says when
// they may have changed. On Linux the kernel announces that through netlink.
// Elsewhere, and where netlink is refused, it polls.
package netif

import (
	"cmp"
	"net"
	"net/netip"
	"slices"
)

// Interface is a network interface at one moment.
type Interface struct {
	Index int
	Name  string
	MTU   int
	// Flags has FlagRunning if there is a carrier.
	Flags net.Flags
	// Master is the index of the bridge or bond that takes this port's traffic, or zero.
	Master int
	Addrs  []Addr
}

// Addr is an address with the length of its subnet.
type Addr struct {
	netip.Prefix
	State State
}

// State says how far an address can be relied on, from the best down.
type State uint8

const (
	// Lasting is an ordinary address.
	Lasting State = iota
	// Fleeting is a temporary or deprecated IPv6 address, which the kernel will withdraw.
	Fleeting
	// Tentative cannot be used until duplicate address detection has ended.
	Tentative
	// Duplicate cannot be used, because another host has it.
	Duplicate
)

// Usable reports whether a socket can send from the address.
func (a Addr) Usable() bool { return a.State < Tentative }

// Has reports whether all of the flags are set.
func (in *Interface) Has(flags net.Flags) bool { return in.Flags&flags == flags }

// Live reports whether the interface is up and has a carrier.
func (in *Interface) Live() bool { return in.Has(net.FlagUp | net.FlagRunning) }

// Holds reports whether the interface has an address and can use it. Loopback
// answers for the whole of 127.0.0.0/8.
func (in *Interface) Holds(addr netip.Addr) bool {
	for _, a := range in.Addrs {
		if a.Usable() && (a.Addr() == addr || addr.IsLoopback() && a.Contains(addr)) {
			return true
		}
	}
	return false
}

// Equal reports whether nothing differs.
func (in *Interface) Equal(other *Interface) bool {
	return in.Index == other.Index && in.Name == other.Name && in.MTU == other.MTU && in.Flags == other.Flags &&
		in.Master == other.Master && slices.Equal(in.Addrs, other.Addrs)
}

// table gathers interfaces by index, since a host of containers has thousands.
type table map[int]*Interface

// addAddr passes over an address whose interface came after the interfaces were
// listed. The next listing has both.
func (t table) addAddr(index int, ip net.IP, bits int, state State) {
	if addr, ok := netip.AddrFromSlice(ip); ok && t[index] != nil {
		t[index].Addrs = append(t[index].Addrs, Addr{netip.PrefixFrom(addr.Unmap(), bits), state})
	}
}

func (t table) sorted() []Interface {
	all := make([]Interface, 0, len(t))
	for _, in := range t {
		all = append(all, *in)
	}
	slices.SortFunc(all, func(a, b Interface) int { return cmp.Compare(a.Index, b.Index) })
	return all
}
