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
func listen(addr netip.AddrPort, on link) (*net.UDPConn, error) {
	domain := unix.AF_INET6
	if addr.Addr().Is4() {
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

	if addr.Addr().IsMulticast() {
		// On a multicast address this gives every socket a copy, on the BSDs too.
		if err := unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_REUSEADDR, 1); err != nil {
			return nil, os.NewSyscallError("setsockopt", err)
		}
	}
	if err := prepare(fd, addr.Addr()); err != nil {
		return nil, os.NewSyscallError("setsockopt", err)
	}
	if err := unix.Bind(fd, new(sockaddrs).of(addr, on.Index)); err != nil {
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

// scope is the zone that an IPv6 address needs on this link, or zero.
func scope(ip netip.Addr, linkIndex int) uint32 {
	if ip.IsLinkLocalUnicast() || ip.IsLinkLocalMulticast() || ip.IsInterfaceLocalMulticast() {
		return uint32(linkIndex)
	}
	return 0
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
func newWriter(conn *net.UDPConn, on link) (func([]byte, netip.AddrPort) error, error) {
	raw, err := conn.SyscallConn()
	if err != nil {
		return nil, err
	}
	// One closure over shared variables, since one for each call would be allocated.
	var (
		room    sockaddrs
		data    []byte
		to      unix.Sockaddr
		sendErr error
	)
	send := func(fd uintptr) { sendErr = unix.Sendto(int(fd), data, 0, to) }
	return func(datagram []byte, addr netip.AddrPort) error {
		data, to = datagram, room.of(addr, on.Index)
		err := raw.Control(send)
		data = nil
		if err != nil {
			return err
		}
		return sendErr
	}, nil
}
