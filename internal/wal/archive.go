package wal

import "github.com/urgc/urgc/internal/wire"

// Archive reads the saved log for others. It changes nothing.
type Archive struct {
	fs       FS
	segments *Segments
	jobs     *lanes
	backlog  *Backlog
	health   *Health
}

// Peek is Scan for a reader that can do without. It waits for no other, and calls done
// even if the segment, which is not the last, could not be read.
func (a *Archive) Peek(s *Segment, read func(*wire.Checkpoint, *Contents), done func()) {
	next := a.segments.Get(s.Number + 1)
	a.jobs.queue(&Job{lane: LaneRead, after: next.bornAt, done: done, run: func() error {
		if cp, err := readCheckpoint(a.fs, s); err == nil {
			if v, err := readSegment(a.fs, s.Number, &next.Head); err == nil {
				read(cp, v)
			}
		}
		return nil
	}})
}

// Browse runs read as a job that cannot fail, and then calls done.
func (a *Archive) Browse(read, done func()) {
	a.jobs.queue(&Job{lane: LaneRead, done: done, run: func() error { read(); return nil }})
}
