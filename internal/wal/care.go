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

// scrubber goes over the whole log again and again, to find damage before it matters.
type scrubber struct {
	dueAt   wire.Time // zero before the first call
	busy    bool
	begun   bool     // a pass
	next    Number   // the segment to check
	stateAt int64    // how far its snapshot is checked, once the rest is
	suspect *Segment // the last one, which must end before it can be judged
}

// Care starts the checks that are due, and says when to call it again.
func (l *Log) Care(now wire.Time) wire.Time {
	if w := &l.watch; now >= w.dueAt {
		if w.dueAt = now + verifyEvery; !w.busy {
			w.busy = true
			l.queue(&Job{lane: LaneRead, run: func() error { return verify(l.fs) }, done: func() { w.busy = false }})
		}
	}
	// That wakes us often enough for the scrubber too, unless it is in a pass.
	c := &l.scrubber
	if c.dueAt == 0 {
		c.dueAt = now + scrubFirstAt
	}
	if now >= c.dueAt && !c.busy && l.Last() != nil {
		l.scrub(now)
	}
	if c.busy {
		return l.watch.dueAt
	}
	return min(l.watch.dueAt, c.dueAt)
}

// LastSuspect reports whether the last segment seems damaged, and so should end.
func (l *Log) LastSuspect() bool { return l.scrubber.suspect != nil && l.scrubber.suspect == l.Last() }

func (l *Log) scrub(now wire.Time) {
	c := &l.scrubber
	if first := l.First().Number; !c.begun || c.next < first {
		c.begun, c.next, c.stateAt = true, first, 0
	}
	if c.suspect != nil && c.suspect != l.Last() {
		c.next, c.stateAt, c.suspect = max(c.suspect.Number, l.First().Number), 0, nil
	}
	s := l.Segment(c.next)
	if s == nil {
		c.begun, c.dueAt = false, now+scrubInterval
		return
	}
	job, size := &Job{lane: LaneRead, after: s.bornAt, done: func() {}}, s.Size+s.checkpointSize
	var stateAt int64
	if c.stateAt == 0 {
		job.run = l.segmentCheck(s, job)
		if l.opt.Stateful && s.StateSize != 0 {
			stateAt = int64(preambleSize)
		}
	} else {
		from := c.stateAt
		size, job.run = min(s.StateSize, maxSegment), func() (err error) {
			stateAt, err = checkBlobPart(l.fs, s.Number.name(stateSuffix), from)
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
	l.queue(job)
}

// segmentCheck returns the work of checking a segment's log and checkpoint, but for what
// is known to be damaged.
func (l *Log) segmentCheck(s *Segment, job *Job) func() error {
	segment := *s
	var head *wire.Head
	if next := l.Segment(s.Number + 1); next != nil {
		head, job.after = new(wire.Head), next.bornAt
		*head = next.Head
	} else if l.Position() != l.saved {
		segment.Size = 0 // how much of it is written is not known
	}
	return func() error {
		if !segment.WantsCheckpoint() && !segment.headless {
			_, err := readCheckpoint(l.fs, &segment)
			if forget(l.fs, segment.Number.name(checkpointSuffix)); err != nil {
				return err
			}
		}
		if segment.logErr != nil {
			return nil //nolint:nilerr // that is known already
		}
		name := segment.Number.name(logSuffix)
		v, err := readSegment(l.fs, segment.Number, head)
		if forget(l.fs, name); err == nil && head == nil && int64(v.size) < segment.Size {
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
