package schedule

// lane is the entries that meet at one key, or at the whole object, in their order.
// It counts them by mode, so that a long line costs no more than a short one.
type lane[T any] struct {
	key             string
	conflicts       []Modes
	last            *slot[T]
	waiter          *slot[T] // the first that has not passed
	passed, waiting tally
}

// slot is an entry's place in a lane. It has passed once nothing before it there conflicts.
type slot[T any] struct {
	entry      *Entry[T]
	lane       *lane[T]
	prev, next *slot[T]
	passed     bool
}

type tally struct {
	counts []int32
	modes  Modes // whose count is not zero
}

func (t *tally) add(m Mode, n int32) {
	if t.counts[m] += n; t.counts[m] == 0 {
		t.modes &^= m.Set()
	} else {
		t.modes |= m.Set()
	}
}

func newLane[T any](conflicts []Modes) *lane[T] {
	n := len(conflicts)
	counts := make([]int32, 2*n)
	return &lane[T]{conflicts: conflicts, passed: tally{counts: counts[:n]}, waiting: tally{counts: counts[n:]}}
}

func (l *lane[T]) add(s *slot[T]) {
	if s.prev = l.last; l.last != nil {
		l.last.next = s
	}
	l.last = s
	mode := s.entry.Mode
	if s.passed = l.conflicts[mode]&(l.passed.modes|l.waiting.modes) == 0; s.passed {
		l.passed.add(mode, 1)
		return
	}
	l.waiting.add(mode, 1)
	if s.entry.blocked++; l.waiter == nil {
		l.waiter = s
	}
}

func (l *lane[T]) remove(s *slot[T], freed []T) []T {
	if s.prev != nil {
		s.prev.next = s.next
	}
	if s.next == nil {
		l.last = s.prev
	} else {
		s.next.prev = s.prev
	}
	if l.waiter == s {
		l.waiter = s.next
	}
	if s.passed {
		l.passed.add(s.entry.Mode, -1)
	} else {
		l.waiting.add(s.entry.Mode, -1)
	}
	if l.waiting.modes == 0 {
		l.waiter = nil
		return freed
	}
	return l.promote(freed)
}

// promote passes the slots that nothing blocks any more. A slot that has passed is
// compatible with all that wait before it, so its place does not matter.
func (l *lane[T]) promote(freed []T) []T {
	var barred Modes
	for m := range l.passed.modes.All {
		barred |= l.conflicts[m]
	}
	for s := l.waiter; s != nil && l.waiting.modes&^barred != 0; s = s.next {
		e := s.entry
		if !s.passed && !barred.Has(e.Mode) {
			s.passed = true
			l.waiting.add(e.Mode, -1)
			l.passed.add(e.Mode, 1)
			if e.blocked--; e.Free() {
				freed = append(freed, e.Value)
			}
		}
		barred |= l.conflicts[e.Mode]
	}
	for l.waiter != nil && l.waiter.passed {
		l.waiter = l.waiter.next
	}
	return freed
}
