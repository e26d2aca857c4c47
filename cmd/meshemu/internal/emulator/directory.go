//go:build linux

package emulator

import (
	"encoding/binary"
	"net/netip"
	"slices"

	"golang.org/x/net/ipv4"
	"golang.org/x/net/ipv6"
	"golang.org/x/sys/unix"

	"github.com/urgc/urgc/deflect"
)

// maxGroups bounds the multicast groups of a mesh. Joins beyond it are ignored.
const maxGroups = 4096

// The types of a group record that IGMPv3 and MLDv2 share (RFC 3376, 4.2.12).
const (
	modeIsExclude   = 2
	changeToExclude = 4
	allowNewSources = 5
	blockOldSources = 6

	igmpV3Report = 0x22
	reportHeader = 8
)

var everybody = []netip.Addr{
	netip.MustParseAddr("224.0.0.1"), netip.MustParseAddr("ff02::1"),
	netip.MustParseAddr("255.255.255.255"), netip.MustParseAddr("10.255.255.255"),
}

// directory turns IP addresses into nodes. It learns who is in a multicast group
// from the reports that the nodes' kernels send.
type directory struct {
	grid   deflect.Grid
	groups map[netip.Addr][]deflect.Node
}

// resolve returns where an IP packet has to go. A report goes nowhere.
func (d *directory) resolve(from deflect.Node, ip []byte) (to []deflect.Node, report bool) {
	addr, records := parseIP(ip)
	switch {
	case records != nil:
		d.snoop(from, records, addr.BitLen()/8)
		return nil, true
	case slices.Contains(everybody, addr):
		for n := range d.grid.Nodes() {
			to = append(to, deflect.Node(n))
		}
	case addr.IsMulticast():
		to = slices.Clone(d.groups[addr])
	default:
		if n, ok := owner(d.grid, addr); ok {
			to = []deflect.Node{n}
		}
	}
	// The sender's kernel loops a multicast back by itself.
	return slices.DeleteFunc(to, func(n deflect.Node) bool { return n == from }), false
}

// parseIP returns the destination, and the group records if the packet is a report.
func parseIP(ip []byte) (to netip.Addr, records []byte) {
	var body []byte
	var reportType byte
	switch {
	case len(ip) >= ipv4.HeaderLen && ip[0]>>4 == ipv4.Version:
		if to = netip.AddrFrom4([4]byte(ip[16:])); ip[9] == unix.IPPROTO_IGMP {
			body, reportType = ip[min(4*int(ip[0]&0xf), len(ip)):], igmpV3Report
		}
	case len(ip) >= ipv6.HeaderLen && ip[0]>>4 == ipv6.Version:
		to = netip.AddrFrom16([16]byte(ip[24:]))
		if options := ip[ipv6.HeaderLen:]; ip[6] == unix.IPPROTO_HOPOPTS && len(options) > 1 && options[0] == unix.IPPROTO_ICMPV6 {
			body, reportType = options[min(8+8*int(options[1]), len(options)):], byte(ipv6.ICMPTypeVersion2MulticastListenerReport)
		}
	}
	if len(body) > reportHeader && body[0] == reportType {
		records = body[reportHeader:]
	}
	return to, records
}

// snoop ignores source filters, which the receiving kernel applies anyway.
func (d *directory) snoop(from deflect.Node, records []byte, addrLen int) {
	for len(records) >= 4+addrLen {
		kind, sources := records[0], int(binary.BigEndian.Uint16(records[2:]))
		group, _ := netip.AddrFromSlice(records[4 : 4+addrLen])
		if kind < blockOldSources {
			d.setMember(group, from, kind == modeIsExclude || kind == changeToExclude || kind == allowNewSources || sources > 0)
		}
		records = records[min(4+addrLen*(1+sources)+4*int(records[1]), len(records)):]
	}
}

func (d *directory) setMember(group netip.Addr, n deflect.Node, joined bool) {
	members := slices.DeleteFunc(d.groups[group], func(m deflect.Node) bool { return m == n })
	if joined && (members != nil || len(d.groups) < maxGroups) {
		members = append(members, n)
	}
	if len(members) == 0 {
		delete(d.groups, group)
	} else {
		d.groups[group] = members
	}
}
