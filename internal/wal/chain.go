package wal

import (
	"math"
	"slices"

	"github.com/urgc/urgc/internal/wire"
)

// Segment describes one file of the log, and those that go with it.
type Segment struct {
	Number Number
	Head   wire.Head
	Size   int64
	// Checkpointed says that the checkpoint at its start is known, and Order is that of
	// the last event before it.
	Checkpointed bool
	Order        wire.Order
	// StateSize is that of the application's snapshot at its start, if there is one.
	StateSize int64

	checkpointSize int64
	bornAt         Position
	pins           int  // jobs that need it to stay
	linked         bool // its head says Fresh on disk, and yet a copied segment leads up to it
	harm
}

// founding reports whether nothing precedes the segment, not even the first view.
func (s *Segment) founding() bool {
	return s.Head.Fresh && s.Head.View != 0 && s.Head.Final.Index == 0 && s.Head.Admitted
}

func (s *Segment) hasState() bool { return s.StateSize != 0 }
func (s *Segment) restores() bool { return s.Checkpointed && s.hasState() }

// Segments lists the segments of a directory.
type Segments struct {
	all   []*Segment // with consecutive numbers
	first int        // of the chain
}

// chain is those that lead up to the last with no break.
func (c *Segments) chain() []*Segment { return c.all[c.first:] }

// First is the oldest segment from which the log runs on with no break.
func (c *Segments) First() *Segment { return c.all[c.first] }

// Last is the segment that is being written, or nil before the first.
func (c *Segments) Last() *Segment {
	if len(c.all) == 0 {
		return nil
	}
	return c.all[len(c.all)-1]
}

// HasState reports whether the log runs on from a snapshot of the application.
func (c *Segments) HasState() bool { return slices.ContainsFunc(c.chain(), (*Segment).hasState) }

// Get returns a segment, or nil if it is gone or yet to come.
func (c *Segments) Get(n Number) *Segment {
	if last := c.Last(); last == nil || n > last.Number || n < c.all[0].Number {
		return nil
	}
	return c.all[n-c.all[0].Number]
}

func (c *Segments) closed() []*Segment { return c.all[c.first:max(c.first, len(c.all)-1)] }

// slot extends the list up to a number. A segment is missing until its log is surveyed.
func (c *Segments) slot(n Number) *Segment {
	for last := c.Last(); last == nil || last.Number < n; last = c.Last() {
		s := &Segment{Number: n}
		if last != nil {
			s.Number = last.Number + 1
		}
		s.headless, s.logErr = true, damaged(s.Number.name(logSuffix), 0, "the file is missing")
		s.leadsOn = last == nil || last.leadsOn // to guess otherwise would drop all before it
		c.all = append(c.all, s)
	}
	return c.Last()
}

// size is the size of all that counts against the limit.
func (c *Segments) size() (size int64) {
	for _, s := range c.chain() {
		size += s.Size + s.checkpointSize
	}
	return size
}

// Usage gives the size of all files, and the first event that can be read from
// them, or zero if there is no checkpoint to read from.
func (c *Segments) Usage() (size int64, oldest wire.Order) {
	for _, s := range c.all {
		size += s.Size + s.checkpointSize + s.StateSize
	}
	return size, c.FirstEvent()
}

// FirstEvent is the second result of Usage.
func (c *Segments) FirstEvent() wire.Order {
	for _, s := range c.chain() {
		if s.Checkpointed {
			return s.Order + 1
		}
	}
	return 0
}

// WithOrder returns the segment to read for the event after an order number. If
// there is none, it gives the last order number that is gone.
func (c *Segments) WithOrder(after wire.Order) (found *Segment, gone wire.Order) {
	gone = math.MaxUint64
	for _, s := range c.chain() {
		if s.Checkpointed && s.Order <= after {
			if found = s; s.hopeless {
				found = nil
			}
		} else if s.Checkpointed {
			return found, s.Order
		}
	}
	return found, gone
}

// Before returns the latest segment that has a checkpoint and begins before an entry, or nil.
func (c *Segments) Before(index wire.Index) (found *Segment) {
	for _, s := range c.chain() {
		if s.Checkpointed && s.Head.Final.Index < index {
			found = s
		}
	}
	return found
}

// NeedsInitialState returns the segment that begins the group's log, if a restart
// would replay from there with no snapshot to restore first. Otherwise it returns nil.
func (c *Segments) NeedsInitialState() *Segment {
	if c.Last() == nil || !c.First().founding() || slices.ContainsFunc(c.chain(), (*Segment).restores) {
		return nil
	}
	return c.First()
}
