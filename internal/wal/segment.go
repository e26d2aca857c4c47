package wal

import (
	"bytes"
	"encoding/binary"
	"errors"
	"io"
	"slices"

	"github.com/urgc/urgc/groupview"
	"github.com/urgc/urgc/internal/wire"
)

// recordKind is the first byte of a record in a segment's batch.
type recordKind byte

const (
	recordChunk recordKind = iota + 1
	recordEntry
	recordVote
	recordFinal
)

// appendRecord adds a record whose body is head+body to a batch.
func appendRecord(batch []byte, kind recordKind, head, body []byte) []byte {
	batch = binary.AppendUvarint(append(batch, byte(kind)), uint64(len(head)+len(body)))
	return append(append(batch, head...), body...)
}

func appendChunkHead(b []byte, source wire.Rank, seq wire.Seq) []byte {
	return binary.AppendUvarint(append(b, byte(source)), uint64(seq))
}

// Contents is a segment, read into memory. It never changes.
type Contents struct {
	Head    wire.Head
	End     wire.Point   // of its final log
	Entries []wire.Entry // the final ones, after Head.Final
	Pending []wire.Entry // accepted once, and not final
	Vote    wire.Vote    // in the view of End
	// Torn counts the bytes of a last write that did not finish, less the zeros
	// that fill its blocks.
	Torn int

	size   int        // without them
	last   []byte     // the last whole batch, which ends there
	chunks [][][]byte // by rank in Head, those after its frontier
}

// Chunk returns a chunk of a source's stream, or nil if it is not here.
func (v *Contents) Chunk(source wire.MemberID, seq wire.Seq) []byte {
	r := v.Head.Rank(source)
	if r == wire.NoRank || seq <= v.Head.Frontier[r] || seq > v.held(r) {
		return nil
	}
	return v.chunks[r][seq-v.Head.Frontier[r]-1]
}

func (v *Contents) held(r wire.Rank) wire.Seq { return v.Head.Frontier[r] + wire.Seq(len(v.chunks[r])) }

// Entry returns one of Entries.
func (v *Contents) Entry(i wire.Index) *wire.Entry { return &v.Entries[i-v.Head.Final.Index-1] }

// Finalize takes the pending entries that lead to a final one into Entries. The last
// segment may not say yet that they are final. It is for Contents that nobody shares.
func (v *Contents) Finalize(tip wire.Stamp) {
	if i := slices.IndexFunc(v.Pending, func(e wire.Entry) bool { return e.Stamp == tip }); i >= 0 {
		v.Finalize(v.Pending[i].Parent)
		v.finalize(tip)
	}
}

// readSegment reads a segment. Only the last, whose next is nil, may be torn.
func readSegment(fs FS, n Number, next *wire.Head) (*Contents, error) {
	name := n.name(logSuffix)
	file, size, err := fs.Open(name)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	data := make([]byte, size)
	var v *Contents
	var got int
	// The last segment may be written while we read it. That looks like damage if we see a
	// later batch and not an earlier one, but never twice in one place.
	for badAt := 0; ; badAt = v.size {
		// The zeros at its end may have been cut off since it was opened.
		if got, err = file.ReadAt(data, 0); got < len(data) && !errors.Is(err, io.EOF) {
			return nil, unreadable(name, int64(got), err)
		}
		if v, err = parseSegment(name, data[:got]); err == nil || next != nil || v == nil || v.size <= badAt {
			break
		}
	}
	if err == nil && v.Head.Fresh && isLeadingOn(fs, n-1) {
		v.Head.Fresh = false
	}
	switch {
	case err != nil:
		return nil, err
	case next == nil:
	case v.size != got:
		return nil, damaged(name, int64(v.size), "a batch fails its checksum")
	case !next.Fresh && next.Final != v.End.Final:
		return nil, damaged(name, int64(v.size), "it ends before the next segment begins")
	}
	return v, nil
}

// bornWith is how many batches a segment has before it gets its name.
const bornWith = 3

