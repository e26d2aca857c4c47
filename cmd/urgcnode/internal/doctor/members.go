package doctor

import (
	"net/netip"
	"slices"

	"github.com/urgc/urgc/internal/net/link"
	"github.com/urgc/urgc/internal/wire"
	"github.com/urgc/urgc/uic/transport"
)

// someGroup goes with the doctor's questions. Members answer them under any group's
// identity, and would take one who keeps asking under none for a client that hears nothing.
const someGroup wire.GroupID = 1

// members is what is known of running members. They are heard through a link that
// takes no part, and asked what a client would ask.
type members struct {
	link  *link.Link
	nonce wire.Nonce // of the questions; that of the probes is the next

	friends   addrSet // whose datagrams open
	strangers addrSet // whose datagrams do not
	released  addrSet // who run the first release
	// working are those that a member with a majority has in its view. It reaches
	// them, whether or not the doctor can.
	working addrSet
	spoke   bool // a friend did, by multicast
}

// addrSet is bounded, since anyone can send from any address.
type addrSet []netip.AddrPort

func (s *addrSet) add(addr netip.AddrPort) {
	if len(*s) < 2*wire.MaxMembers && addr.IsValid() && !s.has(addr) {
		*s = append(*s, addr)
	}
}

// has ignores the zone, with which a seed may be written and no answer comes.
func (s addrSet) has(addr netip.AddrPort) bool {
	return slices.Contains(s, netip.AddrPortFrom(addr.Addr().WithZone(""), addr.Port()))
}

// ask queues the questions who is in the group, and which release this is. Only the
// first release answers a probe with a roster.
func (m *members) ask(addr netip.AddrPort) {
	m.link.SendTo(addr, someGroup, (&wire.Locate{Nonce: m.nonce, Has: wire.ClientFeatures}).Append(nil), nil)
	m.link.SendTo(addr, someGroup, (&wire.Probe{Nonce: wire.Token(m.nonce + 1), Client: true}).AppendHeader(nil), nil)
}

// hear takes what may be a member's datagram, or another doctor's knock.
func (m *members) hear(packet transport.Packet, datagram []byte) {
	before := m.link.Drops()
	frame, opened := m.link.Open(0, packet.Addr, datagram)
	after := m.link.Drops()
	if after.Replayed = before.Replayed; after.Malformed != before.Malformed || after.Oversized != before.Oversized {
		return
	} else if after != before {
		m.strangers.add(packet.Addr)
		return
	}
	m.friends.add(packet.Addr)
	m.spoke = m.spoke || packet.Group
	var roster wire.Roster
	switch {
	case !opened || roster.Decode(frame.Bytes) != nil:
	case roster.Nonce == m.nonce+1:
		m.released.add(packet.Addr)
	case roster.Nonce == m.nonce && roster.Serving:
		for _, c := range roster.Members {
			m.working.add(c.Addr)
		}
	}
}

// known is every address at which a member is known to run.
func (m *members) known() addrSet { return slices.Concat(m.friends, m.strangers, m.working) }
