// Package udp is the transport on real UDP multicast, IPv4 and IPv6.
//
// A member has two sockets. One is bound to the group's address, which members
// on one host share, and only receives. The other has an address of its own and
// sends everything, so the source of any datagram is where its sender is reached.
//
// Addresses that cross the package's boundary carry no IPv6 zone: a zone means
// nothing on another host, and a transport has only one interface.
package udp

import (
	"errors"
	"fmt"
	"log/slog"
	"net/netip"

	"github.com/urgc/urgc/uic/transport"
)

// ErrConfig is wrapped by the errors that only another setting can cure.
var ErrConfig = errors.New("bad network setting")

var errServedTwice = errors.New("the transport is already served; open one for each member")

// Config says where a transport sends and listens.
type Config struct {
	// Group is the multicast address and port. It decides the IP version.
	Group netip.AddrPort
	// Interface names the network interface. When empty, it is the one that
	// holds Listen's address, or else the only suitable one.
	Interface string
	// Listen is the unicast address. A missing or wildcard address means the
	// interface's own, and port 0 means a free port.
	Listen netip.AddrPort
	// TTL is the hop limit of multicasts. Zero means 1: they cross no router.
	TTL int
	// MTU, unless it is zero, lowers the interface's.
	MTU int
	// NoMulticast leaves the group unjoined.
	NoMulticast bool
	// Seeded says that the group can be found without multicast, so a system or
	// an interface that has none will do.
	Seeded bool
	// Portable uses, on Linux too, the slower path of other systems.
	Portable bool
	// Logger takes warnings. Nil means slog.Default().
	Logger *slog.Logger
	// SocketBuffer is the size to ask for, or zero for as much as is useful.
	SocketBuffer int
}

// Open joins the group and binds the unicast socket, in the network namespace
// of the calling thread.
func Open(config Config) (transport.Transport, error) {
	t, _, err := Inspect(config)
	return t, err
}

func prepareSockets(config *Config) (*sockets, error) {
	if config.Logger == nil {
		config.Logger = slog.Default()
	}
	links, err := systemLinks()
	if err != nil {
		return nil, err
	}
	at, err := choosePlace(*config, links)
	if err != nil {
		return nil, err
	}
	return openSockets(*config, at)
}

func (s *sockets) transport(config Config) (transport.Transport, error) {
	if config.Portable {
		return newPortable(s)
	}
	return newNative(s, config.Logger)
}

// site is what either path knows of where it runs.
type site struct {
	place
	info transport.Info
}

// Info implements transport.Transport.
func (s *site) Info() transport.Info { return s.info }

// destination returns where a packet goes, or why it cannot be sent.
func (s *site) destination(p transport.Packet) (netip.AddrPort, error) {
	to := s.group
	if !p.Group {
		to = plain(p.Addr)
	}
	// The kernel would take a wildcard to mean this host.
	if addr := to.Addr(); addr.BitLen() != s.group.Addr().BitLen() || addr.IsUnspecified() || to.Port() == 0 {
		return to, fmt.Errorf("cannot send to %v: it must be an %s host and port", p.Addr, family(s.group.Addr()))
	}
	return to, nil
}

// fitting returns what the interface can carry of a packet. A datagram that is too
// large is lost in silence, as it would be further along the path.
func (s *site) fitting(p transport.Packet) (_ transport.Packet, some bool) {
	size := datagramSize(p)
	if size <= s.info.MaxDatagram {
		return p, true
	}
	p.Data, p.Segment = p.Data[len(p.Data)/size*size:], 0
	return p, len(p.Data) != 0 && len(p.Data) <= s.info.MaxDatagram
}

// isEcho reports whether a packet is this transport's own multicast.
func (s *site) isEcho(p transport.Packet) bool { return p.Group && p.Addr == s.info.Addr }

// datagramSize is the size of the packet's first datagram, which is its largest.
func datagramSize(p transport.Packet) int {
	if p.Segment > 0 {
		return min(p.Segment, len(p.Data))
	}
	return len(p.Data)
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

func configError(format string, args ...any) error {
	return fmt.Errorf("%w: %w", ErrConfig, fmt.Errorf(format, args...))
}
