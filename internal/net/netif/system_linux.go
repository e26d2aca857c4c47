package netif

import (
	"errors"
	"fmt"
	"net"
	"runtime"
	"time"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"github.com/vishvananda/netns"
	"golang.org/x/sys/unix"
)

// maxListings bounds the attempts at a listing that changes keep interrupting.
const maxListings = 10

// system is a network namespace, with the socket on which its changes are announced.
type system struct {
	namespace netns.NsHandle // not open if there is none to enter, or /proc is missing
	events    *nl.NetlinkSocket
}

func (s *system) open() {
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	s.namespace = threadNamespace()
}

func threadNamespace() netns.NsHandle {
	handle, err := netns.GetFromPath("/proc/thread-self/ns/net")
	if err != nil {
		return netns.None()
	}
	return handle
}

func (s *system) close() { _ = s.namespace.Close() } // nothing was written

// enter runs f in the namespace, or not at all: a socket that was opened in
// another would be on the wrong network.
func (s *system) enter(f func()) {
	if !s.namespace.IsOpen() {
		f()
		return
	}
	runtime.LockOSThread()
	here := threadNamespace()
	defer here.Close()
	switch {
	case !here.IsOpen():
	case here.Equal(s.namespace):
		s.close() // it is the process's own, so there is no need to ask again
		f()
	case netns.Set(s.namespace) == nil:
		if f(); netns.Set(here) != nil {
			return // the thread stays locked, so that no other goroutine runs there
		}
	}
	runtime.UnlockOSThread()
}

// subscribe also tries a listing, since a sandbox may allow the one and not the other.
func (s *system) subscribe() (err error) {
	if _, err := netlink.LinkList(); err != nil && !errors.Is(err, netlink.ErrDumpInterrupted) {
		return fmt.Errorf("netlink: %w", err)
	}
	if s.events, err = nl.Subscribe(unix.NETLINK_ROUTE, unix.RTNLGRP_LINK, unix.RTNLGRP_IPV4_IFADDR, unix.RTNLGRP_IPV6_IFADDR); err != nil {
		return fmt.Errorf("netlink: %w", err)
	}
	return nil
}

func (s *system) unsubscribe() {
	if s.events != nil {
		s.events.Close()
	}
}

// listen does not read the announcements. A fresh listing is right also when some
// were lost, and a socket that keeps failing turns this into polling.
func (s *system) listen(wake func(), closed <-chan struct{}) {
	for {
		_, _, err := s.events.Receive()
		if wake(); err == nil {
			continue
		}
		select {
		case <-closed:
			return
		case <-time.After(pollEvery):
		}
	}
}

func list(byNetlink bool) (all []Interface, err error) {
	if !byNetlink {
		all, err = listByIoctl()
	} else {
		for range maxListings {
			if all, err = listByNetlink(); !errors.Is(err, netlink.ErrDumpInterrupted) {
				break
			}
		}
	}
	if err != nil {
		return nil, fmt.Errorf("list network interfaces: %w", err)
	}
	return all, nil
}

func listByNetlink() ([]Interface, error) {
	links, err := netlink.LinkList()
	if err != nil {
		return nil, err
	}
	addrs, err := netlink.AddrList(nil, netlink.FAMILY_ALL)
	if err != nil {
		return nil, err
	}
	found := table{}
	for _, l := range links {
		a := l.Attrs()
		in := &Interface{Index: a.Index, Name: a.Name, MTU: a.MTU, Flags: flagsOf(a.RawFlags)}
		// An interface in a VRF has a master too, but keeps its own traffic.
		if _, inVRF := a.Slave.(*netlink.VrfSlave); !inVRF {
			in.Master = a.MasterIndex
		}
		found[a.Index] = in
	}
	for _, a := range addrs {
		if a.IPNet == nil {
			continue
		}
		bits, _ := a.Mask.Size()
		state := Lasting
		if a.IP.To4() == nil {
			state = stateOf(a.Flags)
		}
		found.addAddr(a.LinkIndex, a.IP, bits, state)
	}
	return found.sorted(), nil
}

func flagsOf(raw uint32) (flags net.Flags) {
	for bits, flag := range map[uint32]net.Flags{
		unix.IFF_UP: net.FlagUp, unix.IFF_LOOPBACK: net.FlagLoopback, unix.IFF_POINTOPOINT: net.FlagPointToPoint,
		unix.IFF_MULTICAST: net.FlagMulticast, unix.IFF_RUNNING: net.FlagRunning,
	} {
		if raw&bits != 0 {
			flags |= flag
		}
	}
	return flags
}

// stateOf reads the flags of an IPv6 address.
func stateOf(flags int) State {
	switch {
	case flags&unix.IFA_F_DADFAILED != 0:
		return Duplicate
	case flags&(unix.IFA_F_TENTATIVE|unix.IFA_F_OPTIMISTIC) == unix.IFA_F_TENTATIVE:
		return Tentative
	case flags&(unix.IFA_F_TEMPORARY|unix.IFA_F_DEPRECATED|unix.IFA_F_OPTIMISTIC) != 0:
		return Fleeting
	}
	return Lasting
}
