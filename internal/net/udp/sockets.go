package udp

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"syscall"

	"golang.org/x/net/ipv4"
	"golang.org/x/net/ipv6"
)

// sockets are a place's two sockets, bound and set up.
type sockets struct {
	*router
	shared *net.UDPConn // on the group's address; only receives; nil where multicast is not used
	own    *net.UDPConn // on the member's port; sends everything

	joinErr error // why multicasts do not arrive, though they are wanted
}

func openSockets(config *Config, at *place, port uint16, known *callers) (_ *sockets, err error) {
	s := &sockets{router: &router{group: plain(config.Group), callers: known}}
	s.place.Store(at)
	addr := netip.AddrPortFrom(at.bind, port)
	if s.own, err = s.listenOwn(addr, at.link.Index); err != nil {
		return nil, bindError("listen on", addr, err)
	}
	defer func() {
		if err != nil {
			err = errors.Join(err, s.close())
		}
	}()
	bound, ok := s.own.LocalAddr().(*net.UDPAddr)
	if !ok {
		return nil, fmt.Errorf("the socket on %v is not UDP", addr)
	}
	s.self = netip.AddrPortFrom(at.own.Addr(), bound.AddrPort().Port())
	if growBuffers(s.own, config); at.bind.IsUnspecified() {
		if err := askForArrivals(s.own, at.bind); err != nil {
			return nil, fmt.Errorf("set up the socket on %v: %w", addr, err)
		}
	}
	if config.NoMulticast || !at.own.IsValid() {
		return s, nil
	}
	on := &net.Interface{Index: at.link.Index, Name: at.link.Name}
	err = s.aimMulticasts(on, max(config.TTL, 1))
	if config.Client {
		return s, nil // an interface that refuses multicast still reaches the seeds
	}
	if err == nil {
		if s.shared, err = listen(s.group, at.link.Index, true); err != nil {
			return nil, bindError("bind group", s.group, err)
		}
		growBuffers(s.shared, config)
		err = s.join(on, config)
	}
	if err != nil {
		s.joinErr = fmt.Errorf("join group %v on %s: %w", s.group.Addr(), at.link.Name, err)
		if errors.Is(err, syscall.ENOBUFS) {
			s.joinErr = fmt.Errorf("%w; the host allows no more memberships: on Linux raise net.ipv4.igmp_max_memberships or net.core.optmem_max", s.joinErr)
		}
	}
	return s, nil
}

// listenOwn shares a wildcard on the group's port with the sockets that are bound to
// the group. The kernel would then let a second member bind it too, so that is checked first.
func (s *sockets) listenOwn(addr netip.AddrPort, zone int) (*net.UDPConn, error) {
	share := addr.Addr().IsUnspecified() && addr.Port() == s.group.Port()
	if share {
		if err := isFree(netip.AddrPortFrom(loopback(addr.Addr()), addr.Port()), 0); errors.Is(err, errAddressInUse) {
			return nil, err
		}
	}
	return listen(addr, zone, share)
}

func isFree(addr netip.AddrPort, zone int) error {
	conn, err := listen(addr, zone, false)
	if err != nil {
		return err
	}
	return conn.Close()
}

func bindError(action string, addr fmt.Stringer, err error) error {
	switch {
	case errors.Is(err, errAddressInUse):
		return configError("%s %v: %w; stop the program that holds the port, or use another", action, addr, err)
	case errors.Is(err, errAddressNotAvailable):
		return configError("%s %v: %w; a new IPv6 address takes a few seconds to become usable", action, addr, err)
	case errors.Is(err, errPortForbidden):
		return configError("%s %v: %w; use a port from 1024 up", action, addr, err)
	}
	return fmt.Errorf("%s %v: %w", action, addr, err)
}

// multicaster is what ipv4.PacketConn and ipv6.PacketConn have in common.
type multicaster interface {
	JoinGroup(*net.Interface, net.Addr) error
	SetMulticastLoopback(bool) error
}

// aimMulticasts ties them to the interface, whatever the routing table says. They
// loop back because members may share a host.
func (s *sockets) aimMulticasts(on *net.Interface, ttl int) error {
	if s.group.Addr().Is4() {
		conn := ipv4.NewPacketConn(s.own)
		return errors.Join(conn.SetMulticastLoopback(true), conn.SetMulticastInterface(on), conn.SetMulticastTTL(ttl))
	}
	conn := ipv6.NewPacketConn(s.own)
	return errors.Join(conn.SetMulticastLoopback(true), conn.SetMulticastInterface(on), conn.SetMulticastHopLimit(ttl))
}

func (s *sockets) join(on *net.Interface, config *Config) error {
	// The filter comes before the join, so that nothing slips in between. Without
	// one, unwanted multicasts only cost some CPU.
	_ = s.filterGroup(on.Index, !config.Portable)
	var shared multicaster = ipv6.NewPacketConn(s.shared)
	if s.group.Addr().Is4() {
		shared = ipv4.NewPacketConn(s.shared)
	}
	return errors.Join(
		shared.JoinGroup(on, net.UDPAddrFromAddrPort(s.group)),
		shared.SetMulticastLoopback(true), // Windows reads this option on the receiver
	)
}

func (s *sockets) close() error {
	if s.shared == nil {
		return s.own.Close()
	}
	return errors.Join(s.shared.Close(), s.own.Close())
}

// control runs f on a connection's descriptor.
func control(conn syscall.Conn, f func(fd uintptr) error) error {
	raw, err := conn.SyscallConn()
	if err != nil {
		return err
	}
	var inner error
	err = raw.Control(func(fd uintptr) { inner = f(fd) })
	return errors.Join(err, inner)
}
