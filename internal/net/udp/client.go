package udp

import (
	"cmp"
	"errors"
	"fmt"
	"net"
	"net/netip"

	"golang.org/x/net/ipv4"
	"golang.org/x/net/ipv6"

	"github.com/urgc/urgc/uic/transport"
)

// clientBuffer holds the full windows of a few pipes.
const clientBuffer = 1 << 20

// client is the transport of a process outside the group. It has one socket and
// does not join the group, so it can call there but hears none of its traffic.
type client struct{ *portable }

// OpenClient binds a client's socket, in the network namespace of the calling
// thread. If the config points at no interface and toward is valid, the route to
// that address does.
func OpenClient(config Config, toward netip.AddrPort) (transport.Transport, error) {
	if config.Interface == "" && !config.Listen.IsValid() && toward.IsValid() {
		config.Listen = routeTo(toward)
	}
	links, err := systemLinks()
	if err != nil {
		return nil, err
	}
	at, err := choosePlace(config, links)
	if err != nil {
		return nil, err
	}
	s := &sockets{site: site{place: at}}
	if s.own, err = listen(at.listen, at.link); err != nil {
		return nil, bindError("listen on", at.listen, err)
	}
	// Smaller buffers only cost some repeats, and an interface that refuses
	// multicast still reaches the seeds.
	_, _ = s.own.SetReadBuffer(clientBuffer), s.own.SetWriteBuffer(clientBuffer)
	if at.group.Addr().Is4() {
		conn := ipv4.NewPacketConn(s.own)
		_, _ = conn.SetMulticastInterface(&at.link.Interface), conn.SetMulticastTTL(at.ttl)
	} else {
		conn := ipv6.NewPacketConn(s.own)
		_, _ = conn.SetMulticastInterface(&at.link.Interface), conn.SetMulticastHopLimit(at.ttl)
	}
	write, writeErr := newWriter(s.own, s.link)
	bound, addrErr := netip.ParseAddrPort(s.own.LocalAddr().String())
	if err := cmp.Or(writeErr, addrErr); err != nil {
		return nil, errors.Join(fmt.Errorf("set up the socket on %v: %w", at.listen, err), s.own.Close())
	}
	s.info = transport.Info{Addr: plain(bound), MaxDatagram: at.maxDatagram, ReceiveBuffer: clientBuffer}
	return client{&portable{sockets: s, write: write}}, nil
}

// routeTo asks the kernel which address it would send from. Nothing is sent.
func routeTo(to netip.AddrPort) netip.AddrPort {
	conn, err := net.DialUDP("udp", nil, net.UDPAddrFromAddrPort(to))
	if err != nil {
		return netip.AddrPort{}
	}
	defer conn.Close()
	local, _ := netip.ParseAddrPort(conn.LocalAddr().String()) // zero leaves the choice open
	return netip.AddrPortFrom(local.Addr(), 0)
}

// Serve implements transport.Transport.
func (t client) Serve(handle func([]transport.Packet)) error {
	if t.served.Swap(true) {
		return errServedTwice
	}
	t.read(t.own, handle)
	return nil
}

// Close implements transport.Transport.
func (t client) Close() error {
	if t.closed.Swap(true) {
		return nil
	}
	return t.own.Close()
}
