package replica

import (
	"errors"
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/urgc/urgc/clag"
	"github.com/urgc/urgc/groupview"
	"github.com/urgc/urgc/internal/client/sessions"
	"github.com/urgc/urgc/internal/wal"
	"github.com/urgc/urgc/internal/wire"
)

const self, other wire.MemberID = 1, 2

// fake is an entity and its agent, in whatever state a test sets.
type fake struct {
	group              wire.GroupID
	order              wire.Order
	resumed, resuming  bool
	suicide, err       error
	expelled, stranded bool

	made, inherited []sessions.Saved
	gaveUp          []wire.Order
}

func (f *fake) Group() wire.GroupID           { return f.group }
func (f *fake) Order() wire.Order             { return f.order }
func (f *fake) Resumed() bool                 { return f.resumed }
func (f *fake) Resuming() bool                { return f.resuming }
func (f *fake) Suicide() error                { return f.suicide }
func (f *fake) Err() error                    { return f.err }
func (f *fake) ExitState() (bool, bool)       { return f.expelled, f.stranded }
func (f *fake) agent() agent                  { return f }
func (f *fake) Saved() []sessions.Saved       { return f.made }
func (f *fake) GiveUpReplies(upTo wire.Order) { f.gaveUp = append(f.gaveUp, upTo) }

func (f *fake) Reply(saved sessions.Saved, inherited bool) bool {
	if inherited {
		f.inherited = append(f.inherited, saved)
	}
	return true
}

func message(order wire.Order) *clag.Event { return &clag.Event{Kind: clag.EventMessage, Order: order} }

func sessionEnd(after wire.Order) *clag.Event {
	return &clag.Event{Kind: clag.EventSessionEnded, Order: after}
}

func view(order wire.Order, member wire.MemberID) *clag.Event {
	return &clag.Event{Kind: clag.EventView, Order: order, View: &groupview.View{Members: []wire.Member{{ID: member}}}}
}

// logFrom is what the next incarnation finds in a log that begins after start.
func logFrom(r *Replica, start wire.Order) *wal.Found {
	found := &wal.Found{After: r.LogOptions(wal.Options{}).After, Start: &wire.Checkpoint{}}
	found.Start.Order = start
	return found
}

// founder is durable, and its application has the events up to 9.
func founder(cfg Config) (*Replica, *fake) {
	r, e := New(cfg), &fake{group: 7}
	r.begin(self, e, logFrom(r, 0))
	r.Event(view(1, self))
	r.Row(&clag.Row{First: 2, Last: 9})
	r.Stepped()
	return r, e
}

func TestWhoReturns(t *testing.T) {
	for name, c := range map[string]struct {
		cause                            error
		rejoin, durable, worked, leaving bool
		expelled, stranded, want         bool
	}{
		"in memory":             {cause: clag.ErrExcluded},
		"in memory, asked to":   {cause: clag.ErrExcluded, rejoin: true, want: true},
		"leaving":               {cause: clag.ErrExcluded, rejoin: true, leaving: true},
		"no suicide":            {cause: errors.New("disk full"), rejoin: true, durable: true, expelled: true},
		"excluded":              {cause: clag.ErrExcluded, durable: true, worked: true, expelled: true, want: true},
		"a gap at the start":    {cause: clag.ErrHistoryLost, durable: true, stranded: true, want: true},
		"a gap later":           {cause: clag.ErrHistoryLost, durable: true, worked: true, stranded: true},
		"a gap later, asked to": {cause: clag.ErrHistoryLost, rejoin: true, durable: true, worked: true, stranded: true, want: true},
		"still in the view":     {cause: clag.ErrHistoryLost, rejoin: true, durable: true},
		"stalled":               {cause: clag.ErrStalled, durable: true, expelled: true},
		"stalled, asked to":     {cause: clag.ErrStalled, rejoin: true, durable: true, want: true},
	} {
		r := New(Config{Rejoin: c.rejoin})
		var found *wal.Found
		if c.durable {
			found = &wal.Found{}
		}
		if r.begin(self, &fake{expelled: c.expelled, stranded: c.stranded}, found); c.worked {
			r.Event(view(1, self))
		}
		r.Stepped()
		assert.Equal(t, c.want, r.Returns(c.cause, c.leaving), name)
	}
}

func TestTheNextIncarnationStartsWhereTheApplicationIs(t *testing.T) {
	founders := []string{"a"}
	r := New(Config{After: 4})
	assert.Equal(t, wal.Options{Cluster: "c", After: 4}, r.LogOptions(wal.Options{Cluster: "c"}))
	assert.Equal(t, founders, r.Founders(founders))
	r.begin(self, &fake{}, logFrom(r, 0))
	assert.EqualValues(t, 4, r.LogOptions(wal.Options{}).After, "it has been told nothing, and still wants none of those")

	r, e := founder(Config{HasState: true})
	e.expelled = true
	assert.Equal(t, wal.Options{Stateful: true, After: 9, Expelled: true}, r.LogOptions(wal.Options{}))
	assert.Empty(t, r.Founders(founders))
}

