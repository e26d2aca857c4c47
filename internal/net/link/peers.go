package link

import (
	"net/netip"

	"github.com/urgc/urgc/internal/wire"
)

const (
	// maxPeers bounds the table of sessions. The one silent for longest makes
	// room. Its old datagrams could then pass once more, which the protocol
	// treats as any other duplicate.
	maxPeers = 4096

	// Small and large frames are counted apart, because networks can delay
	// large ones until a shared window would have passed them by.
	lanes       = 2
	laneShift   = 63
	windowWords = 128
)

type peer struct {
	session session
	seal    sealer
	addr    netip.AddrPort
	heardAt wire.Time
	windows [lanes]window

	unicasts, multicasts arrivals

	key     [32]byte
	revoked bool // its key is accepted no more
	latest  bool // of the sessions of its process
	contact *contact
}

// peers is every session that has sent an authentic datagram.
type peers struct {
	sessions map[session]*peer
	latest   map[wire.MemberID]*peer
	last     *peer       // datagrams come in runs from one sender
	silent   []candidate // for evict
}

func (t *peers) find(s session) *peer {
	if t.last == nil || t.last.session != s {
		t.last = t.sessions[s]
	}
	return t.last
}

func (t *peers) address(id wire.MemberID) netip.AddrPort {
	if id != wire.Everyone {
		if p := t.latest[id]; p != nil {
			return p.addr
		}
	}
	return netip.AddrPort{}
}

func (t *peers) move(p *peer, to netip.AddrPort) {
	if before := t.latest[p.session.id]; before != nil {
		before.latest = false
	}
	p.addr, p.latest = to, true
	t.latest[p.session.id] = p
}

func (t *peers) add(s session, seal sealer) *peer {
	if t.sessions == nil {
		t.sessions, t.latest = map[session]*peer{}, map[wire.MemberID]*peer{}
	}
	if len(t.sessions) == maxPeers {
		t.evict()
	}
	t.last = &peer{session: s, seal: seal}
	t.sessions[s] = t.last
	return t.last
}

// window remembers which of the latest 8,000 or so counters it has seen.
type window struct {
	top  uint64
	seen [windowWords]uint64
}

// admit reports whether the counter is new, and whether it is the highest yet.
func (w *window) admit(counter uint64) (fresh, newest bool) {
	word, topWord := counter/64, w.top/64
	if newest = counter > w.top; newest {
		for i := range min(word-topWord, windowWords) {
			w.seen[(word-i)%windowWords] = 0
		}
		w.top = counter
	} else if topWord-word >= windowWords {
		return false, false
	}
	slot, bit := &w.seen[word%windowWords], uint64(1)<<(counter%64)
	fresh = *slot&bit == 0
	*slot |= bit
	return fresh, newest
}
