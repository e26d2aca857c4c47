// Package wire holds the protocol's vocabulary and the encoding of its frames.
// docs/design/wire.md describes the format. A json tag gives the name under which a field
// stands in the recorded datagrams, which never change.
package wire

import (
	"math"
	"math/bits"
	"time"
	"unicode"
	"unicode/utf8"
)

const (
	// MaxMembers bounds a view, so that a Set fits one word.
	MaxMembers = 64
	// MaxName bounds a member's name, in bytes.
	MaxName = 64
	// MaxMessage bounds the payload of a message, in bytes.
	MaxMessage = 16 << 20
)

type (
	// MemberID is one incarnation of a process, drawn at random.
	MemberID uint64
	// GroupID is one line of views, drawn at random when it is founded.
	GroupID uint64
	// ViewNumber counts views from 1.
	ViewNumber uint64
	// Subrun counts the subruns of one view. Zero means none.
	Subrun uint64
	// Index counts the entries of the log from 1.
	Index uint64
	// Seq counts the chunks of one source from 1.
	Seq uint64
	// Order counts delivered events from 1.
	Order uint64
	// Rank is a member's place in a view, which is sorted by name.
	Rank uint8
	// Digest stands for a list of founders.
	Digest uint64
	// Attempt counts one process's tries to join.
	Attempt uint64
)

const (
	// Everyone addresses a frame to the whole group.
	Everyone MemberID = 0
	// NoRank is the rank of a process outside the view.
	NoRank Rank = math.MaxUint8
)

// Time is a reading of a monotonic clock with an arbitrary start.
type Time = time.Duration

// Never is a deadline that does not come.
const Never Time = math.MaxInt64

// Set is a set of ranks. NoRank is in no set.
type Set uint64

// Only returns the set that holds just r.
func Only(r Rank) Set { return 1 << r }

// Has reports whether r is in the set.
func (s Set) Has(r Rank) bool { return s&Only(r) != 0 }

// Len counts the set.
func (s Set) Len() int { return bits.OnesCount64(uint64(s)) }

// Ranks yields the set in rising order.
func (s Set) Ranks(yield func(Rank) bool) {
	for ; s != 0 && yield(Rank(bits.TrailingZeros64(uint64(s)))); s &= s - 1 {
	}
}

// Member is one incarnation and its name.
type Member struct {
	ID   MemberID
	Name string
}

// ValidName reports whether name is 1 to MaxName bytes of printable UTF-8 with
// no space or comma, so that it is safe in lists, logs and terminals.
func ValidName(name string) bool {
	for _, r := range name {
		if !unicode.IsPrint(r) || r == ' ' || r == ',' {
			return false
		}
	}
	return name != "" && len(name) <= MaxName && utf8.ValidString(name)
}

// Stamp names an entry. A subrun decides once and an entry names its parent,
// so a stamp also names the whole log up to that entry.
type Stamp struct {
	Index  Index
	View   ViewNumber
	Subrun Subrun
}

// Cut orders one source's stream up to a chunk.
type Cut struct {
	Source   Rank
	Checksum uint32 `json:",omitzero"` // CRC-32C of the chunks that it adds, in a sealed entry
	UpTo     Seq
}

// Change turns a view into the next one. The zero Change changes nothing.
type Change struct {
	Remove Set
	Add    Member // nobody if its ID is zero
	First  Rank   // who coordinates first, as a rank in the new view
}

// None reports whether the change leaves the view as it is.
func (c Change) None() bool { return c.Remove == 0 && c.Add.ID == 0 }

// Entry is a decision that ordered something: chunks, then perhaps a view.
type Entry struct {
	Stamp
	Parent Stamp
	Cuts   []Cut
	Change Change
	// Before is the sum of the log up to Parent. An entry that has one is sealed.
	Before Sum `json:",omitzero"`
}

// CopyFrom makes e a copy of from, reusing e's storage.
func (e *Entry) CopyFrom(from *Entry) {
	cuts := e.Cuts[:0]
	cuts = append(cuts, from.Cuts...)
	*e = *from
	e.Cuts = cuts
}
