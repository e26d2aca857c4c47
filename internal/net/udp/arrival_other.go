//go:build !linux

package udp

import (
	"net"
	"net/netip"
	"runtime"

	"golang.org/x/net/ipv4"
	"golang.org/x/net/ipv6"
)

// tellsArrival says that a socket on the wildcard can learn which address was called,
// and choose the one that it sends from. Package x/net cannot do that on Windows.
const tellsArrival = runtime.GOOS != "windows"

// controlRoom holds the control messages of one packet.
type controlRoom [128]byte

func (c *controlRoom) bytes() []byte { return c[:] }

func askForArrivals(conn *net.UDPConn, addr netip.Addr) error {
	switch {
	case !tellsArrival:
		return nil
	case addr.Is4():
		return ipv4.NewPacketConn(conn).SetControlMessage(ipv4.FlagDst, true)
	}
	return ipv6.NewPacketConn(conn).SetControlMessage(ipv6.FlagDst|ipv6.FlagInterface, true)
}

// appendSource adds the control message that makes a datagram come from the route's address.
func appendSource(b []byte, way route) []byte {
	switch {
	case way.from.Is4():
		return append(b, (&ipv4.ControlMessage{Src: way.from.AsSlice()}).Marshal()...)
	case way.from.Is6():
		return append(b, (&ipv6.ControlMessage{Src: way.from.AsSlice(), IfIndex: int(scope(way.from, way.zone))}).Marshal()...)
	}
	return b
}

// readControl returns where a packet from an address came in. There are no runs here.
func readControl(b []byte, from netip.Addr) (in arrival, segment int) {
	var v4 ipv4.ControlMessage
	var v6 ipv6.ControlMessage
	if from.Is4() && v4.Parse(b) == nil {
		in.at, _ = netip.AddrFromSlice(v4.Dst.To4())
	} else if from.Is6() && v6.Parse(b) == nil {
		in.at, _ = netip.AddrFromSlice(v6.Dst)
		in.zone = v6.IfIndex
	}
	return in, 0
}
