package udp

import (
	"cmp"
	"errors"
	"fmt"
	"net"
	"syscall"

	"golang.org/x/net/ipv4"
	"golang.org/x/net/ipv6"

	"github.com/urgc/urgc/uic/transport"
)

// sockets are a member's two sockets, bound and set up.
type sockets struct {
	site
	shared *net.UDPConn // on the group's address; only receives
	own    *net.UDPConn // on the member's address; sends everything

	granted int // bytes of socket buffer
}

func openSockets(config Config, at place) (_ *sockets, err error) {
	s := &sockets{site: site{place: at}}
	if s.own, err = listen(at.listen, at.link); err != nil {
		return nil, bindError("listen on", at.listen, err)
	}
	if s.shared, err = listen(at.group, at.link); err != nil {
		return nil, errors.Join(bindError("bind group", at.group, err), s.own.Close())
	}
	defer func() {
		if err != nil {
			err = errors.Join(err, s.close())
		}
	}()
	bound, ok := s.own.LocalAddr().(*net.UDPAddr)
	if !ok {
		return nil, fmt.Errorf("the socket on %v is not UDP", at.listen)
	}
	s.info = transport.Info{Addr: plain(bound.AddrPort()), MaxDatagram: at.maxDatagram}
	if s.info.ReceiveBuffer, err = s.growBuffers(cmp.Or(config.SocketBuffer, wantedBuffer), config.Logger); err != nil {
		return nil, fmt.Errorf("size the socket buffers: %w", err)
	}
	if config.NoMulticast {
		return s, nil
	}
	// The filter comes before the join, so that nothing slips in between.
	if err := s.filterGroup(!config.Portable); err != nil {
		config.Logger.Warn("the kernel takes no socket filter; unwanted multicasts will cost some CPU", "error", err)
	}
	if err := s.join(); err != nil && config.Seeded {
		config.Logger.Warn("cannot join the multicast group, so using the seeds alone", "interface", at.link.Name, "error", err)
	} else if err != nil {
		return nil, fmt.Errorf("join group %v on %s: %w; to do without multicast, give seeds", at.group.Addr(), at.link.Name, err)
	}
	return s, nil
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
	SetMulticastInterface(*net.Interface) error
	SetMulticastLoopback(bool) error
}

// join ties both directions to the interface, whatever the routing table says.
// Multicasts loop back because members may share a host.
func (s *sockets) join() error {
	var shared, own multicaster
	var setTTL func(int) error
	if s.group.Addr().Is4() {
		conn := ipv4.NewPacketConn(s.own)
		shared, own, setTTL = ipv4.NewPacketConn(s.shared), conn, conn.SetMulticastTTL
	} else {
		conn := ipv6.NewPacketConn(s.own)
		shared, own, setTTL = ipv6.NewPacketConn(s.shared), conn, conn.SetMulticastHopLimit
	}
	return errors.Join(
		shared.JoinGroup(&s.link.Interface, net.UDPAddrFromAddrPort(s.group)),
		shared.SetMulticastLoopback(true), // Windows reads this option on the receiver
		own.SetMulticastLoopback(true),
		own.SetMulticastInterface(&s.link.Interface),
		setTTL(s.ttl),
	)
}

func (s *sockets) close() error { return errors.Join(s.shared.Close(), s.own.Close()) }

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
