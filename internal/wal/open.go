package wal

import (
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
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
}

// Open checks a directory, drops a torn write from its end, and finds the place to
// go on from. It reads the last segment and the snapshot, and of the other files only
// the first bytes. Damage to any but the last segment is noted, to be mended.
func Open(fs FS, opt Options) (*Log, error) {
	opt.Retain = cmp.Or(opt.Retain, DefaultRetain)
	opt.SegmentSize = cmp.Or(opt.SegmentSize, min(opt.Retain/16, cmp.Or(int64(opt.History/4), maxSegment), maxSegment))
	l := newLog(fs, opt)
	o := &opener{l.directory, l.Segments, l.jobs, l.Backlog, l.Health, &l.found}
	stale, err := o.survey()
	if err == nil && l.Segments.Last() != nil {
		if err = o.assess(); err == nil {
			err = o.recover()
		}
	}
	// This also syncs the names that a killed process left in the kernel's cache.
	if err == nil {
		err = removeFiles(fs, stale)
	}
	if err == nil && opt.Cramped {
		err = l.Retention.shed()
	}
	if err == nil && l.Segments.Last() != nil {
		l.Backlog.final = o.found.Last.End.Final.Index
	}
	if err == nil && l.Health.Restorable() && !opt.Stranded {
		err = o.chooseStart()
	}
	if err == nil {
		err = o.checkAlone()
	}
	if err != nil {
		return nil, err
	}
	return l, nil
}

// opener is the work of Open, which fills the other parts from the files.
type opener struct {
	*directory
	segments *Segments
	jobs     *lanes
	backlog  *Backlog
	health   *Health
	found    *Found
}

// survey lists the segments, and returns the files that an interrupted job left.
func (o *opener) survey() (stale []string, err error) {
	names, err := o.fs.List()
	if err != nil {
		return nil, fmt.Errorf("%w: %w", ErrRefused, err)
	}
	slices.Sort(names) // by number, and the log before the files that go with it
	for _, name := range names {
		n, suffix, ok := parseName(name)
		switch s := o.segments.Last(); {
		case !ok:
		case strings.HasSuffix(suffix, tempSuffix):
			stale = append(stale, name)
		case suffix != logSuffix && suffix != checkpointSuffix && suffix != stateSuffix:
		case s == nil && suffix != logSuffix:
			stale = append(stale, name)
		case s != nil && n > s.Number+maxSegments:
			err = fmt.Errorf("%w: %s", damaged((s.Number+1).name(logSuffix), 0, "the file is missing"), cureLast)
		case suffix == logSuffix:
			err = o.surveyLog(o.segments.slot(n))
		case suffix == stateSuffix:
			err = o.surveyState(o.segments.slot(n))
		default:
			err = o.surveyCheckpoint(o.segments.slot(n))
		}
		if err != nil {
			return nil, err
		}
	}
	if i := slices.IndexFunc(stale, func(name string) bool { return !strings.HasSuffix(name, tempSuffix) }); i >= 0 && o.segments.Last() == nil {
		return nil, fmt.Errorf("%w: %s", damaged(stale[i], 0, "the log that it belongs to is missing"), cureLast)
	}
	if last := o.segments.Last(); last != nil && last.headless {
		from := len(o.segments.all) - 1
		for from > 0 && o.segments.all[from-1].headless {
			from--
		}
		return nil, fmt.Errorf("%w: %s", o.segments.all[from].logErr, cureLast)
	}
	return stale, nil
}

func (o *opener) surveyLog(s *Segment) error {
	name := s.Number.name(logSuffix)
	head, size, err := firstBatch(o.fs, name)
	if err == nil && s.Head.Decode(head) != nil {
		err = damaged(name, int64(preambleSize), "it has no head")
	}
	if s.Size, s.logErr = size, err; err != nil {
		s.Head = wire.Head{}
		return unlessDamage(err)
	}
	s.headless, s.leadsOn = false, isLeadingOn(o.fs, s.Number)
	s.Checkpointed = s.founding()
	if before := o.segments.Get(s.Number - 1); s.Head.Fresh && before != nil && before.leadsOn && s.Head.View != 0 && !s.founding() {
		s.Head.Fresh, s.linked = false, true
	} else if s.Head.Fresh {
		o.segments.first = len(o.segments.all) - 1
	}
	return nil
}