// parseSegment gives what precedes a batch that fails its checksum, beside the error.
func parseSegment(name string, data []byte) (*Contents, error) {
	s, err := readPreamble(name, data)
	if err != nil {
		return nil, err
	}
	v := &Contents{size: preambleSize}
	for count := 0; v.size < len(data) || count < bornWith; count++ {
		body, ok := s.batchAt(data, v.size)
		switch {
		// The last batch that it is born with is empty, so nothing goes with that.
		case !ok && (count < bornWith-1 || s.begunAfter(data, v.size)):
			return v, damaged(name, int64(v.size), "a batch fails its checksum")
		case !ok:
			if v.Torn = len(data) - v.size; len(data)%blockSize == 0 {
				v.Torn = len(bytes.TrimRight(data[v.size:], "\x00"))
			}
			return v, nil
		case count == 0 && !v.begin(body), count != 0 && !v.apply(body):
			return nil, damaged(name, int64(v.size), "a batch does not follow from those before it")
		}
		v.last = data[v.size:][:batchHeader+len(body)]
		v.size += len(v.last)
	}
	return v, nil
}

func (v *Contents) begin(head []byte) bool {
	if v.Head.Decode(head) != nil {
		return false
	}
	v.End, v.chunks = v.Head.Point, make([][][]byte, len(v.Head.Members))
	v.End.Frontier = slices.Clone(v.End.Frontier)
	return true
}

func (v *Contents) apply(batch []byte) bool {
	for len(batch) != 0 {
		size, n := binary.Uvarint(batch[1:])
		// A view ends its segment.
		if n <= 0 || size > uint64(len(batch)-1-n) || v.End.View != v.Head.View || v.Head.View == 0 {
			return false
		}
		end := 1 + n + int(size)
		if !v.record(recordKind(batch[0]), batch[1+n:end:end]) {
			return false
		}
		batch = batch[end:]
	}
	return true
}

func (v *Contents) record(kind recordKind, body []byte) bool {
	switch kind {
	case recordChunk:
		if len(body) == 0 || int(body[0]) >= len(v.chunks) {
			return false
		}
		r := wire.Rank(body[0])
		seq, n := binary.Uvarint(body[1:])
		if n <= 0 || wire.Seq(seq) != v.held(r)+1 {
			return false
		}
		v.chunks[r] = append(v.chunks[r], body[1+n:])
		return true
	case recordEntry:
		var entry wire.Entry
		if (&wire.Log{Entries: body}).Next(&entry) != nil || !v.view().Fits(&entry) {
			return false
		}
		v.Pending = append(v.Pending, entry)
		return !slices.ContainsFunc(entry.Cuts, func(c wire.Cut) bool { return c.UpTo > v.held(c.Source) })
	case recordVote:
		return v.Vote.Decode(body) == nil
	case recordFinal:
		at, err := wire.DecodeStamp(body)
		return err == nil && v.finalize(at)
	default:
		return false
	}
}

func (v *Contents) view() *groupview.View {
	return &groupview.View{Number: v.Head.View, Members: v.Head.Members}
}

func (v *Contents) finalize(at wire.Stamp) bool {
	i := slices.IndexFunc(v.Pending, func(e wire.Entry) bool { return e.Stamp == at })
	if i < 0 || v.Pending[i].Parent != v.End.Final {
		return false
	}
	entry := v.Pending[i]
	v.Entries, v.End.Final = append(v.Entries, entry), at
	v.Pending = slices.DeleteFunc(v.Pending, func(e wire.Entry) bool { return e.Index <= at.Index })
	for _, c := range entry.Cuts {
		v.End.Frontier[c.Source] = c.UpTo
	}
	if entry.Change.None() {
		return true
	}
	next := v.view().Next(entry.Change)
	frontier := make([]wire.Seq, next.Size())
	for r, m := range next.Members {
		if old := v.End.Rank(m.ID); old != wire.NoRank {
			frontier[r] = v.End.Frontier[old]
		}
	}
	v.End, v.Pending, v.Vote = wire.Point{Final: at, View: next.Number, Members: next.Members, Frontier: frontier}, nil, wire.Vote{}
	return true
}
