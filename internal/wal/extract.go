package wal

import (
	"encoding/binary"
	"slices"
	"sort"

	"github.com/urgc/urgc/internal/wire"
)

// A stretch travels as its checkpoint and its head, each after its size in 32 bits,
// then the records of an ordinary segment, and then the checksum of all that.

// MaxStretch bounds an encoded stretch.
const MaxStretch = maxBatch

// Replayer follows the log from a checkpoint.
type Replayer interface {
	// ReadTo applies a segment's entries up to an index.
	ReadTo(segment *Contents, index wire.Index) error
	// Checkpoint encodes the state that it has reached.
	Checkpoint() []byte
}

// extraction is the work of making one stretch. It shares nothing with the log.
type extraction struct {
	fs       FS
	from, to wire.Index
	founding bool
	// The first has the checkpoint to begin with, and the last lends only its head.
	segments []Segment
}

// Extract makes a stretch that ends no later than the last segment begins, as a job, and
// passes it to done, or nil if that fails. It returns false if the log does not hold it.
func (a *Archive) Extract(want wire.Stretch, replay func(*wire.Checkpoint) Replayer, done func([]byte)) bool {
	chain := a.segments.chain()
	end := sort.Search(len(chain), func(i int) bool { return chain[i].Head.Final.Index >= want.To })
	if end == len(chain) {
		return false
	}
	x, size := &extraction{fs: a.fs, from: want.To, to: want.To}, uint64(0)
	for i := end - 1; i >= 0 && x.from > want.Floor && (want.Size == 0 || size < want.Size) && chain[i].Head.View == chain[end-1].Head.View; i-- {
		x.from, size = max(want.Floor, chain[i].Head.Final.Index), size+uint64(chain[i].Size)
	}
	if x.from != want.Floor && (want.Size == 0 || x.from == want.To) {
		return false
	}
	base := end
	if x.founding = want.Founding && x.from == 0 && chain[0].founding(); x.founding {
		base = 0
	}
	for base >= 0 && (chain[base].Head.Final.Index > x.from || chain[base].WantsCheckpoint() || chain[base].headless) {
		base--
	}
	if base < 0 || slices.ContainsFunc(chain[base:end], func(s *Segment) bool { return s.logErr != nil }) {
		return false
	}
	pinned := chain[base]
	pinned.pins++ // those after it go no sooner
	for _, s := range chain[base : end+1] {
		x.segments = append(x.segments, *s)
	}
	var stretch []byte
	a.jobs.queue(&Job{lane: LaneRead, after: chain[end].bornAt, done: func() {}, run: func() (err error) {
		stretch, err = x.run(replay)
		return err
	}, free: func() {
		pinned.pins--
		done(stretch)
	}})
	return true
}

func (x *extraction) run(replay func(*wire.Checkpoint) Replayer) ([]byte, error) {
	cp, err := readCheckpoint(x.fs, &x.segments[0])
	if err != nil {
		return nil, err
	}
	var out []byte
	replayer := replay(cp)
	for i := range x.segments {
		s, last := &x.segments[i], i == len(x.segments)-1
		v := &Contents{Head: s.Head, End: s.Head.Point}
		if !last {
			if v, err = readSegment(x.fs, s.Number, &x.segments[i+1].Head); err != nil {
				return nil, err
			}
		}
		if out == nil && !x.founding && replayer.ReadTo(v, min(x.from, v.End.Final.Index)) != nil {
			return nil, nil //nolint:nilerr // only a later release can read it
		}
		if out == nil && (x.from < v.End.Final.Index || last) {
			checkpoint := cp.Append(nil)
			if !x.founding {
				checkpoint = replayer.Checkpoint()
			}
			if out = beginStretch(v, checkpoint); out == nil {
				return nil, nil
			}
		}
		for index := max(x.from, v.Head.Final.Index) + 1; index <= min(x.to, v.End.Final.Index); index++ {
			out = appendEntry(out, v, index)
		}
		if len(out) > MaxStretch-4 {
			return nil, nil
		}
	}
	return binary.BigEndian.AppendUint32(out, salt(0).sum(out)), nil
}

// beginStretch encodes a checkpoint within a segment, and the head that goes with it.
func beginStretch(v *Contents, checkpoint []byte) []byte {
	var cp wire.Checkpoint
	if cp.Decode(checkpoint) != nil {
		return nil
	}
	head := v.Head
	head.Point = cp.Point
	return appendSized(appendSized(nil, checkpoint), head.Append(nil))
}

func appendSized(b, part []byte) []byte {
	return append(binary.BigEndian.AppendUint32(b, uint32(len(part))), part...)
}

// appendEntry adds the records of a final entry, and of the chunks that it orders.
func appendEntry(b []byte, v *Contents, index wire.Index) []byte {
	entry := v.Entry(index)
	var scratch [16]byte
	for _, c := range entry.Cuts {
		for seq := v.frontierBefore(index, c.Source) + 1; seq <= c.UpTo; seq++ {
			b = appendRecord(b, recordChunk, appendChunkHead(scratch[:0], c.Source, seq), v.Chunk(v.Head.Members[c.Source].ID, seq))
		}
	}
	return appendRecord(appendRecord(b, recordEntry, entry.Append(nil), nil), recordFinal, entry.AppendStamp(scratch[:0]), nil)
}

// frontierBefore is the last chunk of a source that is ordered before an entry. Asked for
// each cut in turn, it looks at no entry twice for one source.
func (v *Contents) frontierBefore(index wire.Index, source wire.Rank) wire.Seq {
	for index--; index > v.Head.Final.Index; index-- {
		for _, c := range v.Entry(index).Cuts {
			if c.Source == source {
				return c.UpTo
			}
		}
	}
	return v.Head.Frontier[source]
}
