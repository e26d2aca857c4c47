// Package wal is a member's log on disk. docs/design/storage.md describes the format.
//
// A Log is a plain state machine that never waits for the disk. It hands out
// jobs, which its driver runs elsewhere and gives back.
package wal

import (
	"cmp"
	"errors"
	"fmt"
	iofs "io/fs"
	"slices"

	"github.com/urgc/urgc/internal/wire"
)

// Lane is a queue of jobs. One job of each lane may run at a time.
type Lane uint8

// The log has a lane to itself, so that a snapshot never delays a vote.
const (
	LaneWrite Lane = iota
	LaneChore
	LaneRead
	LaneNote
	Lanes
)

// Job is work for the disk.
type Job struct {
	lane  Lane
	after Position // it waits until this is saved
	run   func() error
	done  func() // on success
	free  func() // whether it ran or not
	fs    FS
	err   error
}

// Run does the work. It may be called beside any method of the Log but Close.
func (j *Job) Run() {
	// If the directory has gone from under the job, that is the cause to name.
	if j.err = j.run(); j.err != nil {
		j.err = cmp.Or(verify(j.fs), j.err)
	}
}

// Segment describes one file of the log, and those that go with it.
type Segment struct {
	Number Number
	Head   wire.Head
	Size   int64
	// Checkpointed says that the checkpoint at its start is known, and Order is that of
	// the last event before it.
	Checkpointed bool
	Order        wire.Order
	// StateSize is that of the application's snapshot at its start, if there is one.
	StateSize int64

	checkpointSize int64
	bornAt         Position
	pins           int  // jobs that need it to stay
	linked         bool // its head says Fresh on disk, and yet a copied segment leads up to it
	harm
}

// Log is an open data directory.
type Log struct {
	fs    FS
	opt   Options
	found Found
	err   error

	segments []*Segment // with consecutive numbers
	chain    int        // the first of those that lead up to the last with no break
	needed   wire.Index // the application has read up to here

	lastCheckpoint     int64 // the size of the latest checkpoint
	unsavedCheckpoints int64 // and of all that wait to be saved

	backlog
	carried int64   // what the last segment was begun with
	writer  *writer // belongs to the job of LaneWrite
	note    note

	queues   [Lanes][]*Job
	running  [Lanes]bool
	incoming *Incoming
	cache    cache

	trimmed  bool     // retention has dropped some of the chain
	awaited  *Segment // whose checkpoint Found.Start only stands in for
	start    *wire.Checkpoint
	harmed   []*Segment // that may be damaged, in order
	news     []error    // for TakeNews
	scrubber scrubber
	watch    watch
}

// Err is the failure that ended the log. Nothing is saved after it.
func (l *Log) Err() error { return l.err }

// Full reports whether it is time for the next segment. One is never shorter than
// what it costs to begin one, or a large message would be written many times over.
func (l *Log) Full() bool { return l.room() <= 0 }

// Filling reports whether two more writes like the last would fill the segment, so
// that it is time to look for a moment when the next has little to repeat.
func (l *Log) Filling() bool { return l.room() <= min(2*int64(l.lastLen), l.opt.SegmentSize/3) }

func (l *Log) room() int64 {
	return l.carried + max(l.opt.SegmentSize, l.carried, l.lastCheckpoint) - l.grown
}

// Last is the segment that is being written, or nil before the first.
func (l *Log) Last() *Segment {
	if len(l.segments) == 0 {
		return nil
	}
	return l.segments[len(l.segments)-1]
}

// Segment returns a segment, or nil if it is gone or yet to come.
func (l *Log) Segment(n Number) *Segment {
	if last := l.Last(); last == nil || n > last.Number || n < l.segments[0].Number {
		return nil
	}
	return l.segments[n-l.segments[0].Number]
}

// Roll begins a segment. Carry must add all that is not final yet, so that the
// segment needs no other.
func (l *Log) Roll(head wire.Head, carry func()) {
	s := &Segment{Number: 1, Head: head}
	s.Head.Cluster, s.Head.Frontier = l.opt.Cluster, slices.Clone(head.Frontier)
	if last := l.Last(); last != nil {
		s.Number = last.Number + 1
	}
	if head.Fresh {
		l.chain = len(l.segments)
		l.abandonIncoming()
		l.note.shown, l.note.written = wire.Stamp{}, wire.Stamp{}
		l.trimmed, l.awaited, l.start, l.harmed = false, nil, nil, nil
	}
	s.Checkpointed = s.founding()
	l.begin(s, l.saltOf(s.Number))
	l.segments = append(l.segments, s)
	carry()
	l.carried = l.grown
}

