// Package wal is a member's log on disk. docs/design/storage.md describes the format.
//
// A Log is a plain state machine that never waits for the disk. It hands out
// jobs, which its driver runs elsewhere and gives back.
package wal

import (
	"errors"
	"slices"

	"github.com/urgc/urgc/internal/wire"
)

// Log is an open data directory. It hands out the jobs of its parts, and begins segments.
// Each part owns its state, and knows only parts that are listed before it.
type Log struct {
	*directory
	found    Found
	jobs     *lanes
	appender *appender

	Segments    *Segments
	Backlog     *Backlog
	Health      *Health
	Cache       *Cache
	Retention   *Retention
	Checkpoints *Checkpoints
	Archive     *Archive
	Scrubber    *Scrubber
	Mender      *Mender
}

func newLog(fs FS, opt Options) *Log {
	dir, segments, jobs := &directory{fs, opt}, &Segments{}, &lanes{}
	l := &Log{directory: dir, found: Found{Self: opt.Self, After: opt.After}, jobs: jobs, appender: &appender{directory: dir}, Segments: segments}
	l.Backlog = &Backlog{pages: newPagePool(opt.SegmentSize)}
	l.Health = &Health{stateful: opt.Stateful, segments: segments}
	l.Cache = &Cache{fs: fs, segments: segments, jobs: jobs}
	l.Retention = &Retention{directory: dir, segments: segments, jobs: jobs, health: l.Health, cache: l.Cache}
	l.Checkpoints = &Checkpoints{directory: dir, segments: segments, jobs: jobs, health: l.Health, retention: l.Retention}
	l.Archive = &Archive{fs: fs, segments: segments, jobs: jobs, backlog: l.Backlog, health: l.Health}
	l.Scrubber = &Scrubber{directory: dir, segments: segments, jobs: jobs, backlog: l.Backlog, health: l.Health}
	l.Mender = &Mender{directory: dir, segments: segments, jobs: jobs, health: l.Health, retention: l.Retention}
	return l
}

// Found is what Open found.
func (l *Log) Found() *Found { return &l.found }

// Err is the failure that ended the log. Nothing is saved after it.
func (l *Log) Err() error { return l.jobs.err }

// Full reports whether it is time for the next segment. One is never shorter than
// what it costs to begin one, or a large message would be written many times over.
func (l *Log) Full() bool { return l.room() <= 0 }

// Filling reports whether two more large writes would fill the segment, so
// that it is time to look for a moment when the next has little to repeat.
func (l *Log) Filling() bool { return l.room() <= min(2*int64(l.Backlog.peak), l.opt.SegmentSize/3) }

func (l *Log) room() int64 {
	return l.Backlog.carried + max(l.opt.SegmentSize, l.Backlog.carried, l.Checkpoints.latest) - l.Backlog.grown
}

// Roll begins a segment. Carry must add all that is not final yet, so that the
// segment needs no other.
func (l *Log) Roll(head wire.Head, carry func()) {
	s := &Segment{Number: 1, Head: head}
	s.Head.Cluster, s.Head.Frontier = l.opt.Cluster, slices.Clone(head.Frontier)
	if last := l.Segments.Last(); last != nil {
		s.Number = last.Number + 1
	}
	if head.Fresh {
		l.Segments.first = len(l.Segments.all)
		l.Checkpoints.abandonIncoming()
		l.Health.reset()
		l.Retention.trimmed = false
	}
	s.Checkpointed = s.founding()
	l.Backlog.begin(s, l.saltOf(s.Number))
	l.Segments.all = append(l.Segments.all, s)
	carry()
	l.Backlog.carried = l.Backlog.grown
}

// Wants reports whether Take has a job for a lane.
func (l *Log) Wants(lane Lane) bool {
	switch {
	case l.jobs.err != nil || l.jobs.running[lane]:
		return false
	case lane == LaneWrite:
		return len(l.Backlog.parts) != 0
	default:
		return l.jobs.ready(lane, l.Backlog.saved)
	}
}

// Idle reports whether no job is running or could be taken.
func (l *Log) Idle() bool {
	for lane := range Lanes {
		if l.jobs.running[lane] || l.Wants(lane) {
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
	l.jobs.running[lane] = true
	if lane != LaneWrite {
		job := l.jobs.pop(lane)
		job.fs = l.fs
		return job
	}
	parts, done := l.Backlog.take()
	return &Job{fs: l.fs, run: func() error { return l.appender.write(parts) }, done: done}
}

// Finish takes back a job that has run. Step the entity afterwards.
func (l *Log) Finish(job *Job) {
	if l.jobs.running[job.lane] = false; job.free != nil {
		job.free()
	}
	switch {
	case l.jobs.err != nil:
	case job.err == nil:
		job.done()
	case job.lane == LaneRead && l.Health.noteDamage(job.err):
	case job.lane == LaneRead, errors.Is(job.err, ErrDamaged):
		l.jobs.err = job.err
	default:
		// After a failed sync nobody knows what the file holds, so there is no retry.
		l.jobs.err = unwritable(job.err)
	}
}

// Close frees the log while no job runs. The function that it returns may block, and
// needs no lock. It saves the records that wait.
func (l *Log) Close() (finish func() error) {
	l.Checkpoints.abandonIncoming()
	l.jobs.drop()
	l.Cache.items = nil
	last, a, failed := l.Backlog.end(), *l.appender, l.Err() != nil
	l.appender.writer = nil
	return func() error {
		switch {
		case a.writer == nil:
			return nil
		case failed:
			a.writer.close() // the failure has been reported
			return nil
		default:
			return a.close(last)
		}
	}
}
