package wal

import (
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

// Cache holds old segments for those who catch up. A question that it cannot
// answer yet gets nil, and starts the read that will answer it.
type Cache struct {
	fs       FS
	segments *Segments
	jobs     *lanes

	items    []*cached
	scanning *Segment // by the job of Scan
}

type cached struct {
	segment  *Segment
	contents *Contents // nil while it is read
	usedAt   wire.Time
}

func (c *Cache) reading(segment *Segment) bool {
	return c.scanning == segment || segment.pins != 0 ||
		slices.ContainsFunc(c.items, func(it *cached) bool { return it.segment == segment && it.contents == nil })
}

// WithEntry returns the contents of the segment that holds a final entry, and whether the segments
// before the last hold it at all.
func (c *Cache) WithEntry(now wire.Time, index wire.Index) (*Contents, bool) {
	closed := c.segments.closed()
	i := sort.Search(len(closed), func(i int) bool { return closed[i].Head.Final.Index >= index })
	if i == 0 || index > c.segments.Last().Head.Final.Index {
		return nil, false
	}
	return c.lend(now, closed[i-1]), !closed[i-1].lost()
}

// WithChunk is WithEntry for an ordered chunk.
func (c *Cache) WithChunk(now wire.Time, source wire.MemberID, seq wire.Seq) (*Contents, bool) {
	for _, s := range slices.Backward(c.segments.closed()) {
		if r := s.Head.Rank(source); r != wire.NoRank && s.Head.Frontier[r] < seq {
			return c.lend(now, s), !s.lost()
		}
	}
	return nil, false
}

// lend also reads ahead, since whoever catches up wants the next segment next.
func (c *Cache) lend(now wire.Time, s *Segment) *Contents {
	v := c.load(now, s)
	if v != nil && s.Number+1 < c.segments.Last().Number {
		c.load(now-1, c.segments.Get(s.Number+1))
	}
	return v
}

func (c *Cache) load(now wire.Time, s *Segment) *Contents {
	items, stalest := c.items, -1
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
	it, next := &cached{segment: s, usedAt: now}, c.segments.Get(s.Number+1)
	items = append(items, it)
	c.items = items
	var v *Contents
	head := next.Head
	c.jobs.queue(&Job{lane: LaneRead, after: next.bornAt, done: func() { it.contents = v }, run: func() (err error) {
		if v, err = readSegment(c.fs, s.Number, &head); err != nil {
			v = nil // or its place would wait for ever, also once it is mended
		}
		return err
	}, free: func() {
		if v == nil {
			c.items = slices.DeleteFunc(c.items, func(other *cached) bool { return other == it })
		}
	}})
	return nil
}

// Scan reads a segment that has a checkpoint and passes it to read, as part of a job, and then
// calls done. It does nothing while it is busy, the next segment has no checkpoint, or
// this one waits to be mended.
func (c *Cache) Scan(s *Segment, read func(*wire.Checkpoint, *Contents), done func()) {
	next := c.segments.Get(s.Number + 1)
	if c.scanning != nil || !next.Checkpointed || s.unread() != nil {
		return
	}
	c.scanning = s
	segment, head := *s, next.Head // a mend may change them meanwhile
	c.jobs.queue(&Job{lane: LaneRead, after: next.bornAt, done: done, free: func() { c.scanning = nil }, run: func() error {
		cp, err := readCheckpoint(c.fs, &segment)
		if err != nil {
			return err
		}
		v, err := readSegment(c.fs, s.Number, &head)
		if err == nil {
			read(cp, v)
		}
		return err
	}})
}

// Tidy frees the contents that nobody has used lately, and says when to call it again.
func (c *Cache) Tidy(now wire.Time) wire.Time {
	c.items = slices.DeleteFunc(c.items, func(it *cached) bool { return it.contents != nil && now-it.usedAt > cacheLife })
	if len(c.items) == 0 {
		return wire.Never
	}
	return now + cacheLife
}
