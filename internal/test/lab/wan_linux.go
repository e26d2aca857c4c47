package lab

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"slices"
	"sync"
	"time"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

// WAN is what lies between sites.
type WAN struct {
	// Delay is that of each way.
	Delay time.Duration
	// Rate bounds the bytes of Ethernet frames that leave a site each second, behind a
	// queue that drops what would wait longer than Queue.
	Rate  int
	Queue time.Duration
}

// Split cuts the LAN into sites of so many hosts, in the order of Hosts. Each has a switch
// of its own. Only unicasts pass between them, through a relay in this process that keeps
// their order.
func (l *LAN) Split(size int, w WAN) error {
	if size < 1 || w.Rate <= 0 || w.Queue <= 0 {
		return fmt.Errorf("sites need a size, a rate and a queue, and not %d and %+v", size, w)
	}
	return l.locked(func() error {
		ports, err := l.unplug()
		if err != nil {
			return err
		}
		var uplinks []*os.File
		var relays sync.WaitGroup
		l.stopRelay = func() {
			for _, u := range uplinks {
				_ = u.Close() // a failure leaves nothing to do
			}
			relays.Wait()
		}
		for members := range slices.Chunk(ports, size) {
			uplink, err := l.bridge.addSite(len(uplinks), members, w)
			if err != nil {
				return fmt.Errorf("build site %d: %w", len(uplinks), err)
			}
			uplinks = append(uplinks, uplink)
		}
		siteOf := map[[6]byte]*os.File{}
		for i, h := range l.Hosts {
			siteOf[[6]byte(h.mac())] = uplinks[i/size]
		}
		for _, from := range uplinks {
			line := make(chan flight, maxHeld)
			relays.Go(func() { depart(from, siteOf, w.Delay, line) })
			relays.Go(func() { arrive(line) })
		}
		return nil
	})
}

// addSite moves ports to a new switch, and returns a socket at the far end of its uplink.
func (n *namespace) addSite(index int, ports []netlink.Link, w WAN) (socket *os.File, err error) {
	bridge := &netlink.Bridge{LinkAttrs: netlink.NewLinkAttrs(), MulticastSnooping: new(false)}
	bridge.Name = fmt.Sprint("site", index)
	if err := errors.Join(n.links.LinkAdd(bridge), n.links.LinkSetUp(bridge)); err != nil {
		return nil, err
	}
	uplink := netlink.NewVeth(netlink.NewLinkAttrs())
	uplink.Name, uplink.PeerName, uplink.MasterIndex = fmt.Sprint("uplink", index), fmt.Sprint("wan", index), bridge.Index
	err = errors.Join(n.links.LinkAdd(uplink), n.setOffloads(uplink.Name, false), n.limit(uplink.Name, w.Rate, w.Queue),
		n.setUp(uplink.PeerName), n.setUp(uplink.Name))
	for _, port := range ports {
		err = errors.Join(err, n.links.LinkSetMaster(port, bridge))
	}
	far, errFar := n.links.LinkByName(uplink.PeerName)
	// A site's own multicasts must not use up its uplink.
	if err = errors.Join(err, errFar, n.keepMulticastFrom(uplink)); err != nil {
		return nil, err
	}
	err = n.call(func() (err error) {
		socket, err = tap(far.Attrs().Index)
		return err
	})
	return socket, err
}

// flight is a frame on its way.
type flight struct {
	frame []byte
	to    *os.File
	due   time.Time
}

func depart(from *os.File, siteOf map[[6]byte]*os.File, delay time.Duration, line chan<- flight) {
	defer close(line)
	for buffer := make([]byte, offloadHeader+maxMTU+64); ; {
		n, err := from.Read(buffer)
		if errors.Is(err, os.ErrClosed) {
			return
		}
		if to := siteOf[[6]byte(buffer[offloadHeader:])]; err == nil && to != nil && to != from {
			select {
			case line <- flight{bytes.Clone(buffer[:n]), to, time.Now().Add(delay)}:
			default:
			}
		}
	}
}

func arrive(line <-chan flight) {
	for f := range line {
		// Go's own timers are up to a millisecond late in an idle process.
		for wait := time.Until(f.due); wait > 0; wait = time.Until(f.due) {
			_ = unix.Nanosleep(new(unix.NsecToTimespec(int64(wait))), nil) // a signal only ends it early
		}
		_, _ = f.to.Write(f.frame) // a failure is loss
	}
}

// keepMulticastFrom turns a port's flooding of multicasts off, for which netlink has no call.
func (n *namespace) keepMulticastFrom(port netlink.Link) error {
	return n.call(func() error {
		request := nl.NewNetlinkRequest(unix.RTM_SETLINK, unix.NLM_F_ACK)
		link := nl.NewIfInfomsg(unix.AF_BRIDGE)
		link.Index = int32(port.Attrs().Index)
		settings := nl.NewRtAttr(unix.IFLA_PROTINFO|unix.NLA_F_NESTED, nil)
		settings.AddRtAttr(unix.IFLA_BRPORT_MCAST_FLOOD, []byte{0})
		request.AddData(link)
		request.AddData(settings)
		_, err := request.Execute(unix.NETLINK_ROUTE, 0)
		return err
	})
}
