package urgc

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/urgc/urgc/groupview"
	"github.com/urgc/urgc/internal/wire"
)

// loner is the host of a group of one, which holds one chunk.
type loner struct {
	checksum uint32
	final    []uint32 // the checksums of the cuts
}

func (*loner) Send(wire.MemberID, []byte)                      {}
func (*loner) Saved(wire.Vote) bool                            { return true }
func (*loner) Leased(wire.Subrun) bool                         { return false }
func (*loner) SendAhead(wire.MemberID, []byte)                 {}
func (*loner) Held() []wire.Seq                                { return []wire.Seq{1} }
func (*loner) Orderable() []wire.Seq                           { return []wire.Seq{1} }
func (*loner) Need(*wire.Entry)                                {}
func (*loner) Refute(wire.Rank, wire.Seq)                      {}
func (*loner) Distrust()                                       {}
func (*loner) Joiner(wire.Time) wire.Member                    { return wire.Member{} }
func (*loner) History(wire.Index) (wire.Index, bool)           { return 0, false }
func (*loner) Room() bool                                      { return true }
func (*loner) Install(wire.Time, *groupview.View)              {}
func (h *loner) Checksum(wire.Rank, wire.Seq, wire.Seq) uint32 { return h.checksum }
func (h *loner) Final(_ wire.Time, e *wire.Entry)              { h.final = append(h.final, e.Cuts[0].Checksum) }

func (*loner) Propose(_ wire.Time, p *Proposal) {
	if p.Ordered[0] == 0 {
		p.Cuts = append(p.Cuts, wire.Cut{UpTo: 1})
	}
}

// alone gives an entity with a sealed log, and the entry that it would decide next if its chunk had a checksum.
func alone(h *loner) (*Entity, func(checksum uint32) *wire.Entry) {
	e := New(0, Config{Self: 1, ExcludeAfter: time.Second}, h, &wire.Point{View: 1, Members: []wire.Member{{ID: 1, Name: "a"}}, Frontier: []wire.Seq{0}})
	e.SetSum(99)
	stamp := wire.Stamp{Index: 1, View: 1, Subrun: e.turn.subrun}
	return e, func(checksum uint32) *wire.Entry {
		return &wire.Entry{Stamp: stamp, Before: 99, Cuts: []wire.Cut{{UpTo: 1, Checksum: checksum}}}
	}
}

func TestACoordinatorDoesNotTakeItsCopysEntryForItsOwn(t *testing.T) {
	h := &loner{checksum: 7}
	e, entry := alone(h)
	e.Learn(entry(8), false)
	for now := wire.Time(0); now < 5*time.Second; now += time.Millisecond {
		e.Step(now)
	}
	assert.Equal(t, []uint32{7}, h.final)
}

func TestAnEntryThatReplacesAnotherOfItsStampIsCheckedAgain(t *testing.T) {
	e, entry := alone(&loner{checksum: 7})
	e.Learn(entry(7), false)
	assert.True(t, e.holds(entry(7).Stamp))
	e.Distrust()
	e.Learn(entry(8), false)
	assert.False(t, e.holds(entry(8).Stamp))
}
