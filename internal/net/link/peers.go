package link

import (
	"bytes"
	"crypto/sha256"
	"encoding/binary"
	"net/netip"
	"slices"

	"github.com/urgc/urgc/internal/wire"
)

const (
	// maxPeers bounds the table of sessions. The one silent for longest makes
	// room. Its old datagrams could then pass once more, which the protocol
	// treats as any other duplicate.
	maxPeers = 4096
	// maxAssemblies bounds the frames that are partly received.
	maxAssemblies = 16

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

	key     [32]byte
	revoked bool // its key is accepted no more
	latest  bool // of the sessions of its process
	contact *contact
}

// peers is every session that has sent an authentic datagram.
type peers struct {
	sessions   map[session]*peer
	latest     map[wire.MemberID]*peer
	last       *peer // datagrams come in runs from one sender
	assemblies []assembly
	silent     []candidate // for evict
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

type assembly struct {
	sum     uint64
	parts   [][]byte
	missing int
}

// assemble keeps a part, and returns the frame if that completes it.
func (t *peers) assemble(part *wire.Part) []byte {
	i := slices.IndexFunc(t.assemblies, func(a assembly) bool { return a.sum == part.Sum && len(a.parts) == part.Of })
	if i < 0 {
		if len(t.assemblies) == maxAssemblies {
			t.assemblies = slices.Delete(t.assemblies, 0, 1)
		}
		i = len(t.assemblies)
		t.assemblies = append(t.assemblies, assembly{part.Sum, make([][]byte, part.Of), part.Of})
	}
	a := &t.assemblies[i]
	if a.parts[part.Number] == nil {
		a.parts[part.Number] = bytes.Clone(part.Bytes)
		a.missing--
	}
	if a.missing > 0 {
		return nil
	}
	frame := slices.Concat(a.parts...)
	t.assemblies = slices.Delete(t.assemblies, i, i+1)
	if frameSum(frame) != part.Sum {
		return nil // parts from two senders, cut for different MTUs
	}
	return frame
}

func frameSum(frame []byte) uint64 {
	sum := sha256.Sum256(frame)
	return binary.BigEndian.Uint64(sum[:])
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
