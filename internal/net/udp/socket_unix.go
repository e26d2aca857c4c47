//go:build unix

package udp

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"syscall"

	"golang.org/x/sys/unix"
)

const (
	errAddressInUse        = unix.EADDRINUSE
	errAddressNotAvailable = unix.EADDRNOTAVAIL
	errPortForbidden       = unix.EACCES
	errTooLarge            = unix.EMSGSIZE
)

// listen binds a socket to exactly addr. Package net would bind a multicast
// address as the wildcard, which lets in unicasts to that port from anywhere.
// On a multicast address, sharing gives every socket a copy, on the BSDs too.
func listen(addr netip.AddrPort, zone int, share bool) (*net.UDPConn, error) {
	return newSocket(addr.Addr(), func(fd int) error {
		var shareErr, versionErr error
		if share {
			shareErr = unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_REUSEADDR, 1)
		}
		if addr.Addr().Is6() {
			versionErr = unix.SetsockoptInt(fd, unix.IPPROTO_IPV6, unix.IPV6_V6ONLY, 1)
		}
		if err := errors.Join(shareErr, versionErr, prepare(fd, addr.Addr())); err != nil {
			return os.NewSyscallError("setsockopt", err)
		}
		return unix.Bind(fd, new(sockaddrs).of(addr, zone))
	})
}

// unbound returns a socket in an address's IP version, on which nothing arrives.
func unbound(like netip.Addr) (*net.UDPConn, error) {
	return newSocket(like, func(int) error { return nil })
}

func newSocket(like netip.Addr, setUp func(fd int) error) (*net.UDPConn, error) {
	domain := unix.AF_INET6
	if like.Is4() {
		domain = unix.AF_INET
	}
	// Not every system has SOCK_CLOEXEC; the lock keeps a fork out of the gap.
	syscall.ForkLock.RLock()
	fd, err := unix.Socket(domain, unix.SOCK_DGRAM, unix.IPPROTO_UDP)
	if err == nil {
		unix.CloseOnExec(fd)
	}
	syscall.ForkLock.RUnlock()
	if err != nil {
		return nil, os.NewSyscallError("socket", err)
	}
	file := os.NewFile(uintptr(fd), "udp")
	defer file.Close() // the connection holds a duplicate

	if err := setUp(fd); err != nil {
		return nil, err
	}
	conn, err := net.FilePacketConn(file)
	if err != nil {
		return nil, err
	}
	if udp, ok := conn.(*net.UDPConn); ok {
		return udp, nil
	}
	return nil, errors.Join(fmt.Errorf("the socket is a %T", conn), conn.Close())
}

// sockaddrs is reusable room for an address of either IP version.
type sockaddrs struct {
	v4 unix.SockaddrInet4
	v6 unix.SockaddrInet6
}

func (s *sockaddrs) of(addr netip.AddrPort, linkIndex int) unix.Sockaddr {
	ip := addr.Addr()
	if ip.Is4() {
		s.v4 = unix.SockaddrInet4{Addr: ip.As4(), Port: int(addr.Port())}
		return &s.v4
	}
	s.v6 = unix.SockaddrInet6{Addr: ip.As16(), Port: int(addr.Port()), ZoneId: scope(ip, linkIndex)}
	return &s.v6
}

func receiveBuffer(conn *net.UDPConn) (int, error) { return bufferSize(conn, unix.SO_RCVBUF) }

func sendBuffer(conn *net.UDPConn) (int, error) { return bufferSize(conn, unix.SO_SNDBUF) }

func bufferSize(conn *net.UDPConn, option int) (size int, err error) {
	err = control(conn, func(fd uintptr) (err error) {
		size, err = unix.GetsockoptInt(int(fd), unix.SOL_SOCKET, option)
		return err
	})
	return size, err
}

// newWriter returns a function that sends one datagram. Unlike the writes of
// package net, it fails on a full buffer instead of waiting.
func newWriter(conn *net.UDPConn) (func([]byte, route) error, error) {
	raw, err := conn.SyscallConn()
	if err != nil {
		return nil, err
	}
	// One closure over shared variables, since one for each call would be allocated.
	var (
		addrs        sockaddrs
		controls     controlRoom
		data, source []byte
		to           unix.Sockaddr
		sendErr      error
	)
	send := func(fd uintptr) {
		if len(source) == 0 {
			sendErr = unix.Sendto(int(fd), data, 0, to)
		} else {
			sendErr = unix.Sendmsg(int(fd), data, source, to, 0)
		}
	}
	return func(datagram []byte, way route) error {
		data, source, to = datagram, appendSource(controls.bytes()[:0], way), addrs.of(way.to, way.zone)
		err := raw.Control(send)
		data = nil
		if err != nil {
			return err
		}
		return sendErr
	}, nil
}
