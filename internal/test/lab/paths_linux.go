package lab

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"os"
	"sync"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// unplug takes every port out of the bridge, and returns them by host.
func (l *LAN) unplug() (ports []netlink.Link, err error) {
	for _, h := range l.Hosts {
		port, err := l.bridge.links.LinkByName(h.port())
		if err != nil {
			return nil, err
		}
		if port.Attrs().MasterIndex == 0 {
			return nil, errors.New("the switch is replaced already")
		}
		if err := l.bridge.links.LinkSetNoMaster(port); err != nil {
			return nil, err
		}
		ports = append(ports, port)
	}
	return ports, nil
}

func (l *LAN) route() error {
	ports, err := l.unplug()
	if err != nil {
		return err
	}
	gateway, router := netip.AddrFrom4([4]byte{10, 77, 0, 254}), l.bridge.links
	err = l.bridge.sysctl("ipv4/ip_forward", "1")
	for i, h := range l.Hosts {
		err = errors.Join(err,
			router.AddrAdd(ports[i], &netlink.Addr{IPNet: ipNet(gateway, 32)}),
			router.RouteAdd(&netlink.Route{LinkIndex: ports[i].Attrs().Index, Scope: netlink.SCOPE_LINK, Dst: ipNet(h.IPv4, 32)}))
		for _, other := range l.Hosts {
			if other != h {
				err = errors.Join(err, h.ns.links.RouteAdd(&netlink.Route{Dst: ipNet(other.IPv4, 32), Gw: gateway.AsSlice()}))
			}
		}
	}
	return err
}

func (n *namespace) limit(name string, rate int, wait time.Duration) error {
	port, err := n.links.LinkByName(name)
	if err != nil {
		return err
	}
	const burst = 16 << 10
	return n.links.QdiscReplace(&netlink.Tbf{
		QdiscAttrs: netlink.QdiscAttrs{LinkIndex: port.Attrs().Index, Parent: netlink.HANDLE_ROOT},
		Rate:       uint64(rate), Limit: uint32(wait.Seconds() * float64(rate)), Buffer: netlink.Xmittime(uint64(rate), burst),
	})
}

const (
	// offloadHeader is the virtio_net_hdr before each frame. It carries word of
	// a checksum that is still to be filled in.
	offloadHeader = 10
	// maxHeld bounds the frames in the relay. More are dropped.
	maxHeld = 8192
)

func (l *LAN) relay(delay, jitter time.Duration) error {
	ports, err := l.unplug()
	if err != nil {
		return err
	}
	sockets := make([]*os.File, len(ports))
	var readers sync.WaitGroup
	l.stopRelay = func() {
		for _, s := range sockets {
			_ = s.Close() // it is nil if the relay never started
		}
		readers.Wait()
	}
	for i, port := range ports {
		if err := l.bridge.call(func() (err error) {
			sockets[i], err = tap(port.Attrs().Index)
			return err
		}); err != nil {
			return fmt.Errorf("open a packet socket: %w", err)
		}
	}
	held := make(chan struct{}, maxHeld)
	pass := func(frame []byte, to *os.File) {
		select {
		case held <- struct{}{}:
			time.AfterFunc(delay-jitter+rand.N(2*jitter+1), func() {
				_, _ = to.Write(frame) // a failure is loss
				<-held
			})
		default:
		}
	}
	for from, socket := range sockets {
		readers.Go(func() {
			for buffer := make([]byte, offloadHeader+maxMTU+64); ; {
				n, err := socket.Read(buffer)
				if errors.Is(err, os.ErrClosed) {
					return
				} else if err != nil {
					continue // a port that goes down says so once
				}
				frame := bytes.Clone(buffer[:n])
				mac := frame[offloadHeader:][:6]
				for to, h := range l.Hosts {
					if to != from && (mac[0]&1 != 0 || bytes.Equal(mac, h.mac())) {
						pass(frame, sockets[to])
					}
				}
			}
		})
	}
	return nil
}

// tap opens a socket for whole frames on a link. It does not hear its own.
func tap(index int) (*os.File, error) {
	fd, err := unix.Socket(unix.AF_PACKET, unix.SOCK_RAW|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return nil, err
	}
	all := binary.NativeEndian.Uint16(binary.BigEndian.AppendUint16(nil, unix.ETH_P_ALL))
	if err := errors.Join(
		unix.SetsockoptInt(fd, unix.SOL_PACKET, unix.PACKET_VNET_HDR, 1),
		unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUF, 4<<20),
		unix.Bind(fd, &unix.SockaddrLinklayer{Protocol: all, Ifindex: index}),
	); err != nil {
		return nil, errors.Join(err, unix.Close(fd))
	}
	return os.NewFile(uintptr(fd), "tap"), nil
}
