package wal

import (
	"errors"
	"fmt"
	iofs "io/fs"
	"time"

	"github.com/urgc/urgc/internal/wire"
)

const (
	// verifyEvery is how often the directory is checked to be still there.
	verifyEvery = time.Second

	// The scrubber reads scrubRate bytes a second on average, and at most ten segments.
	// It rests before its first pass, and longer between two.
	scrubRate     = 1 << 20
	scrubPause    = 100 * time.Millisecond
	scrubFirstAt  = 10 * time.Second
	scrubInterval = time.Minute
)

// Verifier is an FS that can tell whether somebody else has tampered with it.
type Verifier interface {
	// Verify fails if a file is no longer the one that its name stood for.
	Verify() error
}

// Displaced is the error of Verify, for a file or the directory.
func Displaced(name, how string) error {
	return fmt.Errorf("%w: %s was %s while the member ran: if it was only moved, move it back, and start the member again; "+
		"if not, keep what is left, and start the member with an empty directory, never with an older copy: it copies the log from the others",
		ErrDamaged, name, how)
}

func verify(fs FS) error {
	if v, ok := fs.(Verifier); ok {
		return v.Verify()
	}
	return nil
}

// watch times the calls of Verify.
type watch struct {
	dueAt wire.Time
	busy  bool
}

// Scrubber goes over the whole log again and again, to find damage before it matters.
type Scrubber struct {
	*directory
	segments *Segments
	jobs     *lanes
	backlog  *Backlog
	health   *Health

	watch   watch
	dueAt   wire.Time // zero before the first call
	busy    bool
	begun   bool   // a pass
	next    Number // the segment to check
	stateAt int64  // how far its snapshot is checked, once the rest is
}

// Care starts the checks that are due, and says when to call it again.
func (c *Scrubber) Care(now wire.Time) wire.Time {
	if w := &c.watch; now >= w.dueAt {
		if w.dueAt = now + verifyEvery; !w.busy {
			w.busy = true
			c.jobs.queue(&Job{lane: LaneRead, run: func() error { return verify(c.fs) }, done: func() { w.busy = false }})
		}
	}
	// That wakes us often enough for the scrubber too, unless it is in a pass.
	if c.dueAt == 0 {
		c.dueAt = now + scrubFirstAt
	}
	if now >= c.dueAt && !c.busy && c.segments.Last() != nil {
		c.scrub(now)
	}
	if c.busy {
		return c.watch.dueAt
	}
	return min(c.watch.dueAt, c.dueAt)
}

func (c *Scrubber) scrub(now wire.Time) {
	if first := c.segments.First().Number; !c.begun || c.next < first {
		c.begun, c.next, c.stateAt = true, first, 0
	}
	if c.health.suspect != nil && c.health.suspect != c.segments.Last() {
		c.next, c.stateAt, c.health.suspect = max(c.health.suspect.Number, c.segments.First().Number), 0, nil
	}
	s := c.segments.Get(c.next)
	if s == nil {
		c.begun, c.dueAt = false, now+scrubInterval
		return
	}
	job, size := &Job{lane: LaneRead, after: s.bornAt, done: func() {}}, s.Size+s.checkpointSize
	var stateAt int64
	if c.stateAt == 0 {
		job.run = c.segmentCheck(s, job)
		if c.opt.Stateful && s.StateSize != 0 {
			stateAt = int64(preambleSize)
		}
	} else {
		from := c.stateAt
		size, job.run = min(s.StateSize, maxSegment), func() (err error) {
			stateAt, err = checkBlobPart(c.fs, s.Number.name(stateSuffix), from)
			return err
		}
	}
	s.pins++
	c.busy, c.dueAt = true, now+max(scrubPause, time.Duration(size)*(time.Second/scrubRate))
	job.free = func() {
		s.pins--
		if c.busy, c.stateAt = false, stateAt; job.err != nil {
			c.stateAt = 0 // its other files are still to be checked
		} else if stateAt == 0 {
			c.next++
		}
	}
	c.jobs.queue(job)
}

// segmentCheck returns the work of checking a segment's log and checkpoint, but for what
// is known to be damaged.
func (c *Scrubber) segmentCheck(s *Segment, job *Job) func() error {
	segment := *s
	var head *wire.Head
	if next := c.segments.Get(s.Number + 1); next != nil {
		head, job.after = new(wire.Head), next.bornAt
		*head = next.Head
	} else if c.backlog.Position() != c.backlog.saved {
		segment.Size = 0 // how much of it is written is not known
	}
	return func() error {
		if !segment.WantsCheckpoint() && !segment.headless {
			_, err := readCheckpoint(c.fs, &segment)
			if forget(c.fs, segment.Number.name(checkpointSuffix)); err != nil {
				return err
			}
		}
		if segment.logErr != nil {
			return nil // that is known already
		}
		name := segment.Number.name(logSuffix)
		defer forget(c.fs, name)
		if head != nil && skim(c.fs, segment.Number, head) {
			return nil
		}
		v, err := readSegment(c.fs, segment.Number, head)
		if err == nil && head == nil && int64(v.size) < segment.Size {
			return damaged(name, int64(v.size), "a batch fails its checksum")
		}
		return err
	}
}

// checkBlobPart checks a segment's worth of a snapshot, and returns where to go on, or zero.
func checkBlobPart(fs FS, name string, from int64) (next int64, err error) {
	blob, err := openBlob(fs, name)
	if errors.Is(err, iofs.ErrNotExist) {
		return 0, nil // a newer one has taken its place, or else Verify says so
	} else if err != nil {
		return 0, err
	}
	defer forget(fs, name)
	defer blob.Close()
	for blob.offset = from; blob.err == nil && blob.offset < from+maxSegment; {
		blob.next()
	}
	if blob.err != nil {
		return 0, blob.Err()
	}
	return blob.offset, nil
}

// forget drops a file from the page cache, where there is a way, so that the next check
// reads the disk, and this one pushes out nothing.
func forget(fs FS, name string) {
	if file, _, err := fs.Open(name); err == nil {
		if f, ok := file.(interface{ forget() }); ok {
			f.forget()
		}
		_ = file.Close() // it was only read
	}
}

// Recheck checks the segments of an excerpt that seemed damaged, so that they get mended
// without waiting for the scrubber. The reader's word is not enough: its excerpt may be stale.
func (c *Scrubber) Recheck(x *Excerpt) {
	for i := range x.segments {
		if s := c.segments.Get(x.segments[i].Number); s != nil && s.unread() == nil && s.pins == 0 {
			s.pins++
			job := &Job{lane: LaneRead, after: s.bornAt, done: func() {}, free: func() { s.pins-- }}
			job.run = c.segmentCheck(s, job)
			c.jobs.queue(job)
		}
	}
}
