// Package history is the paper's history buffer: a ring of the latest k x n
// final decisions, also bounded in bytes. Members recover from one another's
// rings what they missed.
//
// It is a layer of the stack and a plain state machine. Programs use package uic.
package history

import (
	"math/bits"

	"github.com/urgc/urgc/internal/paged"
	"github.com/urgc/urgc/internal/wire"
)

// Bytes counts the bytes that entries and their payloads take in memory.
type Bytes int64

// slotBytes is what a slot costs besides its cuts and payloads.
const (
	slotBytes Bytes = 160
	cutBytes  Bytes = 16
)

// Ring holds consecutive entries, each with a T that leads to its payloads. It
// grows as it is needed, and then reuses its slots. Its zero value is empty and
// expects index 1.
type Ring[T any] struct {
	slots  paged.Window[wire.Index, slot[T]]
	before wire.Index
	last   wire.Index
	origin Bytes // the running size at index before
	spare  []wire.Cut
}

type slot[T any] struct {
	entry    wire.Entry
	payloads T
	end      Bytes
}

// Reset empties the ring, which then expects the entry after index.
func (r *Ring[T]) Reset(index wire.Index) { *r = Ring[T]{before: index, last: index} }

// Oldest is the index of the first entry kept, or Last+1 if there is none.
func (r *Ring[T]) Oldest() wire.Index { return r.before + 1 }

// Last is the index of the newest entry.
func (r *Ring[T]) Last() wire.Index { return r.last }

func (r *Ring[T]) slot(i wire.Index) *slot[T] { return r.slots.At(i) }

// At returns an entry from Oldest to Last, valid until the ring changes.
func (r *Ring[T]) At(i wire.Index) (*wire.Entry, T) {
	if i <= r.before || i > r.last {
		panic("history: index outside the ring")
	}
	s := r.slot(i)
	return &s.entry, s.payloads
}

// After returns the size of the entries kept after an index.
func (r *Ring[T]) After(i wire.Index) Bytes { return r.upTo(r.last) - r.upTo(min(i, r.last)) }

func (r *Ring[T]) upTo(i wire.Index) Bytes {
	if i <= r.before {
		return r.origin
	}
	return r.slot(i).end
}

// Append copies in the entry after Last, whose payloads take size bytes.
func (r *Ring[T]) Append(e *wire.Entry, payloads T, size Bytes) {
	if e.Index != r.last+1 {
		panic("history: entry out of sequence")
	}
	r.slots.Cover(r.Oldest(), e.Index)
	s := r.slot(e.Index)
	s.end = r.upTo(r.last) + size + slotBytes + cutBytes*Bytes(len(e.Cuts))
	if cap(s.entry.Cuts) < len(e.Cuts) {
		s.entry.Cuts = r.carve(len(e.Cuts))
	}
	s.entry.CopyFrom(e)
	s.payloads = payloads
	r.last++
}

// carve returns room for n cuts. The ring takes in new slots whenever decisions
// get smaller, and one allocation for each would then be one for each message.
func (r *Ring[T]) carve(n int) []wire.Cut {
	n = 1 << bits.Len(uint(n-1))
	if len(r.spare) < n {
		r.spare = make([]wire.Cut, max(n, min(4*int(r.last-r.before), 4096)))
	}
	cuts := r.spare[:0:n]
	r.spare = r.spare[n:]
	return cuts
}

// Trim overwrites the oldest entries until the ring fits both bounds, but none
// after index spare. It passes each to free.
func (r *Ring[T]) Trim(slots int, bytes Bytes, spare wire.Index, free func(*wire.Entry, T)) {
	for r.before < min(spare, r.last) && (int(r.last-r.before) > slots || r.After(r.before) > bytes) {
		r.before++
		s := r.slot(r.before)
		r.origin = s.end
		free(&s.entry, s.payloads)
		var none T
		s.payloads = none
	}
}