// founding reports whether nothing precedes the segment, not even the first view.
func (s *Segment) founding() bool {
	return s.Head.Fresh && s.Head.View != 0 && s.Head.Final.Index == 0 && s.Head.Admitted
}

// Wants reports whether Take has a job for a lane.
func (l *Log) Wants(lane Lane) bool {
	switch {
	case l.err != nil || l.running[lane]:
		return false
	case lane == LaneWrite:
		return len(l.parts) != 0
	case lane == LaneNote:
		return l.wantsNote()
	default:
		return len(l.queues[lane]) != 0 && l.queues[lane][0].after <= l.saved
	}
}

// Idle reports whether no job is running or could be taken.
func (l *Log) Idle() bool {
	for lane := range Lanes {
		if l.running[lane] || l.Wants(lane) {
			return false
		}
	}
	return true
}

// Take returns the next job of a lane, or nil. Call it only between two steps of
// the entity, since a batch is saved whole or not at all.
func (l *Log) Take(lane Lane) *Job {
	if !l.Wants(lane) {
		return nil
	}
	l.running[lane] = true
	if lane == LaneNote {
		return l.noteJob()
	}
	if lane != LaneWrite {
		job := l.queues[lane][0]
		l.queues[lane], job.fs = slices.Delete(l.queues[lane], 0, 1), l.fs
		return job
	}
	parts, done := l.take()
	return &Job{fs: l.fs, run: func() error { return l.write(parts) }, done: done}
}

// Finish takes back a job that has run. Step the entity afterwards.
func (l *Log) Finish(job *Job) {
	if l.running[job.lane] = false; job.free != nil {
		job.free()
	}
	switch {
	case l.err != nil:
	case job.err == nil:
		job.done()
	case job.lane == LaneRead && l.NoteDamage(job.err):
	case job.lane == LaneRead, errors.Is(job.err, ErrDamaged):
		l.err = job.err
	default:
		// After a failed sync nobody knows what the file holds, so there is no retry.
		l.err = unwritable(job.err)
	}
}

func unwritable(cause error) error {
	return fmt.Errorf("cannot write to the data directory: %w: make room or mend the disk, and start the member again", cause)
}

func (l *Log) queue(job *Job) { l.queues[job.lane] = append(l.queues[job.lane], job) }

func (l *Log) saltOf(n Number) salt { return salt(l.opt.Salt) + salt(n) }

func (l *Log) write(parts []part) error {
	for _, p := range parts {
		w := l.writer
		if p.head == nil {
			if len(parts) > 1 {
				w.expectEnd()
			}
			w.records(&p.batch)
			w.sync()
		} else {
			if w != nil {
				if w.close(); w.err != nil {
					return w.err
				}
			}
			w = create(l.fs, p.number.name(logSuffix), l.saltOf(p.number), p.format)
			l.writer = w
			w.inBlocks(false)
			w.batch(p.head)
			w.records(&p.batch)
			if w.publish() == nil {
				w.file, w.err = l.fs.Edit(w.name)
				w.inBlocks(true)
			}
		}
		if w.err != nil {
			return w.err
		}
	}
	return nil
}

// Close frees the log while no job runs. The function that it returns may block, and
// needs no lock. It saves the records that wait, and puts an empty batch behind them, so
// that damage to them cannot be taken for a torn write.
func (l *Log) Close() (finish func() error) {
	l.abandonIncoming()
	for _, job := range slices.Concat(l.queues[:]...) {
		if job.free != nil {
			job.free()
		}
	}
	l.Flush()
	var last *batch
	// A new segment can be done without, unlike the news that what was delivered is final.
	if len(l.parts) != 0 && l.parts[0].head == nil {
		last = &l.parts[0].batch
	}
	dropped := slices.ContainsFunc(l.parts, func(p part) bool { return p.head != nil })
	l.queues, l.parts, l.cache = [Lanes][]*Job{}, nil, cache{}
	w, n, failed := l.writer, l.note, l.err != nil
	l.writer, l.note.file = nil, nil
	return func() error {
		if w == nil {
			return nil
		}
		defer func() { n.close(l.fs, failed || dropped || w.err != nil) }()
		if failed {
			w.close()
			return nil // it has been reported
		}
		if last != nil {
			w.records(last)
			w.sync()
		}
		w.batch(newBatch(nil))
		w.sync()
		w.close()
		// A sync is worth nothing if the file has lost its name.
		if _, _, err := firstBatch(l.fs, w.name); errors.Is(err, iofs.ErrNotExist) {
			return Displaced(w.name, "deleted or moved")
		}
		return w.err
	}
}
