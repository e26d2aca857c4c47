package lab

import (
	"unsafe"

	"golang.org/x/sys/unix"
)

// RefuseNetlink keeps the commands that are started from now on from opening netlink
// sockets, in the way of systemd's RestrictAddressFamilies.
func (h *Host) RefuseNetlink() error {
	const (
		load, unless, answer = unix.BPF_LD | unix.BPF_W | unix.BPF_ABS, unix.BPF_JMP | unix.BPF_JEQ | unix.BPF_K, unix.BPF_RET | unix.BPF_K
		// These are offsets in struct seccomp_data, on a little-endian processor.
		call, firstArgument = 0, 16
	)
	filter := []unix.SockFilter{
		{Code: load, K: call}, {Code: unless, K: unix.SYS_SOCKET, Jf: 3},
		{Code: load, K: firstArgument}, {Code: unless, K: unix.AF_NETLINK, Jf: 1},
		{Code: answer, K: unix.SECCOMP_RET_ERRNO | uint32(unix.EAFNOSUPPORT)},
		{Code: answer, K: unix.SECCOMP_RET_ALLOW},
	}
	program := unix.SockFprog{Len: uint16(len(filter)), Filter: &filter[0]}
	// The filter binds only the namespace's own thread, from which commands inherit it.
	return h.lan.locked(func() error {
		return h.ns.call(func() error {
			if _, _, errno := unix.Syscall(unix.SYS_PRCTL, unix.PR_SET_SECCOMP, unix.SECCOMP_MODE_FILTER, uintptr(unsafe.Pointer(&program))); errno != 0 {
				return errno
			}
			return nil
		})
	})
}
