package wal

import "github.com/urgc/urgc/internal/wire"

// Before returns the latest segment that has a checkpoint and begins before an entry, or nil.
func (l *Log) Before(index wire.Index) (found *Segment) {
	for _, s := range l.segments[l.chain:] {
		if s.Checkpointed && s.Head.Final.Index < index {
			found = s
		}
	}
	return found
}

// Peek is Scan for a reader that can do without. It waits for no other, and calls done
// even if the segment, which is not the last, could not be read.
func (l *Log) Peek(s *Segment, read func(*wire.Checkpoint, *Contents), done func()) {
	next := l.Segment(s.Number + 1)
	l.queue(&Job{lane: LaneRead, after: next.bornAt, done: done, run: func() error {
		if cp, err := readCheckpoint(l.fs, s); err == nil {
			if v, err := readSegment(l.fs, s.Number, &next.Head); err == nil {
				read(cp, v)
			}
		}
		return nil
	}})
}
