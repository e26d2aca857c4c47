package lab

import (
	"errors"
	"fmt"
	"net/netip"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// These change a host as its administrator would. The LAN's faults and offloads
// know only Interface, so they cannot be set after it is renamed or replaced.

// OnLink applies a function of package netlink, such as LinkSetDown, to an interface.
func (h *Host) OnLink(name string, f func(netlink.Link) error) error {
	return h.Do(func() error {
		l, err := netlink.LinkByName(name)
		if err != nil {
			return err
		}
		return f(l)
	})
}

// AddAddress gives an interface an address, such as 10.77.0.9/24, that is usable at once.
func (h *Host) AddAddress(name, prefix string) error {
	return h.onAddress(name, prefix, unix.IFA_F_NODAD, netlink.AddrAdd)
}

// AddTentativeAddress gives an interface an IPv6 address that must first pass
// duplicate address detection, which takes up to two seconds.
func (h *Host) AddTentativeAddress(name, prefix string) error {
	if err := h.lan.locked(func() error { return h.ns.sysctl("ipv6/conf/"+name+"/accept_dad", "1") }); err != nil {
		return err
	}
	return h.onAddress(name, prefix, 0, netlink.AddrAdd)
}

// RemoveAddress undoes AddAddress.
func (h *Host) RemoveAddress(name, prefix string) error {
	return h.onAddress(name, prefix, 0, netlink.AddrDel)
}

func (h *Host) onAddress(name, prefix string, flags int, f func(netlink.Link, *netlink.Addr) error) error {
	p, err := netip.ParsePrefix(prefix)
	if err != nil {
		return err
	}
	return h.OnLink(name, func(l netlink.Link) error {
		return f(l, &netlink.Addr{IPNet: ipNet(p.Addr(), p.Bits()), Flags: flags})
	})
}

// SetCarrier pulls the host's cable at the switch, or puts it back.
func (h *Host) SetCarrier(on bool) error {
	return h.lan.locked(func() error {
		port, err := h.lan.bridge.links.LinkByName(h.port())
		switch {
		case err != nil:
			return err
		case on:
			return h.lan.bridge.links.LinkSetUp(port)
		}
		return h.lan.bridge.links.LinkSetDown(port)
	})
}

// Replug makes Interface anew after it was deleted, with its addresses and another index.
func (h *Host) Replug() error {
	return h.lan.locked(func() error {
		bridge, err := h.lan.bridge.links.LinkByName("bridge")
		if err != nil {
			return err
		}
		if err := h.plugInto(bridge); err != nil {
			return err
		}
		return h.address()
	})
}

// AddBridge gives the host a bridge that is up, with some of its interfaces as ports.
func (h *Host) AddBridge(name string, ports ...string) error {
	bridge := &netlink.Bridge{LinkAttrs: netlink.NewLinkAttrs()}
	bridge.Name = name
	err := h.Do(func() error { return errors.Join(netlink.LinkAdd(bridge), netlink.LinkSetUp(bridge)) })
	for _, port := range ports {
		err = errors.Join(err, h.OnLink(port, func(l netlink.Link) error { return netlink.LinkSetMaster(l, bridge) }))
	}
	return err
}

// AddDeadEnd gives the host an interface that is up, has an address, and leads nowhere.
func (h *Host) AddDeadEnd(name, prefix string, carrier bool) error {
	veth := netlink.NewVeth(netlink.NewLinkAttrs())
	veth.Name, veth.PeerName = name, h.port()+name
	err := h.lan.locked(func() error {
		veth.PeerNamespace = netlink.NsFd(h.lan.bridge.fd)
		if err := errors.Join(h.ns.links.LinkAdd(veth), h.ns.setUp(name)); err != nil || !carrier {
			return err
		}
		return h.lan.bridge.setUp(veth.PeerName)
	})
	if err != nil {
		return err
	}
	// The kernel notices a carrier in the background.
	for start := time.Now(); carrier; time.Sleep(time.Millisecond) {
		var state netlink.LinkOperState
		if err := h.OnLink(name, func(l netlink.Link) error { state = l.Attrs().OperState; return nil }); err != nil {
			return err
		} else if state == netlink.OperUp {
			break
		} else if time.Since(start) > carrierPatience {
			return fmt.Errorf("%s of %v has no carrier after %v", name, h, carrierPatience)
		}
	}
	return h.AddAddress(name, prefix)
}
