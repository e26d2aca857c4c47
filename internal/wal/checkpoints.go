package wal

import (
	"bytes"
	"io"

	"github.com/urgc/urgc/internal/wire"
)

const (
	// snapshotEvery is the most log between two snapshots of a small state.
	snapshotEvery = 64 << 20
	// maxIncoming bounds the part of a joiner's snapshot that waits for the disk.
	maxIncoming = 4 << 20
)

// Checkpoints saves the checkpoints and snapshots that go with the segments.
type Checkpoints struct {
	*directory
	segments  *Segments
	jobs      *lanes
	health    *Health
	retention *Retention

	latest   int64 // the size of the latest checkpoint
	unsaved  int64 // and of all that wait to be saved
	incoming *Incoming
}

// Save saves the checkpoint at the start of a segment.
func (c *Checkpoints) Save(s *Segment, order wire.Order, checkpoint ...[]byte) {
	var size int64
	c.latest = wire.Parts(checkpoint).Size()
	c.unsaved += c.latest
	c.jobs.queue(&Job{lane: LaneChore, after: s.bornAt, run: func() (err error) {
		size, err = c.writeCheckpoint(s.Number, order, checkpoint...)
		return err
	}, done: func() {
		s.Checkpointed, s.Order, s.checkpointSize, s.checkpointErr = true, order, size, nil
		s.tried, s.hopeless = s.tried && s.logErr != nil, s.lost()
		s.noted = s.noted && s.logErr != nil
		c.unsaved -= wire.Parts(checkpoint).Size()
		c.retention.trim()
	}})
}

// Lag reports whether so many checkpoints wait for the disk that the reader
// must stand still, and make no more.
func (c *Checkpoints) Lag() bool {
	return c.unsaved > c.latest+2*c.opt.SegmentSize
}

// WantsState reports whether enough of the log lies between the last snapshot and
// a segment. It is never less than that snapshot, which so at most doubles the writes.
func (c *Checkpoints) WantsState(at *Segment) bool {
	var since, count int64
	due := min(c.opt.Retain/4, snapshotEvery)
	for _, s := range c.segments.chain() {
		if s.StateSize != 0 {
			since, count, due = 0, 0, max(due, s.StateSize)
		}
		if s.Number < at.Number {
			since, count = since+s.Size+s.checkpointSize, count+1
		}
	}
	return since >= due || count >= maxSegments/4 || c.health.StateDamaged()
}

// SaveState saves the application's snapshot at the start of a segment, and then
// calls free.
func (c *Checkpoints) SaveState(s *Segment, snapshot io.Reader, free func()) {
	var size int64
	c.jobs.queue(&Job{lane: LaneChore, after: s.bornAt, free: free, run: func() error {
		w := create(c.fs, s.Number.name(stateSuffix), c.saltOf(s.Number), format1)
		if _, err := io.CopyBuffer(w, snapshot, make([]byte, min(blobBatch, c.opt.SegmentSize))); w.err == nil {
			w.err = err
		}
		size = w.offset + batchHeader
		return w.publish()
	}, done: func() { c.stateSaved(s, size) }})
}

// stateSaved notes a snapshot, which makes those before it needless.
func (c *Checkpoints) stateSaved(at *Segment, size int64) {
	for _, s := range c.segments.all {
		if s.Number < at.Number && (s.StateSize != 0 || s.stateErr != nil) {
			s.StateSize, s.stateErr = 0, nil
			c.retention.remove(s.Number.name(stateSuffix))
		}
	}
	at.StateSize, at.stateErr, at.noted = size, nil, at.noted && at.unread() != nil
	c.retention.trim()
}

// Incoming saves a joiner's snapshot as it arrives, for the last segment.
type Incoming struct {
	jobs    *lanes
	saved   func(*Segment, int64)
	segment *Segment
	writer  *writer // belongs to the jobs of LaneChore
	waiting int
	whole   bool
}

// Receive begins to save a snapshot from another member.
func (c *Checkpoints) Receive() *Incoming {
	in := &Incoming{jobs: c.jobs, saved: c.stateSaved, segment: c.segments.Last()}
	c.incoming = in
	in.chore(func() error {
		in.writer = create(c.fs, in.segment.Number.name(stateSuffix), c.saltOf(in.segment.Number), format1)
		return in.writer.err
	}, func() {})
	return in
}

func (in *Incoming) chore(run func() error, done func()) {
	in.jobs.queue(&Job{lane: LaneChore, after: in.segment.bornAt, run: run, done: done})
}

// Write takes the next part.
func (in *Incoming) Write(p []byte) (int, error) {
	p = bytes.Clone(p)
	in.waiting += len(p)
	in.chore(func() error {
		_, err := in.writer.Write(p)
		return err
	}, func() { in.waiting -= len(p) })
	return len(p), nil
}

// Busy reports whether the next part should wait.
func (in *Incoming) Busy() bool { return in.waiting > maxIncoming }

// Commit says that the snapshot is whole.
func (in *Incoming) Commit() {
	in.whole = true
	in.jobs.queue(&Job{
		lane: LaneChore, free: in.close, run: func() error { return in.writer.publish() },
		done: func() { in.saved(in.segment, in.writer.offset) },
	})
}

func (in *Incoming) close() {
	if in.writer != nil {
		in.writer.close()
	}
}

func (c *Checkpoints) abandonIncoming() {
	if in := c.incoming; in != nil && !in.whole {
		c.incoming = nil
		c.jobs.queue(&Job{lane: LaneChore, free: in.close, done: func() {}, run: func() error {
			in.close()
			return c.fs.Remove(in.writer.name + tempSuffix)
		}})
	}
}
