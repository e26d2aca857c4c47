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
	final    wire.Stamp
	segments []Segment
	next     *wire.Head // nil if it ends with the log
}

// Excerpt returns the part of the log that has the event after an order number. If
// there is none, it gives the last order number that is gone.
func (l *Log) Excerpt(after wire.Order) (x *Excerpt, gone wire.Order) {
	s, last := l.WithOrder(after)
	if s == nil {
		return nil, last
	}
	x = &Excerpt{Last: math.MaxUint64, fs: l.fs, final: l.note.shown}
	for ; s != nil && s.bornAt <= l.saved; s = l.Segment(s.Number + 1) {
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
		v, err := readLive(x.fs, s.Number, next, x.final)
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

// Recheck checks the segments of an excerpt that seemed damaged, so that they get mended
// without waiting for the scrubber. The reader's word is not enough: its excerpt may be stale.
func (l *Log) Recheck(x *Excerpt) {
	for i := range x.segments {
		if s := l.Segment(x.segments[i].Number); s != nil && s.unread() == nil && s.pins == 0 {
			s.pins++
			job := &Job{lane: LaneRead, after: s.bornAt, done: func() {}, free: func() { s.pins-- }}
			job.run = l.segmentCheck(s, job)
			l.queue(job)
		}
	}
}

// Browse runs read as a job that cannot fail, and then calls done.
func (l *Log) Browse(read, done func()) {
	l.queue(&Job{lane: LaneRead, done: done, run: func() error { read(); return nil }})
}
