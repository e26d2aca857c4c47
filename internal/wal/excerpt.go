package wal

import (
	"math"

	"github.com/urgc/urgc/internal/wire"
)

// Excerpt is the segments from one checkpoint up to the next. It shares nothing that
// changes with its Log, so it can be read at any time and on any goroutine. It does not
// keep its files from being removed, and a failure to read them leaves the Log alone.
type Excerpt struct {
	// Last is its last event, or the highest order number if it ends with the log.
	Last wire.Order

	fs       FS
	segments []Segment
	next     *wire.Head // nil if it ends with the log
}

// Excerpt returns the part of the log that has the event after an order number. If
// there is none, it gives the last order number that is gone.
func (a *Archive) Excerpt(after wire.Order) (x *Excerpt, gone wire.Order) {
	s, last := a.segments.WithOrder(after)
	if s == nil {
		return nil, last
	}
	x = &Excerpt{Last: math.MaxUint64, fs: a.fs}
	for ; s != nil && s.bornAt <= a.backlog.saved; s = a.segments.Get(s.Number + 1) {
		if s.Checkpointed && len(x.segments) != 0 {
			head := s.Head
			x.Last, x.next = s.Order, &head
			break
		}
		x.segments = append(x.segments, *s)
	}
	return x, 0
}

// Read checks each segment and passes it to visit, until that returns false. Only the
// first comes with its checkpoint. The last of the log may hold more than is saved.
func (x *Excerpt) Read(visit func(*wire.Checkpoint, *Contents) bool) error {
	for i := range x.segments {
		s, next := &x.segments[i], x.next
		if i+1 < len(x.segments) {
			next = &x.segments[i+1].Head
		}
		v, err := readSegment(x.fs, s.Number, next)
		if err == nil && (v.Head.Final != s.Head.Final || v.Head.View != s.Head.View || v.Head.Group != s.Head.Group) {
			err = damaged(s.Number.name(logSuffix), int64(preambleSize), "another segment has taken its place")
		}
		var cp *wire.Checkpoint
		if err == nil && i == 0 {
			cp, err = readCheckpoint(x.fs, s)
		}
		if err != nil || !visit(cp, v) {
			return err
		}
	}
	return nil
}
