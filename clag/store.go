package clag

import (
	"github.com/urgc/urgc/groupview"
	"github.com/urgc/urgc/internal/wire"
)

// store holds every chunk: those in the history, and those still to be ordered.
type store struct {
	roster  *roster
	held    []wire.Seq // each stream's held, by rank
	streams map[wire.MemberID]*stream
	pool    pool
	// widest is the largest chunk so far. Each source cuts for its own paths, so others'
	// chunks may be larger than ours.
	widest int
}

// reach bounds how many chunks of one source are kept beyond the final log.
// Senders and coordinators stay within half of it, which leaves a margin for
// receivers whose view is a little older.
func (t *store) reach() wire.Seq { return wire.Seq(max(256, 16384/len(t.held))) }

// widestOf is the largest chunk that is not final, up to so many beyond those ordered.
func (t *store) widestOf(ordered []wire.Seq, more []int) (widest int) {
	for r, s := range t.roster.streams {
		for seq := s.final + 1; seq <= ordered[r]+wire.Seq(more[r]); seq++ {
			widest = max(widest, len(s.get(seq)))
		}
	}
	return widest
}

// current returns the stream of a member of the latest view, or nil.
func (t *store) current(id wire.MemberID) *stream {
	if s := t.streams[id]; s != nil && s.rank != wire.NoRank {
		return s
	}
	return nil
}

// add keeps a copy of a chunk, unless it is a duplicate or too far ahead.
func (t *store) add(s *stream, seq wire.Seq, payload []byte) bool {
	s.known = max(s.known, seq)
	if seq <= s.held || seq > s.final+t.reach() || s.get(seq) != nil {
		return false
	}
	s.put(seq, s.arena.clone(&t.pool, seq, payload))
	t.held[s.rank], t.widest = s.held, max(t.widest, len(payload))
	return true
}

// restore puts back a source's next chunk from the disk, however far ahead it is.
func (t *store) restore(s *stream, payload []byte) {
	s.put(s.held+1, s.arena.clone(&t.pool, s.held+1, payload))
	t.held[s.rank] = s.held
}

// unhold drops a source's chunks after one, to be recovered from another member.
func (t *store) unhold(s *stream, after wire.Seq) {
	t.free(s, after+1, s.high)
	s.held, s.high, t.held[s.rank] = after, after, after
	s.origin.forget(after)
	s.drops++
	s.repair = repair{question: question{open: true, peer: s.repair.peer, turn: s.repair.turn}}
}

func (t *store) free(s *stream, from, to wire.Seq) {
	for seq := from; seq <= min(to, s.high); seq++ {
		*s.slot(seq) = nil
	}
}

func (t *store) overwrite(s *stream, upTo wire.Seq) {
	t.free(s, s.low+1, upTo)
	s.low = max(s.low, upTo)
	s.arena.free(&t.pool, s.low)
}

// forget frees the payloads of an entry that leaves the history.
func (t *store) forget(entry *wire.Entry, r *roster) {
	for _, c := range entry.Cuts {
		t.overwrite(r.streams[c.Source], c.UpTo)
	}
	for rank := range entry.Change.Remove.Ranks {
		if s := r.streams[rank]; t.streams[s.member.ID] == s {
			delete(t.streams, s.member.ID)
		}
	}
}

// install moves to a view. What those who left had sent, and the group had not
// ordered, is dropped here by every member alike.
func (t *store) install(v *groupview.View) {
	next := &roster{v, make([]*stream, v.Size())}
	t.held = make([]wire.Seq, v.Size())
	if t.streams == nil {
		t.streams = map[wire.MemberID]*stream{}
	}
	for r, m := range v.Members {
		s := t.current(m.ID)
		if s == nil {
			s = &stream{member: m}
			t.streams[m.ID] = s
		}
		next.streams[r], t.held[r] = s, s.held
	}
	if t.roster != nil {
		for _, s := range t.roster.streams {
			if v.Rank(s.member.ID) == wire.NoRank {
				t.free(s, s.final+1, s.high)
				s.rank, s.held, s.high, s.known = wire.NoRank, s.final, s.final, s.final
			}
		}
	}
	for r, s := range next.streams {
		s.rank = wire.Rank(r)
	}
	t.roster = next
}

// skipTo forgets every chunk up to a frontier of the latest view.
func (t *store) skipTo(frontier []wire.Seq) {
	clear(t.streams)
	for r, s := range t.roster.streams {
		t.streams[s.member.ID] = s
		to := frontier[r]
		t.overwrite(s, to)
		s.read, s.final, s.partial, s.repair = to, to, nil, repair{}
		s.held, s.high, s.known = max(s.held, to), max(s.high, to), max(s.known, to)
		s.origin.forget(to)
		s.extend()
		t.held[r] = s.held
	}
}
