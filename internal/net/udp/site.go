package udp

import (
	"cmp"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strings"

	"github.com/urgc/urgc/internal/net/netif"
)

// Site describes where a transport runs at one moment.
type Site struct {
	// Interface carries the multicasts. It is empty if there is none.
	Interface string
	// Addr is where others reach the transport, and Everywhere says that they can
	// also use the host's other addresses, or those of a named interface.
	Addr       netip.AddrPort
	Everywhere bool
	MTU        int
	Headers    int // that IP and UDP add to a datagram
	// Trouble gives the cause and the cure of whatever keeps the transport from working.
	Trouble string
	// Doubt says which other interfaces the group may be on, if the settings name none.
	Doubt string
	// Polling says why changes of the host are polled for, if they are.
	Polling error
	// Buffer is the size of socket buffer that the kernel granted, and
	// BufferCure is set if that is too small.
	Buffer     int
	BufferCure string
}

// String says where the transport listens, as in "192.0.2.1:7778 on eth0".
func (s Site) String() string {
	switch {
	case s.Interface != "" && !s.Addr.Addr().IsUnspecified():
		return fmt.Sprintf("%v on %s", s.Addr, s.Interface)
	case s.Everywhere:
		return fmt.Sprintf("%v, with no multicast", s.Addr)
	}
	return "no address yet"
}

// Change is news of the host.
type Change struct {
	// What is empty if the transport is not concerned, though Seeds may be.
	What string
	Site Site
}

// Site describes where the transport runs now.
func (t *Transport) Site() Site { return t.site(t.state.Load()) }

func (t *Transport) site(s *state) Site {
	at := s.place
	site := Site{
		Interface: at.link.Name, Addr: s.info.Addr, Everywhere: at.bind.IsUnspecified(), MTU: at.link.MTU, Headers: headers(t.group.Addr()),
		Trouble: s.trouble(), Polling: t.watcher.Polling(), Buffer: s.room.granted(),
	}
	if len(at.others) != 0 && !t.config.NoMulticast {
		site.Doubt = fmt.Sprintf("multicasts go by %s, but this host also has %s: if the group is there, name that interface with --iface",
			at.link.Name, at.others.describe(t.group.Addr()))
	}
	if site.Buffer < smallBuffer {
		site.BufferCure = bufferCure
	}
	return site
}

func (s *state) trouble() string {
	if err := cmp.Or(s.err, s.joinErr); s.place.trouble == "" && err != nil {
		return err.Error()
	}
	return s.place.trouble
}

// differences says in words what has changed of the interface in use.
func (t *Transport) differences(before, after *state) string {
	var texts []string
	say := func(holds bool, format string, args ...any) {
		if holds {
			texts = append(texts, fmt.Sprintf(format, args...))
		}
	}
	was, is := &before.place.link, &after.place.link
	same := was.Index == is.Index
	if !same && was.Index != 0 {
		// The interface that was left tells why.
		if left := after.place.links.numbered(was.Index); left != nil {
			texts = t.linkDifferences(was, left)
		} else {
			say(true, "%s was removed", was.Name)
		}
	}
	if same {
		texts = t.linkDifferences(was, is)
	}
	say(!same && is.Index != 0, "now using %s", links{*is}.describe(t.group.Addr()))
	say(before.info.Addr.Port() != after.info.Addr.Port() && before.path != nil, "now on port %d", after.info.Addr.Port())
	say(len(texts) == 0 && before.trouble() != after.trouble() && (before.err == nil) != (after.err == nil), "%s", cmp.Or(after.trouble(), "the port is free again"))
	return strings.Join(texts, "; ")
}

func (t *Transport) linkDifferences(was, is *netif.Interface) (texts []string) {
	say := func(holds bool, format string, args ...any) {
		if holds {
			texts = append(texts, is.Name+" "+fmt.Sprintf(format, args...))
		}
	}
	wasUp, isUp := was.Has(net.FlagUp), is.Has(net.FlagUp)
	say(was.Name != is.Name, "is the new name of %s", was.Name)
	say(wasUp && !isUp, "went down")
	say(!wasUp && isUp, "came up")
	say(was.Live() && isUp && !is.Live(), "lost its carrier")
	say(wasUp && !was.Live() && is.Live(), "has a carrier again")
	say(was.Master == 0 && is.Master != 0, "became a port of a bridge or bond")
	say(was.MTU != is.MTU, "changed its MTU from %d to %d", was.MTU, is.MTU)
	only := func(in, notIn *netif.Interface) (addrs []netip.Addr) {
		for _, a := range in.Addrs {
			if a.Usable() && a.Addr().Is4() == t.group.Addr().Is4() && !notIn.Holds(a.Addr()) {
				addrs = append(addrs, a.Addr())
			}
		}
		return slices.Clip(addrs[:min(len(addrs), maxDescribed)])
	}
	for _, addr := range only(was, is) {
		say(true, "lost the address %v", addr)
	}
	for _, addr := range only(is, was) {
		say(true, "got the address %v", addr)
	}
	return texts
}
