package link

import (
	"cmp"
	"maps"
	"slices"

	"github.com/urgc/urgc/internal/wire"
)

// evictBatch sessions or paths make room after one pass over their table. A pass for each
// would let a crowd of clients, each pushing out another, keep a member from its votes.
const evictBatch = maxPeers / 8

// candidate is a session that was among the longest silent.
type candidate struct {
	peer    *peer
	heardAt wire.Time
}

// takesPart reports whether this is the current session of a member, or of a process on
// its way in. There are about maxContacts of those at most, and no client displaces one.
func (p *peer) takesPart() bool { return p.latest && p.contact != nil && !p.contact.dropped }

// evict forgets the session that has been silent for longest.
func (t *peers) evict() {
	for {
		if len(t.silent) == 0 {
			t.lineUp()
		}
		c := t.silent[0]
		t.silent[0], t.silent = candidate{}, t.silent[1:]
		if p := c.peer; p.heardAt == c.heardAt && !p.takesPart() {
			delete(t.sessions, p.session)
			if t.latest[p.session.id] == p {
				delete(t.latest, p.session.id)
			}
			return
		}
	}
}

func (t *peers) lineUp() {
	all := make([]candidate, 0, len(t.sessions))
	for _, p := range t.sessions {
		if !p.takesPart() {
			all = append(all, candidate{p, p.heardAt})
		}
	}
	slices.SortFunc(all, func(a, b candidate) int {
		if a.heardAt != b.heardAt {
			return cmp.Compare(a.heardAt, b.heardAt)
		}
		return cmp.Or(cmp.Compare(a.peer.session.id, b.peer.session.id), cmp.Compare(a.peer.session.run, b.peer.session.run))
	})
	t.silent = slices.Clone(all[:evictBatch])
}

// evict forgets the paths that have been unused for longest. A contact's go last, since
// the size for everyone rests on them.
func (t *paths) evict() {
	all := slices.SortedFunc(maps.Values(t.byAddr), func(a, b *path) int {
		if c := cmp.Compare(max(a.usedAt, a.keptTo), max(b.usedAt, b.keptTo)); c != 0 {
			return c
		}
		return a.addr.Compare(b.addr)
	})
	for _, p := range all[:evictBatch] {
		delete(t.byAddr, p.addr)
	}
	t.busy = slices.DeleteFunc(t.busy, func(p *path) bool { return t.byAddr[p.addr] != p })
}
