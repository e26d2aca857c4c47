package link

import (
	"net/netip"
	"slices"
	"time"

	"github.com/urgc/urgc/internal/wire"
)

const (
	// maxStrangers bounds those of each reason that are remembered. Others wait for a place.
	maxStrangers = 8
	// strangerFor is how long one is remembered after it was last heard.
	strangerFor = 3 * time.Second
	// seekingFor is some rounds of a client's questions, which a little loss does not explain.
	seekingFor = 2 * time.Second
)

// Reason says why a process is a stranger.
type Reason uint8

const (
	// OtherKey is also what damage on the way looks like.
	OtherKey Reason = iota
	OtherMode
	OtherCluster
	OtherVersion
	// Seeking is a client that goes on looking for a group, so it hears no answer.
	Seeking
	reasons
)

// stranger is an address that is heard to no purpose. Anyone can forge one, so it
// serves only to be shown to people.
type stranger struct {
	addr        netip.AddrPort
	since, last wire.Time
}

type strangers [reasons][]stranger

func (s *strangers) note(now wire.Time, from netip.AddrPort, why Reason) {
	known := slices.DeleteFunc(s[why], func(s stranger) bool { return now-s.last > strangerFor })
	if i := slices.IndexFunc(known, func(s stranger) bool { return s.addr == from }); i >= 0 {
		known[i].last = now
	} else if len(known) < maxStrangers {
		known = append(known, stranger{from, now, now})
	}
	s[why] = known
}

// refuse takes a datagram that looks like a member's and does not open. Drop is its counter.
func (l *Link) refuse(now wire.Time, from netip.AddrPort, multicast bool, size int, drop *uint64) {
	why := OtherKey
	switch drop {
	case &l.drops.OtherMode:
		why = OtherMode
	case &l.drops.OtherCluster:
		why = OtherCluster
	case &l.drops.OtherVersion:
		why = OtherVersion
	}
	l.strangers.note(now, from, why)
	l.rebuff(from, multicast, size)
}

// Strangers lists the addresses that have been heard lately for a reason. A process
// that takes part is none, whatever became of some of its datagrams.
func (l *Link) Strangers(now wire.Time, why Reason) (addrs []netip.AddrPort) {
	for _, s := range l.strangers[why] {
		switch {
		case now-s.last > strangerFor:
		case why == Seeking && s.last-s.since < seekingFor:
		case why == OtherKey && l.neighbors.answers(s.addr):
		default:
			addrs = append(addrs, s.addr)
		}
	}
	slices.SortFunc(addrs, netip.AddrPort.Compare)
	return addrs
}

// ExcuseSeekers forgets the clients that are looking, for a member that has no group to offer them.
func (l *Link) ExcuseSeekers() { l.strangers[Seeking] = nil }
