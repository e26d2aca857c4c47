package udp

import (
	"encoding/binary"
	"net/netip"
	"unsafe"

	"golang.org/x/sys/unix"
)

// mmsghdr is the kernel's struct mmsghdr.
type mmsghdr struct {
	unix.Msghdr
	length uint32
}

// envelope is the memory that an mmsghdr points at, apart from the payload.
type envelope struct {
	payload unix.Iovec
	control controlRoom
	addr    sockaddr
}

// attach points a header at the envelope, for good.
func (e *envelope) attach(h *mmsghdr) {
	h.Name = &e.addr[0]
	h.Iov = &e.payload
	h.SetIovlen(1)
	h.Control = (*byte)(unsafe.Pointer(&e.control))
}

func (e *envelope) setPayload(b []byte) {
	e.payload.Base = unsafe.SliceData(b)
	e.payload.SetLen(len(b))
}

// sockaddr is a sockaddr_in or a sockaddr_in6.
type sockaddr [unix.SizeofSockaddrInet6]byte

const (
	portOffset  = unsafe.Offsetof(unix.RawSockaddrInet4{}.Port)
	ipv4Offset  = unsafe.Offsetof(unix.RawSockaddrInet4{}.Addr)
	ipv6Offset  = unsafe.Offsetof(unix.RawSockaddrInet6{}.Addr)
	scopeOffset = unsafe.Offsetof(unix.RawSockaddrInet6{}.Scope_id)
)

// set stores an address and returns its length.
func (s *sockaddr) set(addr netip.AddrPort, linkIndex int) uint32 {
	binary.BigEndian.PutUint16(s[portOffset:], addr.Port())
	ip := addr.Addr()
	if ip.Is4() {
		binary.NativeEndian.PutUint16(s[:], unix.AF_INET)
		*(*[4]byte)(s[ipv4Offset:]) = ip.As4()
		return unix.SizeofSockaddrInet4
	}
	binary.NativeEndian.PutUint16(s[:], unix.AF_INET6)
	*(*[16]byte)(s[ipv6Offset:]) = ip.As16()
	binary.NativeEndian.PutUint32(s[scopeOffset:], scope(ip, linkIndex))
	return unix.SizeofSockaddrInet6
}

func (s *sockaddr) get() netip.AddrPort {
	port := binary.BigEndian.Uint16(s[portOffset:])
	if binary.NativeEndian.Uint16(s[:]) == unix.AF_INET {
		return netip.AddrPortFrom(netip.AddrFrom4([4]byte(s[ipv4Offset:])), port)
	}
	return netip.AddrPortFrom(netip.AddrFrom16([16]byte(s[ipv6Offset:])), port)
}

// mmsg calls sendmmsg or recvmmsg without waiting. It returns how many messages
// moved, or the error of the first.
func mmsg(call uintptr, fd int, headers []mmsghdr) (int, unix.Errno) {
	for {
		n, _, errno := unix.RawSyscall6(call, uintptr(fd), uintptr(unsafe.Pointer(&headers[0])), uintptr(len(headers)), unix.MSG_DONTWAIT, 0, 0)
		if errno == 0 {
			return int(n), 0
		}
		if errno != unix.EINTR {
			return 0, errno
		}
	}
}

// pollNow is epoll_wait with no timeout.
//
// Neither it nor mmsg can block, so both are raw calls. An ordinary one wakes the
// Go runtime's monitor thread, which was a fifth of the cost of an idle message.
func pollNow(epoll int, events []unix.EpollEvent) (int, error) {
	for {
		n, _, errno := unix.RawSyscall6(unix.SYS_EPOLL_PWAIT, uintptr(epoll), uintptr(unsafe.Pointer(&events[0])), uintptr(len(events)), 0, 0, 0)
		if errno == 0 {
			return int(n), nil
		}
		if errno != unix.EINTR {
			return 0, errno
		}
	}
}
