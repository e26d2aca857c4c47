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
