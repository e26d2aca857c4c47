package clag

import (
	"slices"
	"time"

	"github.com/urgc/urgc/internal/wire"
	"github.com/urgc/urgc/urgc"
)

// phase is how far a process has come on its way through a group.
type phase uint8

const (
	discovering phase = iota // it has no group: it founds one or finds one
	joining                  // it follows a group, and has no vote
	serving                  // it is in the view
	leaving                  // it is on its way out, and votes for as long as it is needed
)

// standing is where a process stands. Membership writes it, and the other parts read it.
type standing struct {
	phase      phase
	group      wire.GroupID   // zero while discovering
	since      wire.Time      // when this process first knew the group
	original   bool           // it has the founding of that group on its disk
	superseded wire.GroupID   // the group that an operator gave up for this one
	ancestors  []wire.GroupID // and those given up before, the latest first; it may begin with superseded
	verdict    wire.Verdict
	founders   wire.Digest
	pledged    wire.Features // it only grows, and is saved before anyone hears of it
	gc         *urgc.Entity  // nil until there is a log to follow

	wish    bool  // to leave once our messages are ordered; set in any phase
	removed bool  // and that is an operator's wish
	cause   error // why we are leaving; set exactly in that phase
	stuck   bool  // the group turns, and nothing that we ask for arrives
	zombie  bool  // we deliver no more
	retired bool  // the view without us is final here
	err     error // set when all is over
}

// isMember reports whether this process votes in the latest view that it knows.
func (s *standing) isMember() bool { return s.gc != nil && s.gc.Self() != wire.NoRank }

// age is how long ago, at least, another group had this one's place. Without disks a founding
// may be a restart, but to found a group on disks anew, an operator must empty them all.
func (s *standing) age(now wire.Time) time.Duration {
	if s.original {
		return now - s.since + time.Hour
	}
	return now - s.since
}

func (s *standing) staying() bool { return !s.wish && s.phase != leaving }

// accepts reports whether a process has all that this one has pledged.
func (s *standing) accepts(has wire.Features) bool { return has.Covers(s.pledged) }

// describe fills in what a segment's head says of the standing.
func (s *standing) describe(head *wire.Head) {
	head.Supersedes, head.Founders, head.Pledged = s.superseded, s.founders, s.pledged
	head.Past = wire.Past{Lineage: s.lineage(), Verdict: s.verdict}
	if s.gc != nil {
		head.Past.Proof = wire.Proof{Index: head.Final.Index, Sum: s.gc.Sum()}
	}
}

// lineage is every group that was given up on the way to this one, the latest first.
func (s *standing) lineage() []wire.GroupID {
	if s.superseded == 0 || slices.Contains(s.ancestors, s.superseded) {
		return s.ancestors
	}
	return slices.Concat([]wire.GroupID{s.superseded}, s.ancestors[:min(len(s.ancestors), wire.MaxLineage-1)])
}

// outdates reports whether something has changed since that head which must be saved.
func (s *standing) outdates(head *wire.Head) bool {
	return head.Pledged != s.pledged || len(head.Past.Lineage) < len(s.ancestors)
}

// leave settles that the process goes. The first cause stands.
func (s *standing) leave(cause error) {
	if s.phase != leaving {
		s.phase, s.cause = leaving, cause
	}
}
