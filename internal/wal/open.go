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
	// Cramped says that the disk is all but full, so what exceeds Retain goes at once.
	Cramped bool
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

	stateLost bool // damage to the snapshot is why there is no Start
}

// Open checks a directory, drops a torn write from its end, and finds the place to
// go on from. It reads the last segment and the snapshot, and of the other files only
// the first bytes. Damage to any but the last segment is noted, to be mended.
func Open(fs FS, opt Options) (*Log, error) {
	opt.Retain = cmp.Or(opt.Retain, DefaultRetain)
	opt.SegmentSize = cmp.Or(opt.SegmentSize, min(opt.Retain/16, cmp.Or(int64(opt.History/4), maxSegment), maxSegment))
	l := &Log{fs: fs, opt: opt, found: Found{Self: opt.Self, After: opt.After}}
	l.pages = newPagePool(opt.SegmentSize)
	stale, err := l.survey()
	if err == nil && l.Last() != nil {
		if err = l.assess(); err == nil {
			err = l.recover()
		}
	}
	// This also syncs the names that a killed process left in the kernel's cache.
	if err == nil {
		err = removeFiles(fs, stale)
	}
	if err == nil && opt.Cramped {
		err = l.shed()
	}
	if err == nil && l.Last() != nil {
		err = l.takeNote()
	}
	if err == nil && l.Restorable() && !opt.Stranded {
		err = l.chooseStart()
	}
	if err == nil {
		err = l.checkAlone()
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
		case suffix != logSuffix && suffix != checkpointSuffix && suffix != stateSuffix:
		case s == nil && suffix != logSuffix:
			stale = append(stale, name)
		case s != nil && n > s.Number+maxSegments:
			err = fmt.Errorf("%w: %s", damaged((s.Number+1).name(logSuffix), 0, "the file is missing"), cureLast)
		case suffix == logSuffix:
			err = l.surveyLog(l.slot(n))
		case suffix == stateSuffix:
			err = l.surveyState(l.slot(n))
		default:
			err = l.surveyCheckpoint(l.slot(n))
		}
		if err != nil {
			return nil, err
		}
	}
	if i := slices.IndexFunc(stale, func(name string) bool { return !strings.HasSuffix(name, tempSuffix) }); i >= 0 && l.Last() == nil {
		return nil, fmt.Errorf("%w: %s", damaged(stale[i], 0, "the log that it belongs to is missing"), cureLast)
	}
	if last := l.Last(); last != nil && last.headless {
		from := len(l.segments) - 1
		for from > 0 && l.segments[from-1].headless {
			from--
		}
		return nil, fmt.Errorf("%w: %s", l.segments[from].logErr, cureLast)
	}
	return stale, nil
}

// slot extends the list up to a number. A segment is missing until its log is surveyed.
func (l *Log) slot(n Number) *Segment {
	for last := l.Last(); last == nil || last.Number < n; last = l.Last() {
		s := &Segment{Number: n}
		if last != nil {
			s.Number = last.Number + 1
		}
		s.headless, s.logErr = true, damaged(s.Number.name(logSuffix), 0, "the file is missing")
		s.leadsOn = last == nil || last.leadsOn // to guess otherwise would drop all before it
		l.segments = append(l.segments, s)
	}
	return l.Last()
}

func (l *Log) surveyLog(s *Segment) error {
	name := s.Number.name(logSuffix)
	head, size, err := firstBatch(l.fs, name)
	if err == nil && s.Head.Decode(head) != nil {
		err = damaged(name, int64(preambleSize), "it has no head")
	}
	if s.Size, s.logErr = size, err; err != nil {
		s.Head = wire.Head{}
		return unlessDamage(err)
	}
	s.headless, s.leadsOn = false, isLeadingOn(l.fs, s.Number)
	s.Checkpointed = s.founding()
	if before := l.Segment(s.Number - 1); s.Head.Fresh && before != nil && before.leadsOn && s.Head.View != 0 && !s.founding() {
		s.Head.Fresh, s.linked = false, true
	} else if s.Head.Fresh {
		l.chain = len(l.segments) - 1
	}
	return nil
}

func (l *Log) surveyState(s *Segment) error {
	blob, err := openBlob(l.fs, s.Number.name(stateSuffix))
	if s.stateErr = err; err != nil {
		return unlessDamage(err)
	}
	s.StateSize = blob.size
	return blob.Close()
}

func (l *Log) surveyCheckpoint(s *Segment) error {
	name := s.Number.name(checkpointSuffix)
	order, size, err := firstBatch(l.fs, name)
	if err == nil && len(order) != 8 {
		err = damaged(name, int64(preambleSize), "it has no order number")
	}
	if s.checkpointErr, s.checkpointSize = err, size; err == nil {
		s.Checkpointed, s.Order = true, wire.Order(binary.BigEndian.Uint64(order))
	}
	return unlessDamage(err)
}

func (l *Log) checkOwner(head *wire.Head) error {
	const cure = "use the settings that it was written with (the founders stay the same when members come and go), and keep it"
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
	if errors.Is(err, ErrDamaged) {
		return fmt.Errorf("%w: %s", err, cureLast)
	} else if err != nil {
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
	if f.Start, err = l.startAt(s); err == nil && withState != nil {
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
		if err := cmp.Or(s.unread(), s.stateErr); err != nil {
			return err
		}
		var next *wire.Head
		if s != l.Last() && !l.Segment(s.Number+1).headless {
			next = &l.Segment(s.Number + 1).Head
		}
		v, err := readSegment(fs, s.Number, next)
		if err == nil {
			v.Head.Fresh = s.Head.Fresh
		}
		if err == nil && s == l.Last() {
			var at wire.Stamp
			at, err = noted(fs, v)
			v.Finalize(at)
		}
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
