package udp

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"strconv"
	"syscall"
	"time"

	"golang.org/x/sys/windows"
)

const (
	errAddressInUse        = windows.WSAEADDRINUSE
	errAddressNotAvailable = windows.WSAEADDRNOTAVAIL
	errPortForbidden       = windows.WSAEACCES
	errTooLarge            = windows.WSAEMSGSIZE

	bufferCure = "Windows has no limit to raise; check that the host is not short of memory"

	// dontFragment is both IP_DONTFRAGMENT and IPV6_DONTFRAG.
	dontFragment = 14
	// writePatience bounds a write, because Windows has no way to refuse to wait.
	writePatience = 10 * time.Millisecond
)

// listen binds a socket. Windows cannot bind a multicast address, so package
// net binds the shared wildcard instead: a unicast to the group's port is then
// taken for a multicast.
func listen(addr netip.AddrPort, zone int, _ bool) (*net.UDPConn, error) {
	network, level := "udp6", windows.IPPROTO_IPV6
	if addr.Addr().Is4() {
		network, level = "udp4", windows.IPPROTO_IP
	}
	config := net.ListenConfig{Control: func(_, _ string, raw syscall.RawConn) error {
		var inner error
		err := raw.Control(func(fd uintptr) { inner = windows.SetsockoptInt(windows.Handle(fd), level, dontFragment, 1) })
		return errors.Join(err, inner)
	}}
	conn, err := config.ListenPacket(context.Background(), network, zoned(addr, zone).String())
	if err != nil {
		return nil, err
	}
	if udp, ok := conn.(*net.UDPConn); ok {
		return udp, nil
	}
	return nil, errors.Join(fmt.Errorf("the socket is a %T", conn), conn.Close())
}

// unbound returns a socket in an address's IP version, on which nothing arrives from
// the network. Package net makes none that is not bound at all.
func unbound(like netip.Addr) (*net.UDPConn, error) {
	return listen(netip.AddrPortFrom(loopback(like), 0), 0, false)
}

// zoned adds the zone that a link-local IPv6 address needs.
func zoned(addr netip.AddrPort, zone int) netip.AddrPort {
	if !addr.Addr().IsLinkLocalUnicast() {
		return addr
	}
	return netip.AddrPortFrom(addr.Addr().WithZone(strconv.Itoa(zone)), addr.Port())
}

func receiveBuffer(conn *net.UDPConn) (int, error) { return bufferSize(conn, windows.SO_RCVBUF) }

func sendBuffer(conn *net.UDPConn) (int, error) { return bufferSize(conn, windows.SO_SNDBUF) }

func bufferSize(conn *net.UDPConn, option int) (size int, err error) {
	err = control(conn, func(fd uintptr) (err error) {
		size, err = windows.GetsockoptInt(windows.Handle(fd), windows.SOL_SOCKET, option)
		return err
	})
	return size, err
}

// newWriter returns a function that sends one datagram.
func newWriter(conn *net.UDPConn) (func([]byte, route) error, error) {
	return func(datagram []byte, way route) error {
		if err := conn.SetWriteDeadline(time.Now().Add(writePatience)); err != nil {
			return err
		}
		_, err := conn.WriteToUDPAddrPort(datagram, zoned(way.to, way.zone))
		return err
	}, nil
}
