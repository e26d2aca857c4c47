package wal

import (
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/urgc/urgc/internal/wire"
)

const (
	// The last segment holds the member's promises, which nobody else can give back.
	cureLast = "keep this directory, and if other members hold the log, start this member with another, empty one: it copies the log from them"
	// cureLost is for what no other member could give.
	cureLost = "no member that answers can give that part: keep this directory, and start a member that holds it, " +
		"or else start this one after it with --from, or with another, empty directory"
	// cureState is for the snapshot of a group of one.
	cureState = "no other member can give the state: keep this directory, and put back a whole copy of that file, or restore a backup into another directory"
)

// damage is a place where a file does not hold what was written to it.
type damage struct {
	name   string
	offset int64
	what   string
}

func (d *damage) Error() string {
	return fmt.Sprintf("%v: %s, at byte %d: %s", ErrDamaged, d.name, d.offset, d.what)
}

func (*damage) Unwrap() error { return ErrDamaged }

func damaged(name string, offset int64, what string) error { return &damage{name, offset, what} }

// unreadable is how a bad sector shows.
func unreadable(name string, offset int64, cause error) error {
	return damaged(name, offset, fmt.Sprintf("it cannot be read (%v)", cause))
}

func unlessDamage(err error) error {
	if found := (*damage)(nil); errors.As(err, &found) {
		return nil
	}
	return err
}

// harm is what is known to be wrong with the files of a segment.
type harm struct {
	logErr, checkpointErr, stateErr error

	headless bool // Head was not read, but pieced together
	adrift   bool // and its point is only one that the segment cannot begin before
	tried    bool // every other member has been asked in vain
	hopeless bool // and each has said that it cannot help
	noted    bool // it has been among the news
	leadsOn  bool // as the flag in its file
}

// unread is the damage that another member can mend, if any.
func (h *harm) unread() error { return cmp.Or(h.logErr, h.checkpointErr) }

// lost reports whether nobody should wait for the segment's entries.
func (h *harm) lost() bool { return h.hopeless && h.logErr != nil }

// Adrift reports whether it is unknown where the segment begins, until it is mended.
func (s *Segment) Adrift() bool { return s.adrift }

// WantsCheckpoint reports whether the segment lacks a whole checkpoint.
func (s *Segment) WantsCheckpoint() bool { return !s.Checkpointed || s.checkpointErr != nil }

// NoteDamage takes the error of a read, and reports whether that names a damaged file.
// The file is then not read again until it is mended.
func (l *Log) NoteDamage(err error) bool {
	var d *damage
	if !errors.As(err, &d) {
		return false
	}
	n, suffix, _ := parseName(d.name)
	s := l.Segment(n)
	switch {
	case s == nil:
	case suffix == checkpointSuffix:
		s.checkpointErr = d
	case suffix == stateSuffix && s.StateSize != 0:
		s.stateErr, s.StateSize = d, 0
	case suffix == logSuffix && s == l.Last():
		l.scrubber.suspect = s // the read may have raced with a write
	case suffix == logSuffix:
		s.logErr = d
	}
	l.listHarmed()
	return true
}

func (l *Log) listHarmed() {
	l.harmed = slices.DeleteFunc(slices.Clone(l.segments[l.chain:]), func(s *Segment) bool { return s.unread() == nil && s.stateErr == nil })
	for _, s := range l.harmed {
		if !s.noted && len(l.news) < maxNews {
			l.news = append(l.news, cmp.Or(s.unread(), s.stateErr))
		}
		s.noted = true
	}
}

// maxNews bounds the damage that waits for TakeNews.
const maxNews = 64

// TakeNews returns the damage that has been found since the last call, mended or not.
func (l *Log) TakeNews() []error {
	news := l.news
	l.news = nil
	return news
}

// damaged yields the segments of the chain that are damaged now, oldest first.
func (l *Log) damaged(yield func(*Segment) bool) {
	for _, s := range l.harmed {
		if l.Segment(s.Number) == s && (s.unread() != nil || s.stateErr != nil && l.opt.Stateful) && !yield(s) {
			return
		}
	}
}

// Damage describes what is damaged and not mended yet, or is nil. Of several places it
// names one that needs an operator.
func (l *Log) Damage() (err error) {
	for s := range l.damaged {
		switch {
		case s.tried && s.unread() != nil:
			return fmt.Errorf("%w: %s", s.unread(), cureLost)
		case s.stateErr != nil && l.found.stateLost:
			return fmt.Errorf("%w: the member joins anew, once a majority runs with a member that has the state", s.stateErr)
		}
		err = cmp.Or(err, s.unread(), s.stateErr)
	}
	return err
}

// StateDamaged reports whether the snapshot must be replaced.
func (l *Log) StateDamaged() bool {
	for s := range l.damaged {
		if s.stateErr != nil && l.opt.Stateful {
			return true
		}
	}
	return false
}

// Blocks returns the damage that nobody can mend, and that a replay which stands at an
// index cannot get past, if there is any.
func (l *Log) Blocks(at wire.Index) error {
	for s := range l.damaged {
		next := l.Segment(s.Number + 1)
		if s.hopeless && s == l.awaited || s.lost() && l.awaited == nil && s.Head.Final.Index <= at && (at < next.Head.Final.Index || next.adrift) {
			return fmt.Errorf("%w: %s", s.unread(), cureLost)
		}
	}
	return nil
}

// Oldest is the first entry from which the log can be read to its end, now or once it is mended.
func (l *Log) Oldest() wire.Index {
	from := l.First()
	for s := range l.damaged {
		if s.lost() {
			from = l.Segment(s.Number + 1)
		}
	}
	return from.Head.Final.Index + 1
}

