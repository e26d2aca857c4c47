//go:build linux || darwin

package web

import (
	"net"

	"golang.org/x/sys/unix"
)

// maxUnsent bounds what the kernel queues for a reader that has stopped. It would otherwise
// take megabytes for each, which count towards a container's memory. Unlike a smaller send
// buffer, this does not slow a reader that is far away.
const maxUnsent = 128 << 10

func boundUnsent(conn net.Conn) {
	tcp, ok := conn.(*net.TCPConn)
	if !ok {
		return
	}
	if raw, err := tcp.SyscallConn(); err == nil {
		// Where it fails, the kernel's own bound holds.
		_ = raw.Control(func(fd uintptr) { _ = unix.SetsockoptInt(int(fd), unix.IPPROTO_TCP, unix.TCP_NOTSENT_LOWAT, maxUnsent) })
	}
}
