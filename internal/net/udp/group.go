package udp

import "net/netip"

// DefaultGroup is the group's address when none is given.
func DefaultGroup(ipv6 bool) netip.AddrPort {
	if ipv6 {
		return netip.MustParseAddrPort("[ff15::7777]:7777")
	}
	return netip.MustParseAddrPort("239.255.77.77:7777")
}