func (o *opener) surveyState(s *Segment) error {
	blob, err := openBlob(o.fs, s.Number.name(stateSuffix))
	if s.stateErr = err; err != nil {
		return unlessDamage(err)
	}
	s.StateSize = blob.size
	return blob.Close()
}

func (o *opener) surveyCheckpoint(s *Segment) error {
	name := s.Number.name(checkpointSuffix)
	order, size, err := firstBatch(o.fs, name)
	if err == nil && len(order) != 8 {
		err = damaged(name, int64(preambleSize), "it has no order number")
	}
	if s.checkpointErr, s.checkpointSize = err, size; err == nil {
		s.Checkpointed, s.Order = true, wire.Order(binary.BigEndian.Uint64(order))
	}
	return unlessDamage(err)
}

func (o *opener) checkOwner(head *wire.Head) error {
	const cure = "use the settings that it was written with (the founders stay the same when members come and go), and keep it"
	switch opt := &o.opt; {
	case head.Self.Name != opt.Self.Name:
		return fmt.Errorf("%w: it belongs to the member %q, not to %q: %s", ErrRefused, head.Self.Name, opt.Self.Name, cure)
	case head.Cluster != opt.Cluster:
		return fmt.Errorf("%w: it belongs to a group of the cluster %q, not of %q: %s", ErrRefused, head.Cluster, opt.Cluster, cure)
	case head.Group != 0 && opt.Founders != 0 && head.Founders != opt.Founders:
		return fmt.Errorf("%w: it belongs to a group with other founders than these peers: %s", ErrRefused, cure)
	}
	return nil
}

func (o *opener) recover() error {
	s := o.segments.Last()
	if err := o.checkOwner(&s.Head); err != nil {
		return err
	}
	v, err := readSegment(o.fs, s.Number, nil)
	if errors.Is(err, ErrDamaged) {
		return fmt.Errorf("%w: %s", err, cureLast)
	} else if err != nil {
		return err
	}
	// An incarnation that has been in a view never enters another once it is out.
	// The next takes over its log, or else it comes back to say that it is out.
	id := v.Head.Self.ID
	if in := v.End.Rank(id) != wire.NoRank; !in && !v.Head.Admitted || !o.opt.Expelled && (in || !o.health.Restorable()) {
		o.found.Self.ID = id
	}
	o.found.Last, o.found.Torn, s.Size = v, v.Torn, int64(v.size)

	// A killed process may have written what it never synced, and we will act on it.
	// To sync is not enough: after a failed sync the kernel serves the batch from its
	// cache, and takes it for saved.
	file, err := o.fs.Edit(s.Number.name(logSuffix))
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
func (o *opener) chooseStart() (err error) {
	var first, reached, withState *Segment
	for _, s := range o.segments.chain() {
		if !s.Checkpointed {
			continue
		}
		// Sessions can end between two events, so a checkpoint with the very order
		// number may lie beyond what the application has.
		if first = cmp.Or(first, s); s.Order < o.opt.After || s == first && s.Order == o.opt.After {
			reached = s
		}
		if o.opt.Stateful && s.restores() && (s.Order > o.opt.After || o.opt.After == 0) {
			withState = s
		}
	}
	if reached != nil && o.opt.After != 0 {
		withState = nil
	}
	s, f := cmp.Or(withState, reached, first), o.found
	if f.Start, err = o.startAt(s); err == nil && withState != nil {
		f.State, err = openBlob(o.fs, s.Number.name(stateSuffix))
	}
	f.Segment = s.Number
	return err
}
