package udp

import (
	"net/netip"

	"golang.org/x/sys/unix"
)

const bufferCure = "sysctl -w kern.ipc.maxsockbuf=16777216"

// prepare forbids fragmentation.
func prepare(fd int, addr netip.Addr) error {
	if addr.Is4() {
		return unix.SetsockoptInt(fd, unix.IPPROTO_IP, unix.IP_DONTFRAG, 1)
	}
	return unix.SetsockoptInt(fd, unix.IPPROTO_IPV6, unix.IPV6_DONTFRAG, 1)
}
