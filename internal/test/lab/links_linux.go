package lab

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"time"

	"github.com/safchain/ethtool"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

const carrierPatience = 20 * time.Second

func (l *LAN) build() (err error) {
	if l.bridge, err = newNamespace(); err != nil {
		return err
	}
	bridge, err := l.bridge.addBridge()
	if err != nil {
		return fmt.Errorf("add the bridge: %w", err)
	}
	for _, h := range l.Hosts {
		if h.ns, err = newNamespace(); err != nil {
			return err
		}
		if err := h.plugInto(bridge); err != nil {
			return fmt.Errorf("plug in %v: %w", h, err)
		}
		if err := h.address(); err != nil {
			return fmt.Errorf("address %v: %w", h, err)
		}
	}
	for _, h := range l.Hosts {
		if err := h.awaitCarrier(); err != nil {
			return err
		}
	}
	return nil
}

// addBridge adds a switch that only switches: it floods multicast, says nothing
// itself and shows no frame to the IP firewall.
func (n *namespace) addBridge() (netlink.Link, error) {
	bridge := &netlink.Bridge{LinkAttrs: netlink.NewLinkAttrs(), MulticastSnooping: new(false)}
	bridge.Name = "bridge"
	if err := errors.Join(
		n.sysctl("ipv6/conf/default/disable_ipv6", "1"),
		n.sysctl("bridge/bridge-nf-call-iptables", "0"),
		n.sysctl("bridge/bridge-nf-call-ip6tables", "0"),
		n.links.LinkAdd(bridge),
	); err != nil {
		return nil, err
	}
	return bridge, n.links.LinkSetUp(bridge)
}

func (h *Host) plugInto(bridge netlink.Link) error {
	if err := errors.Join(
		h.ns.sysctl("ipv6/conf/all/accept_dad", "0"),
		h.ns.sysctl("ipv6/conf/default/accept_dad", "0"),
		h.ns.sysctl("ipv6/conf/default/router_solicitations", "0"),
	); err != nil {
		return err
	}
	attrs := netlink.NewLinkAttrs()
	attrs.Name, attrs.MasterIndex = h.port(), bridge.Attrs().Index
	veth := netlink.NewVeth(attrs)
	veth.PeerName, veth.PeerHardwareAddr, veth.PeerNamespace = Interface, h.mac(), netlink.NsFd(h.ns.fd)
	if err := h.lan.bridge.links.LinkAdd(veth); err != nil {
		return err
	}
	return errors.Join(h.lan.bridge.setUp(h.port()), h.ns.setUp("lo"), h.ns.setUp(Interface))
}

func (h *Host) address() error {
	links := h.ns.links
	link, err := links.LinkByName(Interface)
	if err != nil {
		return err
	}
	index := link.Attrs().Index
	if err := errors.Join(
		links.AddrAdd(link, &netlink.Addr{IPNet: ipNet(h.IPv4, 24)}),
		links.AddrAdd(link, &netlink.Addr{IPNet: ipNet(h.IPv6, 64), Flags: unix.IFA_F_NODAD}),
		links.RouteAdd(&netlink.Route{
			LinkIndex: index, Scope: netlink.SCOPE_LINK, Dst: ipNet(netip.AddrFrom4([4]byte{224}), 4),
		}),
	); err != nil {
		return err
	}
	// All namespaces share one neighbour table, which by default overflows at
	// 32 hosts. Permanent entries do not count towards its limit.
	for _, other := range h.lan.Hosts {
		if other == h {
			continue
		}
		for _, ip := range []netip.Addr{other.IPv4, other.IPv6} {
			if err := links.NeighSet(&netlink.Neigh{
				LinkIndex: index, State: netlink.NUD_PERMANENT, IP: ip.AsSlice(), HardwareAddr: other.mac(),
			}); err != nil {
				return err
			}
		}
	}
	return nil
}

// awaitCarrier waits for the kernel, which notices a carrier in the background,
// and until then neither forwards on the port nor routes IPv6 multicast.
func (h *Host) awaitCarrier() error {
	for start := time.Now(); time.Since(start) < carrierPatience; time.Sleep(time.Millisecond) {
		port, err := h.lan.bridge.links.LinkByName(h.port())
		if err != nil {
			return err
		}
		link, err := h.ns.links.LinkByName(Interface)
		if err != nil {
			return err
		}
		addrs, err := h.ns.links.AddrList(link, netlink.FAMILY_V6)
		if err != nil && !errors.Is(err, netlink.ErrDumpInterrupted) {
			return err
		}
		usable := 0
		for _, a := range addrs {
			if a.Flags&unix.IFA_F_TENTATIVE == 0 {
				usable++
			}
		}
		const globalAndLinkLocal = 2
		if port.Attrs().OperState == netlink.OperUp && link.Attrs().OperState == netlink.OperUp &&
			usable == globalAndLinkLocal {
			return nil
		}
	}
	return fmt.Errorf("the link of %v is still down after %v", h, carrierPatience)
}

func (n *namespace) setUp(name string) error {
	link, err := n.links.LinkByName(name)
	if err != nil {
		return err
	}
	return n.links.LinkSetUp(link)
}

func (n *namespace) setMTU(name string, mtu int) error {
	link, err := n.links.LinkByName(name)
	if err != nil {
		return err
	}
	return n.links.LinkSetMTU(link, mtu)
}

// setOffloads leaves checksum offload on, without which older kernels refuse
// UDP_SEGMENT, and GRO off, as it is on a new veth.
func (n *namespace) setOffloads(name string, on bool) error {
	return n.call(func() error {
		tool, err := ethtool.NewEthtool()
		if err != nil {
			return err
		}
		defer tool.Close()
		known, err := tool.FeatureNames(name)
		if err != nil {
			return err
		}
		change := map[string]bool{}
		for _, feature := range []string{
			"tx-generic-segmentation", "tx-udp-segmentation", "tx-gso-list",
			"tx-tcp-segmentation", "tx-tcp6-segmentation", "tx-tcp-ecn-segmentation", "tx-tcp-mangleid-segmentation",
		} {
			if _, ok := known[feature]; ok {
				change[feature] = on
			}
		}
		return tool.Change(name, change)
	})
}

func ipNet(addr netip.Addr, bits int) *net.IPNet {
	return &net.IPNet{IP: addr.AsSlice(), Mask: net.CIDRMask(bits, addr.BitLen())}
}
