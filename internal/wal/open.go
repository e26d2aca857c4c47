package wal

import (
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	iofs "io/fs"
	"slices"
	"strings"

	"github.com/urgc/urgc/internal/wire"
)

const (
	// DefaultRetain is how much of the log is kept.
	DefaultRetain = 1 << 30
	maxSegment    = 16 << 20
)

// Options say who opens a directory, and what it needs of it.
type Options struct {
	Cluster  string
	Self     wire.Member // its ID is random, and used only for a new incarnation
	Founders wire.Digest // zero if none were named
	Stateful bool        // the application takes and restores snapshots
	Salt     uint32      // random

	Retain      int64
	History     int   // the size of the ring, which holds the last segment; may be zero
	SegmentSize int64 // by default what suits both, up to 16 MiB

	// After is the last event that the application already has.
	After wire.Order
	// Expelled says that the directory's incarnation is known to be out of the view.
	Expelled bool
	// Stranded says that nobody has what follows the directory's log.
	Stranded bool
}

// Found is what a directory held, and so who the member is and where it stands.
type Found struct {
	Self wire.Member
	// Last is the last segment, or nil if there is none.
	Last *Contents
	// Start is the checkpoint from which the application is brought up to date,
	// and Segment the one that it begins. It is nil if the log cannot do that.
	Start   *wire.Checkpoint
	Segment Number
	// State is the snapshot to restore first, if any. Whoever reads it closes it.
	State *Blob
	After wire.Order
	Torn  int // bytes that were dropped
}

// Open checks a directory, drops a torn write from its end, and finds the place to
// go on from. It reads the last segment, and of the others only the first bytes.
func Open(fs FS, opt Options) (*Log, error) {
	opt.Retain = cmp.Or(opt.Retain, DefaultRetain)
	opt.SegmentSize = cmp.Or(opt.SegmentSize, min(opt.Retain/16, cmp.Or(int64(opt.History/4), maxSegment), maxSegment))
	l := &Log{fs: fs, opt: opt, found: Found{Self: opt.Self, After: opt.After}}
	stale, err := l.survey()
	if err == nil && l.Last() != nil {
		err = l.recover()
	}
	// This also syncs the names that a killed process left in the kernel's cache.
	if err == nil {
		err = removeFiles(fs, stale)
	}
	if err == nil && l.Restorable() && !opt.Stranded {
		err = l.chooseStart()
	}
	if err != nil {
		return nil, err
	}
	return l, nil
}

// Found is what Open found.
func (l *Log) Found() *Found { return &l.found }

// survey lists the segments, and returns the files that an interrupted job left.
func (l *Log) survey() (stale []string, err error) {
	names, err := l.fs.List()
	if err != nil {
		return nil, fmt.Errorf("%w: %w", ErrRefused, err)
	}
	slices.Sort(names) // by number, and the log before the files that go with it
	for _, name := range names {
		n, suffix, ok := parseName(name)
		switch s := l.Last(); {
		case !ok:
		case strings.HasSuffix(suffix, tempSuffix):
			stale = append(stale, name)
		case suffix == logSuffix && (s == nil || n == s.Number+1):
			err = l.surveyLog(n, name)
		case suffix != logSuffix && suffix != checkpointSuffix && suffix != stateSuffix:
		case s == nil:
			stale = append(stale, name)
		case n != s.Number:
			err = damaged((s.Number + 1).name(logSuffix), 0, "the file is missing")
		default:
			err = l.surveySide(s, name, suffix)
		}
		if err != nil {
			return nil, err
		}
	}
	if i := slices.IndexFunc(stale, func(name string) bool { return !strings.HasSuffix(name, tempSuffix) }); i >= 0 && l.Last() == nil {
		return nil, damaged(stale[i], 0, "the log that it belongs to is missing")
	}
	return stale, nil
}

func (l *Log) surveyLog(n Number, name string) error {
	head, size, err := firstBatch(l.fs, name)
	if err != nil {
		return err
	}
	s := &Segment{Number: n, Size: size}
	if s.Head.Decode(head) != nil {
		return damaged(name, int64(preambleSize), "it has no head")
	}
	if s.Checkpointed = s.founding(); s.Head.Fresh {
		l.chain = len(l.segments)
	}
	l.segments = append(l.segments, s)
	return nil
}

func (l *Log) surveySide(s *Segment, name, suffix string) error {
	if suffix == stateSuffix {
		blob, err := openBlob(l.fs, name)
		if err != nil {
			return err
		}
		s.StateSize = blob.size
		return blob.Close()
	}
	order, size, err := firstBatch(l.fs, name)
	if err != nil {
		return err
	} else if len(order) != 8 {
		return damaged(name, int64(preambleSize), "it has no order number")
	}
	s.Checkpointed, s.Order, s.checkpointSize = true, wire.Order(binary.BigEndian.Uint64(order)), size
	return nil
}