// assess makes what it can of the damage that the survey found, so that the member can
// start, and mend it afterwards.
func (l *Log) assess() error {
	// A segment from before the member had a group leads to no other, whatever the next head said.
	if first := l.First(); !first.headless && first.Head.View == 0 && first != l.Last() && l.Segment(first.Number+1).headless {
		l.chain++
	}
	chain, checkpointed := l.segments[l.chain:], false
	for _, s := range chain {
		if s.checkpointErr != nil {
			s.Order, s.Checkpointed = salvageOrder(l.fs, s.Number)
		}
		if s.headless {
			l.pieceHead(s)
		}
	}
	for _, s := range slices.Backward(chain) {
		// Checkpoints are saved in order.
		if checkpointed = checkpointed || s.Checkpointed; checkpointed && !s.Checkpointed && s.checkpointErr == nil {
			s.checkpointErr = damaged(s.Number.name(checkpointSuffix), 0, "the file is missing")
		}
		if !l.opt.Stateful || s.StateSize == 0 {
			continue
		}
		// The application must not be given half a snapshot.
		if s.stateErr = checkBlob(l.fs, s.Number.name(stateSuffix)); unlessDamage(s.stateErr) != nil {
			return s.stateErr
		} else if s.stateErr = cmp.Or(s.stateErr, s.unplaced()); s.stateErr != nil {
			s.StateSize = 0
		}
	}
	l.listHarmed()
	l.found.stateLost = l.StateDamaged() && !l.Restorable()
	return nil
}

// unplaced is the damage that leaves it unknown after which event or entry the segment begins.
func (s *Segment) unplaced() error {
	if s.adrift {
		return s.logErr
	} else if s.Checkpointed {
		return nil
	}
	return s.checkpointErr
}

// pieceHead finds where a segment begins whose head cannot be read. Those before it are done.
func (l *Log) pieceHead(s *Segment) {
	next := l.Segment(s.Number + 1)
	for next.headless {
		next = l.Segment(next.Number + 1)
	}
	s.Head = wire.Head{AwaitsState: next.Head.AwaitsState}
	if cp, err := loadCheckpoint(l.fs, s.Number); err == nil {
		s.Head.Point = cp.Point
		return
	}
	s.Head.View, s.Head.Members, s.Head.Frontier = next.Head.View, next.Head.Members, make([]wire.Seq, len(next.Head.Members))
	switch before := l.Segment(s.Number - 1); {
	case s == l.First() && !s.Checkpointed && s.checkpointErr == nil:
		// Only the founding begins a log with no checkpoint.
		s.Head.Fresh, s.Head.Admitted, s.Head.AwaitsState, s.Checkpointed = true, true, false, true
	case s == l.First():
		s.adrift = true
	default:
		v, err := readSegment(l.fs, before.Number, nil)
		if s.adrift = err != nil || v.Torn != 0; !s.adrift {
			s.Head.Point = v.End
			return
		}
		s.Head.Point = before.Head.Point
		before.logErr = cmp.Or(before.logErr, err, damaged(before.Number.name(logSuffix), 0, "a batch fails its checksum"))
	}
}

// salvageOrder reads the order number from a damaged checkpoint file, which holds it twice.
func salvageOrder(fs FS, n Number) (order wire.Order, ok bool) {
	const orderAt, restAt = preambleSize, preambleSize + batchHeader + 8
	file, size, err := fs.Open(n.name(checkpointSuffix))
	if err != nil {
		return 0, false
	}
	defer file.Close()
	data := make([]byte, restAt)
	if got, _ := file.ReadAt(data, 0); got < restAt {
		return 0, false
	}
	// The salt is wrong by one bit at most, or else we give up.
	stated := salt(binary.BigEndian.Uint32(data[len(magic)+4:]))
	for bit := range 33 {
		if body, ok := (stated ^ 1<<bit).batchAt(data, orderAt); ok && len(body) == 8 {
			return wire.Order(binary.BigEndian.Uint64(body)), true
		}
	}
	var cp wire.Checkpoint
	blob, err := io.ReadAll(&Blob{file: file, salt: stated, offset: int64(restAt), size: size})
	ok = err == nil && cp.Decode(blob) == nil
	return cp.Order, ok
}

// startAt gives the checkpoint of a segment, or a stand-in for one that must be mended first.
func (l *Log) startAt(s *Segment) (*wire.Checkpoint, error) {
	if s.checkpointErr == nil && !s.adrift && (!s.headless || !s.founding()) {
		cp, err := readCheckpoint(l.fs, s)
		if err == nil || unlessDamage(err) != nil {
			return cp, err
		}
		s.checkpointErr = err
		l.listHarmed()
	}
	l.awaited = s
	return &wire.Checkpoint{Point: s.Head.Point, Order: s.Order, Partials: make([][]byte, len(s.Head.Members))}, nil
}

// AwaitsStart reports whether Found.Start is a stand-in, from which nothing may be delivered.
func (l *Log) AwaitsStart() bool { return l.awaited != nil }

// TakeStart returns the checkpoint that Found.Start stood in for, once, when it is mended.
func (l *Log) TakeStart() *wire.Checkpoint {
	cp := l.start
	if cp != nil {
		l.awaited, l.start = nil, nil
	}
	return cp
}

// checkAlone refuses a directory whose damage makes the member join anew, if there is
// nobody to join.
func (l *Log) checkAlone() error {
	f := &l.found
	if f.Last == nil || l.Restorable() || len(f.Last.End.Members) != 1 || f.Last.End.Members[0].Name != f.Self.Name {
		return nil
	}
	for s := range l.damaged {
		return fmt.Errorf("%w: %s", cmp.Or(s.stateErr, s.unread()), cureState)
	}
	return nil
}
