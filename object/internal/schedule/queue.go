// Package schedule orders the operations of one object. An operation is free once no
// earlier one conflicts with it. So compatible operations overtake, but never one
// that they conflict with, and nothing starves.
package schedule

import (
	"iter"
	"math/bits"
	"slices"
)

// Mode is an operation's row in its object's Table.
type Mode uint8

// Modes is a set of modes.
type Modes uint64

// MaxModes is the size of the largest Table.
const MaxModes = 64

// Set returns the set of m alone.
func (m Mode) Set() Modes { return 1 << m }

// Has reports whether m is in the set.
func (s Modes) Has(m Mode) bool { return s&m.Set() != 0 }

// All yields the set's modes, from the lowest.
func (s Modes) All(yield func(Mode) bool) {
	for ; s != 0 && yield(Mode(bits.TrailingZeros64(uint64(s)))); s &= s - 1 {
	}
}

// Table says which modes conflict. It is symmetric. Two keyed modes conflict only
// where they share a key.
type Table struct {
	Conflicts []Modes
	Keyed     Modes
}

// Entry is one operation in a Queue.
type Entry[T any] struct {
	Value T
	Mode  Mode
	Keys  []string // without repeats

	prev, next *Entry[T]
	slots      []slot[T]
	room       [2]slot[T]
	blocked    int // slots that have not passed
}

// Free reports whether no earlier entry conflicts with e.
func (e *Entry[T]) Free() bool { return e.blocked == 0 }

// Queue holds an object's operations, from their arrival until their effects are settled.
type Queue[T any] struct {
	table       Table
	first, last *Entry[T]
	size        int
	whole       *lane[T] // for the conflicts that keys do not narrow
	byKey       map[string]*lane[T]
	spare       []*lane[T]
}

// maxSpare bounds the idle lanes that are kept to save allocations.
const maxSpare = 1024

// New returns an empty queue.
func New[T any](table Table) *Queue[T] {
	wide := slices.Clone(table.Conflicts)
	for m := range table.Keyed.All {
		wide[m] &^= table.Keyed
	}
	return &Queue[T]{table: table, whole: newLane[T](wide), byKey: map[string]*lane[T]{}}
}

// Len counts the entries.
func (q *Queue[T]) Len() int { return q.size }

// All yields the entries in order. Added to an empty queue, they wait for each other as here.
func (q *Queue[T]) All(yield func(*Entry[T]) bool) {
	for e := q.first; e != nil && yield(e); e = e.next {
	}
}

// Conflict reports whether two entries must run one after the other.
func (q *Queue[T]) Conflict(a, b *Entry[T]) bool {
	return q.whole.conflicts[a.Mode].Has(b.Mode) || q.table.Conflicts[a.Mode].Has(b.Mode) &&
		slices.ContainsFunc(a.Keys, func(key string) bool { return slices.Contains(b.Keys, key) })
}

// Add puts e last.
func (q *Queue[T]) Add(e *Entry[T]) {
	if e.prev, e.next = q.last, nil; q.last == nil {
		q.first = e
	} else {
		q.last.next = e
	}
	q.last, e.blocked = e, 0
	q.size++
	e.slots = slices.Grow(e.room[:0], 1+len(e.Keys)) // lanes point into it, so it must not move
	join := func(l *lane[T]) {
		e.slots = append(e.slots, slot[T]{entry: e, lane: l})
		l.add(&e.slots[len(e.slots)-1])
	}
	if q.whole.conflicts[e.Mode] != 0 {
		join(q.whole)
	}
	if q.table.Keyed.Has(e.Mode) {
		for _, key := range e.Keys {
			join(q.lane(key))
		}
	}
}

func (q *Queue[T]) lane(key string) *lane[T] {
	l := q.byKey[key]
	if l != nil {
		return l
	}
	if last := len(q.spare) - 1; last >= 0 {
		l, q.spare = q.spare[last], q.spare[:last]
	} else {
		l = newLane[T](q.table.Conflicts)
	}
	l.key, q.byKey[key] = key, l
	return l
}

// AddAhead adds e for a transaction that has the entries held. It passes all that wait
// for those, directly or not: they cannot run before the transaction ends, so to wait
// for them would be a deadlock. That can also free one of the entries held.
func (q *Queue[T]) AddAhead(e *Entry[T], held func(T) bool) {
	if q.Add(e); e.Free() {
		return
	}
	q.Remove(e, nil)
	var behind []*Entry[T]
	barred := map[*lane[T]]Modes{}
	for other := range q.All {
		if !held(other.Value) {
			if !slices.ContainsFunc(other.slots, func(s slot[T]) bool { return barred[s.lane].Has(other.Mode) }) {
				continue
			}
			behind = append(behind, other)
		}
		for _, s := range other.slots {
			barred[s.lane] |= s.lane.conflicts[other.Mode]
		}
	}
	for _, other := range slices.Backward(behind) {
		q.Remove(other, nil)
	}
	q.Add(e)
	for _, other := range behind {
		q.Add(other)
	}
}

// Remove takes e out, free or not, and appends to freed those that it was the last to block.
func (q *Queue[T]) Remove(e *Entry[T], freed []T) []T {
	if e.prev == nil {
		q.first = e.next
	} else {
		e.prev.next = e.next
	}
	if e.next == nil {
		q.last = e.prev
	} else {
		e.next.prev = e.prev
	}
	q.size--
	for i := range e.slots {
		l := e.slots[i].lane
		if freed = l.remove(&e.slots[i], freed); l.last == nil && l != q.whole {
			if delete(q.byKey, l.key); len(q.spare) < maxSpare {
				q.spare = append(q.spare, l)
			}
		}
	}
	e.prev, e.next, e.slots, e.room = nil, nil, nil, [2]slot[T]{}
	return freed
}

// Blockers yields earlier entries that e conflicts with, some perhaps twice. Any that
// it leaves out blocks one of those.
func (e *Entry[T]) Blockers() iter.Seq[T] {
	return func(yield func(T) bool) {
		for _, own := range e.slots {
			conflicts := own.lane.conflicts
			open := conflicts[e.Mode]
			for s := own.prev; s != nil && open != 0 && !own.passed; s = s.prev {
				if mode := s.entry.Mode; open.Has(mode) {
					if !yield(s.entry.Value) {
						return
					}
					open &^= conflicts[mode]
				}
			}
		}
	}
}