func (l *Log) checkOwner(head *wire.Head) error {
	const cure = "use the settings that it was written with, or another directory"
	switch opt := &l.opt; {
	case head.Self.Name != opt.Self.Name:
		return fmt.Errorf("%w: it belongs to the member %q, not to %q: %s", ErrRefused, head.Self.Name, opt.Self.Name, cure)
	case head.Cluster != opt.Cluster:
		return fmt.Errorf("%w: it belongs to a group of the cluster %q, not of %q: %s", ErrRefused, head.Cluster, opt.Cluster, cure)
	case head.Group != 0 && opt.Founders != 0 && head.Founders != opt.Founders:
		return fmt.Errorf("%w: it belongs to a group with other founders than these peers: %s", ErrRefused, cure)
	}
	return nil
}

func (l *Log) recover() error {
	s := l.Last()
	if err := l.checkOwner(&s.Head); err != nil {
		return err
	}
	v, err := readSegment(l.fs, s.Number, nil)
	if err != nil {
		return err
	}
	// An incarnation that has been in a view never enters another once it is out.
	// The next takes over its log, or else it comes back to say that it is out.
	id := v.Head.Self.ID
	if in := v.End.Rank(id) != wire.NoRank; !in && !v.Head.Admitted || !l.opt.Expelled && (in || !l.Restorable()) {
		l.found.Self.ID = id
	}
	l.found.Last, l.found.Torn, s.Size = v, v.Torn, int64(v.size)

	// A killed process may have written what it never synced, and we will act on it.
	// To sync is not enough: after a failed sync the kernel serves the batch from its
	// cache, and takes it for saved.
	file, err := l.fs.Edit(s.Number.name(logSuffix))
	if err != nil {
		return fmt.Errorf("%w: %w", ErrRefused, err)
	}
	_, err = file.WriteAt(v.last, s.Size-int64(len(v.last)))
	if err = errors.Join(err, file.Truncate(s.Size), file.Sync(), file.Close()); err != nil {
		return unwritable(err)
	}
	return nil
}

// chooseStart picks the latest checkpoint that leaves the application no gap, or
// else the one that leaves it the smallest.
func (l *Log) chooseStart() (err error) {
	var first, reached, withState *Segment
	for _, s := range l.segments[l.chain:] {
		if !s.Checkpointed {
			continue
		}
		// Sessions can end between two events, so a checkpoint with the very order
		// number may lie beyond what the application has.
		if first = cmp.Or(first, s); s.Order < l.opt.After || s == first && s.Order == l.opt.After {
			reached = s
		}
		if l.opt.Stateful && s.restores() && (s.Order > l.opt.After || l.opt.After == 0) {
			withState = s
		}
	}
	if reached != nil && l.opt.After != 0 {
		withState = nil
	}
	s, f := cmp.Or(withState, reached, first), &l.found
	if f.Start, err = readCheckpoint(l.fs, s); err == nil && withState != nil {
		f.State, err = openBlob(l.fs, s.Number.name(stateSuffix))
	}
	f.Segment = s.Number
	return err
}

func removeFiles(fs FS, names []string) error {
	for i, name := range names {
		if err := fs.Remove(name); err != nil && !errors.Is(err, iofs.ErrNotExist) {
			return err
		}
		if i+1 < len(names) && strings.HasSuffix(name, logSuffix) {
			if err := fs.Sync(); err != nil {
				return err
			}
		}
	}
	return fs.Sync()
}

// Inspect reads and checks every file of a directory, and changes none. It passes
// each segment to visit, with its checkpoint if it has one.
func Inspect(fs FS, visit func(*Segment, *wire.Checkpoint, *Contents) error) error {
	l := &Log{fs: fs}
	if _, err := l.survey(); err != nil {
		return err
	} else if l.Last() == nil {
		return fmt.Errorf("%w: it holds no log: name the directory that a member was given", ErrRefused)
	}
	for _, s := range l.segments {
		var next *wire.Head
		if s != l.Last() {
			next = &l.Segment(s.Number + 1).Head
		}
		v, err := readSegment(fs, s.Number, next)
		var cp *wire.Checkpoint
		if err == nil && s.Checkpointed {
			cp, err = readCheckpoint(fs, s)
		}
		if err == nil && s.StateSize != 0 {
			err = checkBlob(fs, s.Number.name(stateSuffix))
		}
		if err == nil {
			err = visit(s, cp, v)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func checkBlob(fs FS, name string) error {
	blob, err := openBlob(fs, name)
	if err != nil {
		return err
	}
	_, err = io.Copy(io.Discard, blob)
	return errors.Join(err, blob.Close())
}
