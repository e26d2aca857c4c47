package udp

import (
	"encoding/binary"
	"net"
	"net/netip"
	"unsafe"

	"golang.org/x/sys/unix"
)

// tellsArrival says that a socket on the wildcard can learn which address was called,
// and choose the one that it sends from.
const tellsArrival = true

// controlRoom holds the control messages of one packet: its addresses, and the size
// of a run's datagrams. It is made of words to be aligned.
type controlRoom [10]uint64

func (c *controlRoom) bytes() []byte { return (*[unsafe.Sizeof(*c)]byte)(unsafe.Pointer(c))[:] }

func askForArrivals(conn *net.UDPConn, addr netip.Addr) error {
	return control(conn, func(fd uintptr) error {
		if addr.Is4() {
			return unix.SetsockoptInt(int(fd), unix.IPPROTO_IP, unix.IP_PKTINFO, 1)
		}
		return unix.SetsockoptInt(int(fd), unix.IPPROTO_IPV6, unix.IPV6_RECVPKTINFO, 1)
	})
}

// appendControl adds a control message within b's capacity, and returns its zeroed data too.
func appendControl(b []byte, level, kind int32, size int) (all, data []byte) {
	all = b[:len(b)+unix.CmsgSpace(size)]
	message := all[len(b):]
	clear(message)
	header := (*unix.Cmsghdr)(unsafe.Pointer(&message[0]))
	header.Level, header.Type = level, kind
	header.SetLen(unix.CmsgLen(size))
	return all, message[unix.CmsgLen(0):]
}

// appendSource adds the control message that makes a datagram come from the route's address.
func appendSource(b []byte, way route) []byte {
	var data []byte
	switch {
	case way.from.Is4():
		b, data = appendControl(b, unix.IPPROTO_IP, unix.IP_PKTINFO, unix.SizeofInet4Pktinfo)
		(*unix.Inet4Pktinfo)(unsafe.Pointer(&data[0])).Spec_dst = way.from.As4()
	case way.from.Is6():
		b, data = appendControl(b, unix.IPPROTO_IPV6, unix.IPV6_PKTINFO, unix.SizeofInet6Pktinfo)
		*(*unix.Inet6Pktinfo)(unsafe.Pointer(&data[0])) = unix.Inet6Pktinfo{Addr: way.from.As16(), Ifindex: scope(way.from, way.zone)}
	}
	return b
}

// readControl returns where a packet came in, and the size of its datagrams if it is a run.
func readControl(b []byte, _ netip.Addr) (in arrival, segment int) {
	for len(b) >= unix.CmsgLen(0) {
		header := (*unix.Cmsghdr)(unsafe.Pointer(&b[0]))
		if int(header.Len) < unix.CmsgLen(0) || int(header.Len) > len(b) {
			break
		}
		switch data := b[unix.CmsgLen(0):header.Len]; {
		case header.Level == unix.IPPROTO_UDP && header.Type == unix.UDP_GRO && len(data) >= 4:
			segment = int(binary.NativeEndian.Uint32(data))
		case header.Level == unix.IPPROTO_IP && header.Type == unix.IP_PKTINFO && len(data) >= unix.SizeofInet4Pktinfo:
			info := (*unix.Inet4Pktinfo)(unsafe.Pointer(&data[0]))
			in = arrival{netip.AddrFrom4(info.Addr), int(info.Ifindex)}
		case header.Level == unix.IPPROTO_IPV6 && header.Type == unix.IPV6_PKTINFO && len(data) >= unix.SizeofInet6Pktinfo:
			info := (*unix.Inet6Pktinfo)(unsafe.Pointer(&data[0]))
			in = arrival{netip.AddrFrom16(info.Addr), int(info.Ifindex)}
		}
		b = b[min(len(b), unix.CmsgSpace(int(header.Len)-unix.CmsgLen(0))):]
	}
	return in, segment
}
