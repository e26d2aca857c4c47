package wal

import (
	"io"
	"math"
	"slices"
	"sort"
	"time"

	"github.com/urgc/urgc/internal/wire"
)

const (
	// maxShelved bounds the segments that are in memory, or on their way there.
	maxShelved = 4
	// shelfLife is how long one stays after its last use.
	shelfLife = 2 * time.Second
)

// shelf holds old segments for those who catch up. A question that it cannot
// answer yet gets nil, and starts the read that will answer it.
type shelf struct {
	items   []*shelved
	studied *Segment // by the job of Study
}

type shelved struct {
	segment *Segment
	volume  *Volume // nil while it is read
	usedAt  wire.Time
}

func (s *shelf) reading(segment *Segment) bool {
	return s.studied == segment ||
		slices.ContainsFunc(s.items, func(it *shelved) bool { return it.segment == segment && it.volume == nil })
}

// First is the oldest segment from which the log runs on with no break.
func (l *Log) First() *Segment { return l.segments[l.chain] }

// Usage gives the size of all files, and the first event that can be read from
// them, or zero if there is no checkpoint to read from.
func (l *Log) Usage() (size int64, oldest wire.Order) {
	for i, s := range l.segments {
		if size += s.Size + s.markSize + s.StateSize; oldest == 0 && i >= l.chain && s.Marked {
			oldest = s.Order + 1
		}
	}
	return size, oldest
}

func (l *Log) closed() []*Segment { return l.segments[l.chain:max(l.chain, len(l.segments)-1)] }

// WithEntry returns the volume that holds a final entry, and whether the segments
// before the last hold it at all.
func (l *Log) WithEntry(now wire.Time, index wire.Index) (*Volume, bool) {
	closed := l.closed()
	i := sort.Search(len(closed), func(i int) bool { return closed[i].Head.Final.Index >= index })
	if i == 0 || index > l.Last().Head.Final.Index {
		return nil, false
	}
	return l.lend(now, closed[i-1]), true
}

// WithChunk is WithEntry for an ordered chunk.
func (l *Log) WithChunk(now wire.Time, source wire.MemberID, seq wire.Seq) (*Volume, bool) {
	for _, s := range slices.Backward(l.closed()) {
		if r := s.Head.Rank(source); r != wire.NoRank && s.Head.Frontier[r] < seq {
			return l.lend(now, s), true
		}
	}
	return nil, false
}

// lend also reads ahead, since whoever catches up wants the next segment next.
func (l *Log) lend(now wire.Time, s *Segment) *Volume {
	v := l.shelve(now, s)
	if v != nil && s.Number+1 < l.Last().Number {
		l.shelve(now-1, l.Segment(s.Number+1))
	}
	return v
}

func (l *Log) shelve(now wire.Time, s *Segment) *Volume {
	items, stalest := l.shelf.items, -1
	for i, it := range items {
		if it.segment == s {
			it.usedAt = max(it.usedAt, now)
			return it.volume
		}
		if it.volume != nil && (stalest < 0 || it.usedAt < items[stalest].usedAt) {
			stalest = i
		}
	}
	if len(items) == maxShelved {
		if stalest < 0 {
			return nil
		}
		items = slices.Delete(items, stalest, stalest+1)
	}
	it, next := &shelved{segment: s, usedAt: now}, l.Segment(s.Number+1)
	items = append(items, it)
	l.shelf.items = items
	var v *Volume
	l.queue(&Job{lane: LaneRead, after: next.bornAt, done: func() { it.volume = v }, run: func() (err error) {
		v, err = readVolume(l.fs, s.Number, &next.Head)
		return err
	}})
	return nil
}

// WithOrder returns the segment to read for the event after an order number. If
// there is none, it gives the last order number that is gone.
func (l *Log) WithOrder(after wire.Order) (found *Segment, gone wire.Order) {
	gone = math.MaxUint64
	for _, s := range l.segments[l.chain:] {
		if s.Marked && s.Order <= after {
			found = s
		} else if s.Marked {
			return found, s.Order
		}
	}
	return found, gone
}

// Study reads a marked segment and passes it to read, as part of a job, and then
// calls done. It does nothing while it is busy, or the next segment is not marked.
func (l *Log) Study(s *Segment, read func(*wire.Checkpoint, *Volume), done func()) {
	next := l.Segment(s.Number + 1)
	if l.shelf.studied != nil || !next.Marked {
		return
	}
	l.shelf.studied = s
	l.queue(&Job{lane: LaneRead, after: next.bornAt, done: done, free: func() { l.shelf.studied = nil }, run: func() error {
		cp, err := readMark(l.fs, s)
		if err != nil {
			return err
		}
		v, err := readVolume(l.fs, s.Number, &next.Head)
		if err == nil {
			read(cp, v)
		}
		return err
	}})
}

// Tidy frees the volumes that nobody has used lately, and says when to call it again.
func (l *Log) Tidy(now wire.Time) wire.Time {
	l.shelf.items = slices.DeleteFunc(l.shelf.items, func(it *shelved) bool { return it.volume != nil && now-it.usedAt > shelfLife })
	if len(l.shelf.items) == 0 {
		return wire.Never
	}
	return now + shelfLife
}

// readMark returns the checkpoint at the start of a marked segment.
func readMark(fs FS, s *Segment) (*wire.Checkpoint, error) {
	if s.founding() {
		return &wire.Checkpoint{Point: s.Head.Point, Partials: make([][]byte, len(s.Head.Members))}, nil
	}
	name := s.Number.name(markSuffix)
	blob, err := openBlob(fs, name)
	if err != nil {
		return nil, err
	}
	defer blob.Close()
	blob.next() // the order number, which the checkpoint repeats
	data, err := io.ReadAll(blob)
	if err != nil {
		return nil, err
	}
	var cp wire.Checkpoint
	if cp.Decode(data) != nil || cp.Final != s.Head.Final || cp.View != s.Head.View {
		return nil, damaged(name, 0, "it is not the checkpoint of its segment")
	}
	return &cp, nil
}
