package clag

import (
	"github.com/urgc/urgc/groupview"
	"github.com/urgc/urgc/history"
	"github.com/urgc/urgc/internal/wire"
)

// stream holds the chunks of one source.
//
//	low <= read <= final <= held <= high, and held <= known
type stream struct {
	member wire.Member
	rank   wire.Rank // in the latest view
	chunks [][]byte  // a ring, a power of two long, for the chunks after low
	arena  arena

	low   wire.Seq // overwritten up to here
	read  wire.Seq // taken by the cursor
	final wire.Seq
	held  wire.Seq // with no hole
	high  wire.Seq // the last that is here
	known wire.Seq // the last that we have heard of
	kept  wire.Seq // handed to the disk

	partial  []byte // the start of a record whose end is not ordered yet
	activeAt wire.Time
	repair   repair
}

// chunkOverhead is a chunk's slot in the ring, which may be half empty.
const chunkOverhead = 48

func (s *stream) slot(seq wire.Seq) *[]byte { return &s.chunks[int(seq)&(len(s.chunks)-1)] }

func (s *stream) get(seq wire.Seq) []byte {
	if seq <= s.low || seq > s.high {
		return nil
	}
	return *s.slot(seq)
}

func (s *stream) put(seq wire.Seq, chunk []byte) {
	if need := int(seq - s.low); need > len(s.chunks) {
		old := stream{chunks: s.chunks}
		size := max(16, len(s.chunks))
		for size < need {
			size *= 2
		}
		s.chunks = make([][]byte, size)
		for i := s.low + 1; i <= s.high; i++ {
			*s.slot(i) = *old.slot(i)
		}
	}
	*s.slot(seq) = chunk
	s.high, s.known = max(s.high, seq), max(s.known, seq)
	s.extend()
}

func (s *stream) extend() {
	for s.get(s.held+1) != nil {
		s.held++
	}
}

// finalize marks chunks as ordered for good, and returns the memory they take.
func (s *stream) finalize(now wire.Time, upTo wire.Seq) (size history.Bytes) {
	for ; s.final < upTo; s.final++ {
		size += history.Bytes(len(s.get(s.final+1)) + chunkOverhead)
	}
	s.activeAt = now
	return size
}

// roster is a view with the stream of each of its members.
type roster struct {
	view    *groupview.View
	streams []*stream
}

// store holds every chunk: those in the history, and those still to be ordered.
type store struct {
	roster  *roster
	held    []wire.Seq // each stream's held, by rank
	streams map[wire.MemberID]*stream
	pool    pool
}

// reach bounds how many chunks of one source are kept beyond the final log.
// Senders and coordinators stay within half of it, which leaves a margin for
// receivers whose view is a little older.
func (t *store) reach() wire.Seq { return wire.Seq(max(256, 16384/len(t.held))) }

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
	t.held[s.rank] = s.held
	return true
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
		s.extend()
		t.held[r] = s.held
	}
}
