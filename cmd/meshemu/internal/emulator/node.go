//go:build linux

package emulator

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"runtime"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netns"
	"golang.org/x/sys/unix"

	"github.com/urgc/urgc/deflect"
)

// ErrUnavailable means that this process lacks the privileges for a mesh, or the
// kernel a feature.
var ErrUnavailable = errors.New("cannot emulate a mesh here")

const (
	tunDevice = "/dev/net/tun"
	// hostQueue bounds the packets that a node's programs have waiting to enter.
	hostQueue = 4096
	noFile    = -1
)

// node is one namespace and what is in it.
type node struct {
	id    deflect.Node
	place Place
	ns    netns.NsHandle
	links *netlink.Handle
	tun   int                // the far side of Interface
	wire  int                // a packet socket for all of its links
	ports [deflect.Ports]int // interface indexes; zero where there is no link

	sw      *deflect.Switch[[]byte]
	cut     [deflect.Ports]bool
	failed  bool
	isReady bool
	before  deflect.Counters // at the last reset
}

// onOwnThread runs f on a thread that ends with it, so that no other goroutine
// inherits its namespace. The main goroutine must be locked to the main thread,
// which cannot end.
func onOwnThread(f func() error) error {
	done := make(chan error)
	go func() {
		runtime.LockOSThread()
		done <- f()
	}()
	return <-done
}

// open makes the namespace and moves the calling thread into it.
func (n *node) open(mark string) (err error) {
	if n.ns, err = netns.New(); err != nil {
		if errors.Is(err, unix.ENOSPC) {
			return fmt.Errorf("%w: the limit on network namespaces is reached: raise user.max_net_namespaces, or choose a smaller size", ErrUnavailable)
		}
		return unavailable("make a network namespace", err, "that needs CAP_SYS_ADMIN, so use sudo, or work in a shell from `unshare -Urn`")
	}
	for _, setting := range [][2]string{
		// The links carry nothing but the switches' frames.
		{"ipv6/conf/default/disable_ipv6", "1"},
		{"ipv6/conf/default/router_solicitations", "0"},
		// The directory reads only these versions.
		{"ipv4/conf/all/force_igmp_version", "3"},
		{"ipv4/conf/default/force_igmp_version", "3"},
		{"ipv6/conf/all/force_mld_version", "2"},
		{"ipv4/ip_forward", "0"},
	} {
		if err := sysctl(setting[0], setting[1]); err != nil && !errors.Is(err, os.ErrNotExist) {
			return unavailable("set "+setting[0], err, "/proc/sys must be writable, as it is in a privileged container")
		}
	}
	if n.links, err = netlink.NewHandle(unix.NETLINK_ROUTE); err != nil {
		return fmt.Errorf("open netlink: %w", err)
	}
	lo, err := n.links.LinkByName("lo")
	if err != nil {
		return err
	}
	if err := errors.Join(n.links.LinkSetAlias(lo, mark), n.links.LinkSetUp(lo)); err != nil {
		return unavailable("set up loopback", err, "that needs CAP_NET_ADMIN, so use sudo")
	}
	if n.wire, err = unix.Socket(unix.AF_PACKET, unix.SOCK_DGRAM|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, int(networkOrder(etherType))); err != nil {
		return unavailable("open a packet socket", err, "that needs CAP_NET_RAW, so use sudo")
	}
	// A link's queue is attached up to a second after its carrier comes.
	if err := unix.SetsockoptInt(n.wire, unix.SOL_PACKET, unix.PACKET_QDISC_BYPASS, 1); err != nil {
		return fmt.Errorf("bypass the links' queues: %w", err)
	}
	return n.openInterface()
}

func unavailable(action string, err error, cure string) error {
	if errors.Is(err, unix.EMFILE) {
		return fmt.Errorf("%s: %w", action, err)
	}
	return fmt.Errorf("%w: %s: %w; %s", ErrUnavailable, action, err, cure)
}

func sysctl(key, value string) error { return os.WriteFile("/proc/sys/net/"+key, []byte(value), 0o600) }

func (n *node) openInterface() (err error) {
	if n.tun, err = unix.Open(tunDevice, unix.O_RDWR|unix.O_NONBLOCK|unix.O_CLOEXEC, 0); err != nil {
		return unavailable("open "+tunDevice, err, "use sudo, load the tun module, or give the container that device")
	}
	request, err := unix.NewIfreq(Interface)
	if err != nil {
		return err
	}
	request.SetUint16(unix.IFF_TUN | unix.IFF_NO_PI)
	if err := unix.IoctlIfreq(n.tun, unix.TUNSETIFF, request); err != nil {
		return fmt.Errorf("add %s: %w", Interface, err)
	}
	link, err := n.links.LinkByName(Interface)
	if err != nil {
		return err
	}
	addrs := []*netlink.Addr{{IPNet: ipNet(n.place.IPv4(), ipv4Bits)}}
	// A kernel without IPv6 has neither key, and gets a mesh without it.
	const noAutomaticAddress = "1"
	if sysctl("ipv6/conf/"+Interface+"/addr_gen_mode", noAutomaticAddress) == nil && sysctl("ipv6/conf/"+Interface+"/disable_ipv6", "0") == nil {
		for _, ip := range []netip.Addr{n.place.linkLocal(), n.place.IPv6()} {
			addrs = append(addrs, &netlink.Addr{IPNet: ipNet(ip, ipv6Bits), Flags: unix.IFA_F_NODAD})
		}
	}
	err = errors.Join(n.links.LinkSetMTU(link, hostMTU), n.links.LinkSetTxQLen(link, hostQueue), n.links.LinkSetUp(link))
	for _, addr := range addrs {
		err = errors.Join(err, n.links.AddrAdd(link, addr))
	}
	return errors.Join(err, n.links.RouteAdd(&netlink.Route{
		LinkIndex: link.Attrs().Index, Scope: netlink.SCOPE_LINK, Dst: ipNet(netip.AddrFrom4([4]byte{224}), 4),
	}))
}

func ipNet(addr netip.Addr, bits int) *net.IPNet {
	return &net.IPNet{IP: addr.AsSlice(), Mask: net.CIDRMask(bits, addr.BitLen())}
}

// connect lays the link from one of this node's ports to its neighbor.
func (n *node) connect(p deflect.Port, other *node) error {
	attrs := netlink.NewLinkAttrs()
	attrs.Name, attrs.MTU = p.String(), linkMTU
	veth := netlink.NewVeth(attrs)
	veth.PeerName, veth.PeerNamespace = p.Opposite().String(), netlink.NsFd(other.ns)
	if err := n.links.LinkAdd(veth); err != nil {
		return err
	}
	return errors.Join(n.adopt(p), other.adopt(p.Opposite()))
}

func (n *node) adopt(p deflect.Port) error {
	link, err := n.links.LinkByName(p.String())
	if err != nil {
		return err
	}
	n.ports[p] = link.Attrs().Index
	return errors.Join(n.links.LinkSetARPOff(link), n.setPort(p, true))
}

func (n *node) setPort(p deflect.Port, up bool) error {
	link := &netlink.Device{LinkAttrs: netlink.LinkAttrs{Index: n.ports[p]}}
	if up {
		return n.links.LinkSetUp(link)
	}
	return n.links.LinkSetDown(link)
}

func (n *node) close() {
	if n.links != nil {
		n.links.Close()
	}
	closeFiles(n.tun, n.wire, int(n.ns))
}

func closeFiles(fds ...int) {
	for _, fd := range fds {
		if fd != noFile {
			_ = unix.Close(fd) // None of them buffers a write.
		}
	}
}
