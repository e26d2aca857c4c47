package urgc

import (
	"slices"

	"github.com/urgc/urgc/internal/wire"
)

const (
	// logWindow bounds how far beyond the final log entries are kept.
	logWindow = 4096
	// maxForks bounds the rival entries kept for one index.
	maxForks = 8
	// maxPending bounds the entries that a coordinator piles on the final log.
	maxPending = 32
)

// log is the tree of entries that grows from the end of the final log.
type log struct {
	final    wire.Stamp
	sum      wire.Sum   // of the final log
	frontier []wire.Seq // by rank, what the final log orders
	known    wire.Index // the highest mark seen
	slots    map[wire.Index]*slot
	spare    []*slot
}

// slot holds what is known of one index.
type slot struct {
	marked   wire.Stamp // the entry that is final here, or zero
	accepted wire.Stamp // an entry that our vote may vouch for
	sound    wire.Stamp // an entry whose seal has been checked
	entries  []wire.Entry
}

func (s *slot) find(at wire.Stamp) *wire.Entry {
	if s != nil {
		for i := range s.entries {
			if s.entries[i].Stamp == at {
				return &s.entries[i]
			}
		}
	}
	return nil
}

// finalEntry returns the entry that the mark names. Another entry with the same
// number will not do (rule 4).
func (s *slot) finalEntry() *wire.Entry {
	if s == nil || s.marked.Index == 0 {
		return nil
	}
	return s.find(s.marked)
}

func (l *log) find(at wire.Stamp) *wire.Entry { return l.slots[at.Index].find(at) }

// open returns the slot of an index, or nil if it lies outside the window.
func (l *log) open(i wire.Index) *slot {
	if i <= l.final.Index || i > l.final.Index+logWindow {
		return nil
	}
	s := l.slots[i]
	if s == nil {
		if last := len(l.spare) - 1; last >= 0 {
			s, l.spare = l.spare[last], l.spare[:last]
		} else {
			s = new(slot)
		}
		l.slots[i] = s
	}
	return s
}

func (l *log) add(e *wire.Entry) {
	s := l.open(e.Index)
	if s == nil || s.find(e.Stamp) != nil {
		return
	}
	i := len(s.entries)
	if i < maxForks {
		s.entries = slices.Grow(s.entries, 1)[:i+1]
	} else {
		i = s.stalest()
	}
	if s.entries[i].CopyFrom(e); s.sound == e.Stamp {
		s.sound = wire.Stamp{} // that was another entry, which has been forgotten
	}
	if s.marked == e.Stamp {
		l.mark(e.Parent)
	}
}

// stalest picks the entry to forget: the oldest that nothing depends on.
func (s *slot) stalest() int {
	pick := -1
	for i := range s.entries {
		e := &s.entries[i]
		if e.Stamp != s.marked && e.Stamp != s.accepted && (pick < 0 || e.Subrun < s.entries[pick].Subrun) {
			pick = i
		}
	}
	return pick
}

// mark notes that an entry is final, and so are those that lead to it.
func (l *log) mark(at wire.Stamp) {
	l.known = max(l.known, at.Index)
	for s := l.open(at.Index); s != nil && s.marked.Index == 0; s = l.open(at.Index) {
		s.marked = at
		e := s.find(at)
		if e == nil {
			return
		}
		at = e.Parent
	}
}

// walk visits the entries from tip back to the end of the final log. It returns
// the stamp at which it stopped, which is that end if it got there.
func (l *log) walk(tip wire.Stamp, visit func(*wire.Entry) bool) wire.Stamp {
	for e := l.find(tip); e != nil && visit(e); e = l.find(tip) {
		tip = e.Parent
	}
	return tip
}

// advance makes the entry after the final log part of it.
func (l *log) advance(e *wire.Entry) {
	for _, c := range e.Cuts {
		l.frontier[c.Source] = c.UpTo
	}
	l.final, l.sum = e.Stamp, e.Sum()
	s := l.slots[e.Index]
	delete(l.slots, e.Index)
	*s = slot{entries: s.entries[:0]}
	l.spare = append(l.spare, s)
}

func (l *log) jump(to wire.Stamp) {
	if l.final, l.sum = to, 0; l.slots == nil {
		l.slots = map[wire.Index]*slot{}
	}
	for i := range l.slots {
		if i <= to.Index {
			delete(l.slots, i)
		}
	}
}
