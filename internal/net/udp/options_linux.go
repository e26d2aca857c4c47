package udp

import (
	"encoding/binary"
	"errors"
	"math"
	"net/netip"

	"golang.org/x/net/bpf"
	"golang.org/x/net/ipv4"
	"golang.org/x/net/ipv6"
	"golang.org/x/sys/unix"
)

const (
	// Linux doubles the buffer size that it grants, to pay for its bookkeeping.
	bufferInflation = 2
	bufferCure      = "sysctl -w net.core.rmem_max=16777216 net.core.wmem_max=16777216"

	// ipHeader is SKF_NET_OFF, where a socket filter finds the IP header.
	// Offset zero is the UDP header.
	ipHeader   = 1<<32 - 0x100000
	ipv4Source = ipHeader + 12
	ipv6Source = ipHeader + 8
)

// prepare sets the options that must be in force before the socket is bound.
//
// Datagrams are never fragmented, and only the interface bounds them. What the kernel
// has learned of a path from ICMP would keep a probe from finding that it has widened.
func prepare(fd int, addr netip.Addr) error {
	var err error
	switch {
	case addr.IsMulticast():
	case addr.Is4():
		err = unix.SetsockoptInt(fd, unix.IPPROTO_IP, unix.IP_MTU_DISCOVER, unix.IP_PMTUDISC_PROBE)
	default:
		err = unix.SetsockoptInt(fd, unix.IPPROTO_IPV6, unix.IPV6_MTU_DISCOVER, unix.IPV6_PMTUDISC_PROBE)
	}
	if err != nil {
		return err
	}
	// By default a socket hears a group on every interface where any socket joined it.
	level, option := unix.IPPROTO_IPV6, unix.IPV6_MULTICAST_ALL
	if addr.Is4() {
		level, option = unix.IPPROTO_IP, unix.IP_MULTICAST_ALL
	}
	// Before Linux 4.20 the IPv6 option is missing, and the filter does its work.
	if err := unix.SetsockoptInt(fd, level, option, 0); !errors.Is(err, unix.ENOPROTOOPT) {
		return err
	}
	return nil
}

// filterGroup has the kernel drop what the group socket does not want, before
// it is queued or copied. The kernel counts these drops among UDP's InErrors.
func (s *sockets) filterGroup(linkIndex int, dropEchoes bool) error {
	accept, drop := bpf.RetConstant{Val: math.MaxUint32}, bpf.RetConstant{}
	own := s.self
	var program []bpf.Instruction
	if own.Addr().Is6() {
		// Unlike IPv4, IPv6 matches a socket's memberships by group alone.
		program = append(program,
			bpf.LoadExtension{Num: bpf.ExtInterfaceIndex},
			bpf.JumpIf{Cond: bpf.JumpEqual, Val: uint32(linkIndex), SkipTrue: 1},
			drop)
	}
	if dropEchoes {
		acceptUnless := func(field bpf.LoadAbsolute, value uint32) {
			program = append(program, field, bpf.JumpIf{Cond: bpf.JumpEqual, Val: value, SkipTrue: 1}, accept)
		}
		acceptUnless(bpf.LoadAbsolute{Off: 0, Size: 2}, uint32(own.Port()))
		offset := uint32(ipv6Source)
		if own.Addr().Is4() {
			offset = ipv4Source
		}
		for ip := own.Addr().AsSlice(); len(ip) > 0; ip, offset = ip[4:], offset+4 {
			acceptUnless(bpf.LoadAbsolute{Off: offset, Size: 4}, binary.BigEndian.Uint32(ip))
		}
		program = append(program, drop)
	} else {
		program = append(program, accept)
	}
	assembled, err := bpf.Assemble(program)
	if err != nil {
		return err
	}
	if own.Addr().Is4() {
		return ipv4.NewPacketConn(s.shared).SetBPF(assembled)
	}
	return ipv6.NewPacketConn(s.shared).SetBPF(assembled)
}
