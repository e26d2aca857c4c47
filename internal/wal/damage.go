package wal

import (
	"cmp"
	"errors"
	"fmt"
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

// Health keeps track of the damage, and so knows how much of the log is of use.
type Health struct {
	stateful bool
	segments *Segments

	harmed    []*Segment // that may be damaged, in order
	suspect   *Segment   // the last one, which must end before it can be judged
	news      []error    // for TakeNews
	stateLost bool       // damage to the snapshot is why Open found no Start

	awaited *Segment         // whose checkpoint Found.Start only stands in for
	start   *wire.Checkpoint // that checkpoint, once it is mended
}

// reset is for when the log begins anew.
func (h *Health) reset() { h.harmed, h.awaited, h.start = nil, nil, nil }

// noteDamage takes the error of a read, and reports whether that names a damaged file.
// The file is then not read again until it is mended.
func (h *Health) noteDamage(err error) bool {
	var d *damage
	if !errors.As(err, &d) {
		return false
	}
	n, suffix, _ := parseName(d.name)
	s := h.segments.Get(n)
	switch {
	case s == nil:
	case suffix == checkpointSuffix:
		s.checkpointErr = d
	case suffix == stateSuffix && s.StateSize != 0:
		s.stateErr, s.StateSize = d, 0
	case suffix == logSuffix && s == h.segments.Last():
		h.suspect = s // the read may have raced with a write
	case suffix == logSuffix:
		s.logErr = d
	}
	h.listHarmed()
	return true
}

func (h *Health) listHarmed() {
	h.harmed = slices.DeleteFunc(slices.Clone(h.segments.chain()), func(s *Segment) bool { return s.unread() == nil && s.stateErr == nil })
	for _, s := range h.harmed {
		if !s.noted && len(h.news) < maxNews {
			h.news = append(h.news, cmp.Or(s.unread(), s.stateErr))
		}
		s.noted = true
	}
}

// maxNews bounds the damage that waits for TakeNews.
const maxNews = 64

// TakeNews returns the damage that has been found since the last call, mended or not.
func (h *Health) TakeNews() []error {
	news := h.news
	h.news = nil
	return news
}

// damaged yields the segments of the chain that are damaged now, oldest first.
func (h *Health) damaged(yield func(*Segment) bool) {
	for _, s := range h.harmed {
		if h.segments.Get(s.Number) == s && (s.unread() != nil || s.stateErr != nil && h.stateful) && !yield(s) {
			return
		}
	}
}

// Damage describes what is damaged and not mended yet, or is nil. Of several places it
// names one that needs an operator.
func (h *Health) Damage() (err error) {
	for s := range h.damaged {
		switch {
		case s.tried && s.unread() != nil:
			return fmt.Errorf("%w: %s", s.unread(), cureLost)
		case s.stateErr != nil && h.stateLost:
			return fmt.Errorf("%w: the member joins anew, once a majority runs with a member that has the state", s.stateErr)
		}
		err = cmp.Or(err, s.unread(), s.stateErr)
	}
	return err
}

// StateDamaged reports whether the snapshot must be replaced.
func (h *Health) StateDamaged() bool {
	for s := range h.damaged {
		if s.stateErr != nil && h.stateful {
			return true
		}
	}
	return false
}

// Blocks returns the damage that nobody can mend, and that a replay which stands at an
// index cannot get past, if there is any.
func (h *Health) Blocks(at wire.Index) error {
	for s := range h.damaged {
		next := h.segments.Get(s.Number + 1)
		if s.hopeless && s == h.awaited || s.lost() && h.awaited == nil && s.Head.Final.Index <= at && (at < next.Head.Final.Index || next.adrift) {
			return fmt.Errorf("%w: %s", s.unread(), cureLost)
		}
	}
	return nil
}

// Oldest is the first entry from which the log can be read to its end, now or once it is mended.
func (h *Health) Oldest() wire.Index {
	from := h.segments.First()
	for s := range h.damaged {
		if s.lost() {
			from = h.segments.Get(s.Number + 1)
		}
	}
	return from.Head.Final.Index + 1
}

// AwaitsStart reports whether Found.Start is a stand-in, from which nothing may be delivered.
func (h *Health) AwaitsStart() bool { return h.awaited != nil }

// TakeStart returns the checkpoint that Found.Start stood in for, once, when it is mended.
func (h *Health) TakeStart() *wire.Checkpoint {
	cp := h.start
	if cp != nil {
		h.awaited, h.start = nil, nil
	}
	return cp
}

// LastSuspect reports whether the last segment seems damaged, and so should end.
func (h *Health) LastSuspect() bool { return h.suspect != nil && h.suspect == h.segments.Last() }

// Restorable reports whether a restart could give the application all that
// follows some point of the log. Not even the whole log makes up for a damaged
// snapshot, since the state that it began with is gone.
func (h *Health) Restorable() bool {
	chain := h.segments.chain()
	if len(chain) != 0 && (chain[0].Head.AwaitsState || h.StateDamaged()) {
		return slices.ContainsFunc(chain, (*Segment).restores)
	}
	return slices.ContainsFunc(chain, func(s *Segment) bool { return s.Checkpointed })
}
