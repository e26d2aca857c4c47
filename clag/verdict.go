package clag

import (
	"fmt"

	"github.com/urgc/urgc/internal/wal"
	"github.com/urgc/urgc/internal/wire"
)

// keepDirectory is the only advice for a directory that is refused. It may be the
// last to hold some events.
const keepDirectory = "keep this directory, which `urgcnode log` reads, and give the member another, empty one to join the others"

// sentence ends a durable member whose directory must never run again. The entity
// stands still from the verdict on, and stops once that is saved.
type sentence struct {
	disk     *wal.Log
	standing *standing
	storage  storage

	counting bool // the events before the first in doubt
	savedAt  wal.Position
}

// passed reports whether there is a verdict.
func (s *sentence) passed() bool { return s.standing.verdict != wire.Verdict{} }

// supersede refuses the directory, because an operator has given up its group for another.
func (s *sentence) supersede(by wire.GroupID) {
	s.pass(wire.Verdict{Group: s.storage.home(), Replaced: by})
}

// contradict refuses the directory, because the majority has other entries from an index on.
func (s *sentence) contradict(first wire.Index) {
	verdict, segment := wire.Verdict{Group: s.storage.home(), Doubt: 1}, s.disk.Segments.Before(first)
	if segment == nil {
		s.pass(verdict)
		return
	}
	verdict.Doubt = segment.Order + 1
	s.pass(verdict)
	s.counting = true
	s.disk.Archive.Peek(segment, func(cp *wire.Checkpoint, v *wal.Contents) { verdict.Doubt = orderBefore(first, cp, v) + 1 }, func() {
		if s.counting = false; verdict != s.standing.verdict {
			s.pass(verdict)
		}
	})
}

// orderBefore gives the last event of a segment that precedes an entry. It runs beside
// the entity, and shares nothing with it.
func orderBefore(index wire.Index, cp *wire.Checkpoint, v *wal.Contents) wire.Order {
	part := *v
	if part.End.Final.Index >= index {
		part.End.Final = v.Entry(index).Parent
	}
	r := NewReader(cp, func(*Event) {})
	_ = r.Read(&part) // what it cannot read is in doubt too
	return r.applier.order
}

func (s *sentence) pass(verdict wire.Verdict) {
	if s.standing.verdict = verdict; s.standing.gc == nil {
		s.storage.beginLog()
	} else {
		s.storage.saveGroup()
	}
	s.savedAt = s.disk.Backlog.Position()
}

// due is why the entity stops, or nil while the verdict is not saved.
func (s *sentence) due() error {
	if s.counting || s.disk.Backlog.Saved() < s.savedAt {
		return nil
	}
	return refusal(s.standing.verdict)
}

func refusal(v wire.Verdict) error {
	if v.Replaced != 0 {
		return fmt.Errorf("%w (group %016x, by %016x): %s", ErrSuperseded, v.Group, v.Replaced, keepDirectory)
	}
	return fmt.Errorf("%w: the events from order number %d on are in doubt, because some member has run on a copy or an older state of its directory: %s",
		ErrContradicted, v.Doubt, keepDirectory)
}
