// Package udp is the transport on real UDP multicast, IPv4 and IPv6.
//
// A member has two sockets. One is bound to the group's address, which members
// on one host share, and only receives. The other has a port of its own and
// sends everything, so the source of any datagram is where its sender is reached.
//
// The transport follows its host. Whenever interfaces or addresses change, a
// chooser picks the place to be, and the sockets are opened anew if they must.
//
// The addresses that it reports carry no IPv6 zone, which would mean nothing on
// another host. One that it is given may have a zone.
package udp

import (
	"errors"
	"fmt"
	"log/slog"
	"net/netip"
)

// ErrConfig is wrapped by the errors that only another setting can cure.
var ErrConfig = errors.New("bad network setting")

var errServedTwice = errors.New("the transport is already served; open one for each member")

// Config says where a transport sends and listens.
type Config struct {
	// Group is the multicast address and port. It decides the IP version.
	Group netip.AddrPort
	// Interface names the network interface for multicasts, and confines unicasts to
	// its addresses. When empty, it is the one that holds Listen's address, or
	// else the most suitable one.
	Interface string
	// Listen is the unicast address, which is waited for if the host lacks it. A
	// missing or wildcard address means every address, and port 0 a free port.
	Listen netip.AddrPort
	// Ports are tried in turn, before a free one, if Listen has no port.
	Ports []uint16
	// LatePorts are tried once, after a second, if none of Ports was free. By then
	// a process that was started together with this one has taken what is its own.
	LatePorts []uint16
	// TTL is the hop limit of multicasts. Zero means 1: they cross no router.
	TTL int
	// MTU, unless it is zero, lowers the interface's.
	MTU int
	// NoMulticast leaves the group unjoined.
	NoMulticast bool
	// Client leaves it unjoined too, but can call there.
	Client bool
	// Seeded says that the group can be found without multicast, so a system or
	// an interface that has none will do.
	Seeded bool
	// Seeds are as for Transport.Aim.
	Seeds []netip.AddrPort
	// Portable uses, on Linux too, the slower path of other systems.
	Portable bool
	// Poll looks for changes of the host, on Linux too, as on other systems.
	Poll bool
	// Logger takes warnings. Nil means slog.Default().
	Logger *slog.Logger
	// SocketBuffer is the size to ask for, or zero for as much as is useful.
	SocketBuffer int
}

// check refuses what no host could make right.
func (c *Config) check() error {
	group, own := plain(c.Group), plain(c.Listen).Addr()
	switch least := leastDatagram + headers(group.Addr()); {
	case !group.Addr().IsMulticast() || group.Port() == 0:
		return configError("group %v is not a multicast address with a port, such as 239.255.77.77:7777 or [ff12::7777]:7777", c.Group)
	case own.IsValid() && !own.IsUnspecified() && (own.IsMulticast() || own.Is4() != group.Addr().Is4()):
		return configError("listen address %v must be an %s unicast address, to go with group %v", own, family(group.Addr()), group)
	case c.TTL < 0 || c.TTL > maxTTL:
		return configError("TTL %d is not between 1 and %d", c.TTL, maxTTL)
	case c.MTU < 0:
		return configError("MTU %d is negative; leave it out to use the interface's", c.MTU)
	case c.MTU != 0 && c.MTU < least:
		return configError("MTU %d is too small; give at least %d, or leave it out to use the interface's", c.MTU, least)
	}
	return nil
}

const (
	leastDatagram   = 512  // the least that transport.Info allows
	largestDatagram = 8972 // an IPv4 jumbo frame; loopback's 64 KiB would only enlarge buffers
	usualMTU        = 1500 // assumed while there is no interface
	udpHeader       = 8
	ipv4Header      = 20
	ipv6Header      = 40
	maxTTL          = 255
)

// headers is what IP and UDP add to a datagram.
func headers(a netip.Addr) int {
	if a.Is4() {
		return udpHeader + ipv4Header
	}
	return udpHeader + ipv6Header
}

// plain drops the zone and the IPv4-in-IPv6 wrapping, so that equal addresses compare equal.
func plain(a netip.AddrPort) netip.AddrPort {
	return netip.AddrPortFrom(a.Addr().Unmap().WithZone(""), a.Port())
}

func family(a netip.Addr) string {
	if a.Is4() {
		return "IPv4"
	}
	return "IPv6"
}

// wildcard and loopback are in the IP version of a.
func wildcard(a netip.Addr) netip.Addr {
	if a.Is4() {
		return netip.IPv4Unspecified()
	}
	return netip.IPv6Unspecified()
}

func loopback(a netip.Addr) netip.Addr {
	if a.Is4() {
		return netip.AddrFrom4([4]byte{127, 0, 0, 1})
	}
	return netip.IPv6Loopback()
}

func configError(format string, args ...any) error {
	return fmt.Errorf("%w: %w", ErrConfig, fmt.Errorf(format, args...))
}
