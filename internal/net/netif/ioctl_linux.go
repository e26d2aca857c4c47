package netif

import (
	"bytes"
	"errors"
	"fmt"
	"net"
	"os"
	"strings"
	"unsafe"

	"golang.org/x/sys/unix"
)

// ifreq is the kernel's struct ifreq, holding an IPv4 address.
type ifreq struct {
	name [unix.IFNAMSIZ]byte
	addr unix.RawSockaddrInet4
	_    [unsafe.Sizeof(unix.Ifreq{}) - unix.IFNAMSIZ - unix.SizeofSockaddrInet4]byte
}

// ifconf is the kernel's struct ifconf.
type ifconf struct {
	length   int32
	requests *ifreq
}

// listByIoctl needs no netlink, which package net does. It cannot tell which
// interfaces are ports of a bridge.
func listByIoctl() ([]Interface, error) {
	fd, err := unix.Socket(unix.AF_INET, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return nil, os.NewSyscallError("socket", err)
	}
	defer unix.Close(fd)
	requests, err := ipv4Addresses(fd)
	if err != nil {
		return nil, err
	}
	found, indexes := table{}, map[string]int{}
	add := func(name string) int {
		if _, known := indexes[name]; !known {
			// One that has gone meanwhile gets the index zero, which has no entry.
			in, err := describe(fd, name)
			if indexes[name] = in.Index; err == nil {
				found[in.Index] = &in
			}
		}
		return indexes[name]
	}
	// Without /proc, only interfaces with an IPv4 address are found.
	devices, _ := os.ReadFile("/proc/thread-self/net/dev")
	for line := range strings.Lines(string(devices)) {
		if name, _, ok := strings.Cut(line, ":"); ok {
			add(strings.TrimSpace(name))
		}
	}
	for _, r := range requests {
		label, _, _ := bytes.Cut(r.name[:], []byte{0})
		name, _, _ := strings.Cut(string(label), ":")
		// The kernel finds the mask by the label and the address together.
		if mask := r; ioctl(fd, unix.SIOCGIFNETMASK, unsafe.Pointer(&mask)) == nil {
			bits, _ := net.IPMask(mask.addr.Addr[:]).Size()
			found.addAddr(add(name), r.addr.Addr[:], bits, Lasting)
		}
	}
	ipv6, _ := os.ReadFile("/proc/thread-self/net/if_inet6") // it is missing where IPv6 is off
	for line := range strings.Lines(string(ipv6)) {
		var addr []byte
		var index, bits, scope, flags int
		if _, err := fmt.Sscanf(line, "%x %x %x %x %x", &addr, &index, &bits, &scope, &flags); err == nil {
			found.addAddr(index, addr, bits, stateOf(flags))
		}
	}
	return found.sorted(), nil
}

func describe(fd int, name string) (Interface, error) {
	r, err := unix.NewIfreq(name)
	if err != nil {
		return Interface{}, err
	}
	in := Interface{Name: name}
	errIndex := unix.IoctlIfreq(fd, unix.SIOCGIFINDEX, r)
	in.Index = int(r.Uint32())
	errMTU := unix.IoctlIfreq(fd, unix.SIOCGIFMTU, r)
	in.MTU = int(r.Uint32())
	errFlags := unix.IoctlIfreq(fd, unix.SIOCGIFFLAGS, r)
	in.Flags = flagsOf(uint32(r.Uint16()))
	if err := errors.Join(errIndex, errMTU, errFlags); err != nil {
		return Interface{}, err
	}
	return in, nil
}

// ipv4Addresses grows its buffer until some is left over, since the kernel cuts
// the list short without a word.
func ipv4Addresses(fd int) ([]ifreq, error) {
	const size = int(unsafe.Sizeof(ifreq{}))
	for room := 32; ; room *= 4 {
		requests := make([]ifreq, room)
		conf := ifconf{int32(room * size), &requests[0]}
		if err := ioctl(fd, unix.SIOCGIFCONF, unsafe.Pointer(&conf)); err != nil {
			return nil, err
		}
		if count := int(conf.length) / size; count < room {
			return requests[:count], nil
		}
	}
}

func ioctl(fd int, request uintptr, arg unsafe.Pointer) error {
	if _, _, errno := unix.Syscall(unix.SYS_IOCTL, uintptr(fd), request, uintptr(arg)); errno != 0 {
		return os.NewSyscallError("ioctl", errno)
	}
	return nil
}
