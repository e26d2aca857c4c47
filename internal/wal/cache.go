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
	// maxCached bounds the segments that are in memory, or on their way there.
	maxCached = 4
	// cacheLife is how long one stays after its last use.
	cacheLife = 2 * time.Second
)

// cache holds old segments for those who catch up. A question that it cannot
// answer yet gets nil, and starts the read that will answer it.
type cache struct {
	items    []*cached
	scanning *Segment // by the job of Scan
}

type cached struct {
	segment  *Segment
	contents *Contents // nil while it is read
	usedAt   wire.Time
}

func (s *cache) reading(segment *Segment) bool {
	return s.scanning == segment || segment.pins != 0 ||
		slices.ContainsFunc(s.items, func(it *cached) bool { return it.segment == segment && it.contents == nil })
}

// First is the oldest segment from which the log runs on with no break.
func (l *Log) First() *Segment { return l.segments[l.chain] }

// Usage gives the size of all files, and the first event that can be read from
// them, or zero if there is no checkpoint to read from.
func (l *Log) Usage() (size int64, oldest wire.Order) {
	for _, s := range l.segments {
		size += s.Size + s.checkpointSize + s.StateSize
	}
	return size, l.FirstEvent()
}

// FirstEvent is the second result of Usage.
func (l *Log) FirstEvent() wire.Order {
	for _, s := range l.segments[l.chain:] {
		if s.Checkpointed {
			return s.Order + 1
		}
	}
	return 0
}

func (l *Log) closed() []*Segment { return l.segments[l.chain:max(l.chain, len(l.segments)-1)] }

// WithEntry returns the contents of the segment that holds a final entry, and whether the segments
// before the last hold it at all.
func (l *Log) WithEntry(now wire.Time, index wire.Index) (*Contents, bool) {
	closed := l.closed()
	i := sort.Search(len(closed), func(i int) bool { return closed[i].Head.Final.Index >= index })
	if i == 0 || index > l.Last().Head.Final.Index {
		return nil, false
	}
	return l.lend(now, closed[i-1]), !closed[i-1].lost()
}

// WithChunk is WithEntry for an ordered chunk.
func (l *Log) WithChunk(now wire.Time, source wire.MemberID, seq wire.Seq) (*Contents, bool) {
	for _, s := range slices.Backward(l.closed()) {
		if r := s.Head.Rank(source); r != wire.NoRank && s.Head.Frontier[r] < seq {
			return l.lend(now, s), !s.lost()
		}
	}
	return nil, false
}

// lend also reads ahead, since whoever catches up wants the next segment next.
func (l *Log) lend(now wire.Time, s *Segment) *Contents {
	v := l.load(now, s)
	if v != nil && s.Number+1 < l.Last().Number {
		l.load(now-1, l.Segment(s.Number+1))
	}
	return v
}

func (l *Log) load(now wire.Time, s *Segment) *Contents {
	items, stalest := l.cache.items, -1
	for i, it := range items {
		if it.segment == s {
			it.usedAt = max(it.usedAt, now)
			return it.contents
		}
		if it.contents != nil && (stalest < 0 || it.usedAt < items[stalest].usedAt) {
			stalest = i
		}
	}
	if s.logErr != nil {
		return nil
	}
	if len(items) == maxCached {
		if stalest < 0 {
			return nil
		}
		items = slices.Delete(items, stalest, stalest+1)
	}
	it, next := &cached{segment: s, usedAt: now}, l.Segment(s.Number+1)
	items = append(items, it)
	l.cache.items = items
	var v *Contents
	head := next.Head
	l.queue(&Job{lane: LaneRead, after: next.bornAt, done: func() { it.contents = v }, run: func() (err error) {
		if v, err = readSegment(l.fs, s.Number, &head); err != nil {
			v = nil // or its place would wait for ever, also once it is mended
		}
		return err
	}, free: func() {
		if v == nil {
			l.cache.items = slices.DeleteFunc(l.cache.items, func(other *cached) bool { return other == it })
		}
	}})
	return nil
}

// WithOrder returns the segment to read for the event after an order number. If
// there is none, it gives the last order number that is gone.
func (l *Log) WithOrder(after wire.Order) (found *Segment, gone wire.Order) {
	gone = math.MaxUint64
	for _, s := range l.segments[l.chain:] {
		if s.Checkpointed && s.Order <= after {
			if found = s; s.hopeless {
				found = nil
			}
		} else if s.Checkpointed {
			return found, s.Order
		}
	}
	return found, gone
}

// Scan reads a segment that has a checkpoint and passes it to read, as part of a job, and then
// calls done. It does nothing while it is busy, the next segment has no checkpoint, or
// this one waits to be mended.
func (l *Log) Scan(s *Segment, read func(*wire.Checkpoint, *Contents), done func()) {
	next := l.Segment(s.Number + 1)
	if l.cache.scanning != nil || !next.Checkpointed || s.unread() != nil {
		return
	}
	l.cache.scanning = s
	segment, head := *s, next.Head // a mend may change them meanwhile
	l.queue(&Job{lane: LaneRead, after: next.bornAt, done: done, free: func() { l.cache.scanning = nil }, run: func() error {
		cp, err := readCheckpoint(l.fs, &segment)
		if err != nil {
			return err
		}
		v, err := readSegment(l.fs, s.Number, &head)
		if err == nil {
			read(cp, v)
		}
		return err
	}})
}

// Tidy frees the contents that nobody has used lately, and says when to call it again.
func (l *Log) Tidy(now wire.Time) wire.Time {
	l.cache.items = slices.DeleteFunc(l.cache.items, func(it *cached) bool { return it.contents != nil && now-it.usedAt > cacheLife })
	if len(l.cache.items) == 0 {
		return wire.Never
	}
	return now + cacheLife
}

// readCheckpoint returns the checkpoint at the start of a segment that has a checkpoint.
func readCheckpoint(fs FS, s *Segment) (*wire.Checkpoint, error) {
	if s.founding() {
		return &wire.Checkpoint{Point: s.Head.Point, Partials: make([][]byte, len(s.Head.Members))}, nil
	}
	cp, err := loadCheckpoint(fs, s.Number)
	if err == nil && (cp.Final != s.Head.Final || cp.View != s.Head.View) {
		return nil, damaged(s.Number.name(checkpointSuffix), 0, "it is not the checkpoint of its segment")
	}
	return cp, err
}

func loadCheckpoint(fs FS, n Number) (*wire.Checkpoint, error) {
	name := n.name(checkpointSuffix)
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
	if cp.Decode(data) != nil {
		return nil, damaged(name, 0, "it is not a checkpoint")
	}
	return &cp, nil
}
