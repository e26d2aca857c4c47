package clag

import (
	"math"

	"github.com/urgc/urgc/groupview"
	"github.com/urgc/urgc/history"
	"github.com/urgc/urgc/internal/paged"
	"github.com/urgc/urgc/internal/wire"
)

// stream holds the chunks of one source.
//
//	low <= read <= final <= held <= high, and held <= known
type stream struct {
	member wire.Member
	rank   wire.Rank                      // in the latest view
	chunks paged.Window[wire.Seq, []byte] // those after low
	arena  arena

	low     wire.Seq // overwritten up to here
	read    wire.Seq // taken by the cursor
	final   wire.Seq
	held    wire.Seq // with no hole
	high    wire.Seq // the last that is here
	known   wire.Seq // the last that we have heard of
	seen    wire.Seq // the last that has arrived, kept or not
	written wire.Seq // handed to the disk

	restart wire.Seq // the last empty chunk that the cursor has taken

	partial  []byte // the start of a record whose end is not ordered yet
	drops    int    // how often chunks that were held have been dropped
	activeAt wire.Time
	repair   repair
	origin   provenance
	trust    trust
}

// chunkOverhead is a chunk's slot, and its share of the slabs' unused ends.
const chunkOverhead = 48

func (s *stream) slot(seq wire.Seq) *[]byte { return s.chunks.At(seq) }

func (s *stream) get(seq wire.Seq) []byte {
	if seq <= s.low || seq > s.high {
		return nil
	}
	return *s.slot(seq)
}

func (s *stream) put(seq wire.Seq, chunk []byte) {
	s.chunks.Cover(s.low+1, seq)
	*s.slot(seq) = chunk
	s.high, s.known = max(s.high, seq), max(s.known, seq)
	s.extend()
}

// see notes a chunk's arrival, and returns how far it is ahead of all before it.
func (s *stream) see(seq wire.Seq) int {
	before := max(s.seen, s.high)
	s.seen = max(before, seq)
	return int(min(s.seen-before, math.MaxInt32))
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