func TestAJoinerIsToldOfItsGap(t *testing.T) {
	for group, want := range map[wire.GroupID]Gap{7: {10, 19}, 8: {1, 19}} {
		r, _ := founder(Config{})
		assert.Zero(t, r.begin(self, &fake{group: group}, nil))
		assert.Equal(t, Verdict{Show: true}, r.Event(view(15, other)))
		assert.EqualValues(t, 9, r.Order(), "events before admission may be void")
		assert.False(t, r.Serving())
		assert.Equal(t, Verdict{Show: true, Admits: true, Gap: want}, r.Event(view(20, self)))
		assert.Equal(t, Verdict{Show: true}, r.Event(view(21, self)))
		assert.True(t, r.Serving())
	}
}

func TestAReplayShowsNothingTwice(t *testing.T) {
	r, _ := founder(Config{})
	assert.Equal(t, Start{Resumed: true, Order: 3}, r.begin(self, &fake{group: 7, resumed: true}, logFrom(r, 3)))
	assert.False(t, r.Event(message(4)).Show)
	assert.False(t, r.Event(sessionEnd(4)).Show)
	assert.False(t, r.Row(&clag.Row{First: 9, Last: 10}))
	assert.True(t, r.Row(&clag.Row{First: 10, Last: 12}))
	assert.EqualValues(t, 12, r.Order())
}

func TestEndsOfSessionsAtTheBoundaryAreCounted(t *testing.T) {
	r, _ := founder(Config{})
	r.Event(sessionEnd(9))
	r.begin(self, &fake{group: 7, resumed: true}, logFrom(r, 3))
	assert.False(t, r.Event(message(9)).Show)
	assert.False(t, r.Event(sessionEnd(9)).Show)
	assert.True(t, r.Event(sessionEnd(9)).Show)
	assert.True(t, r.Event(&clag.Event{Kind: clag.EventSnapshot, Order: 9}).Show)
	assert.True(t, r.Event(message(10)).Show)
}

func TestAViewThatIsNotShownStillAdmits(t *testing.T) {
	r := New(Config{After: 30})
	r.begin(self, &fake{}, logFrom(r, 0))
	assert.Equal(t, Verdict{Admits: true}, r.Event(view(20, self)))
	assert.True(t, r.Own(self, false))
	assert.False(t, r.Own(self, true))
	assert.False(t, r.Own(other, false))
}

func TestALogThatBeginsLateGivesAGapOrASnapshot(t *testing.T) {
	r, _ := founder(Config{})
	assert.Equal(t, Start{Resumed: true, Order: 12, Gap: Gap{10, 12}}, r.begin(self, &fake{resumed: true}, logFrom(r, 12)))
	assert.EqualValues(t, 12, r.Order())

	r, _ = founder(Config{HasState: true})
	found := logFrom(r, 12)
	found.State = &wal.Blob{}
	assert.Equal(t, Start{Resumed: true, Order: 12, State: found.State}, r.begin(self, &fake{resumed: true}, found))
}

func TestEventsAfterAnOlderSnapshotAreShownAgain(t *testing.T) {
	r, _ := founder(Config{HasState: true})
	r.begin(self, &fake{group: 7}, logFrom(r, 0))
	assert.True(t, r.Event(message(8)).Show)
}

func TestChangesAreReportedOnce(t *testing.T) {
	r, e := New(Config{}), &fake{resumed: true, resuming: true}
	r.begin(self, e, logFrom(r, 0))
	assert.Zero(t, r.Stepped())
	e.resuming = false
	assert.Equal(t, Change{Ready: true}, r.Stepped())
	e.suicide = clag.ErrStalled
	assert.Equal(t, Change{Zombie: clag.ErrStalled}, r.Stepped())
	assert.Zero(t, r.Stepped())
	e.err = clag.ErrStalled
	assert.False(t, r.Serving())
}

func TestRepliesWaitUntilTheirRequestsAreKnownAgain(t *testing.T) {
	r, first := founder(Config{Replies: true, After: 1})
	first.made = []sessions.Saved{{Order: 5}}
	second := &fake{group: 7, resumed: true, order: 8}
	r.begin(self, second, logFrom(r, 0))
	r.Reply(sessions.Saved{Order: 9})
	assert.Zero(t, r.Stepped())
	assert.Empty(t, second.inherited)

	// The second ends before its replay does.
	third := &fake{group: 7, resumed: true, order: 9}
	r.begin(self, third, logFrom(r, 0))
	assert.Equal(t, Change{Replied: true}, r.Stepped())
	r.Reply(sessions.Saved{Order: 10})
	assert.Zero(t, r.Stepped())
	assert.Equal(t, []sessions.Saved{{Order: 5}, {Order: 9}}, third.inherited)
	assert.Equal(t, []wire.Order{1}, third.gaveUp)
}
