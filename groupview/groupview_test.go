package groupview_test

import (
	"fmt"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/urgc/urgc/groupview"
	"github.com/urgc/urgc/internal/wire"
)

const excludeAfter = 3 * time.Second

// viewOf has the members m00, m01 ... with the incarnations 1, 2 ...
func viewOf(n int) *groupview.View {
	v := &groupview.View{Number: 1}
	for i := range n {
		v.Members = append(v.Members, wire.Member{ID: wire.MemberID(i + 1), Name: fmt.Sprintf("m%02d", i)})
	}
	return v
}

func TestMajority(t *testing.T) {
	for n, least := range map[int]int{1: 1, 2: 2, 3: 2, 4: 3, 5: 3, 64: 33} {
		v := viewOf(n)
		assert.Equal(t, n, v.All().Len())
		assert.True(t, v.IsMajority(1<<least-1), n)
		assert.False(t, v.IsMajority(1<<(least-1)-1), n)
	}
}

func TestTurn(t *testing.T) {
	v := viewOf(5)
	assert.EqualValues(t, 2, v.Coordinator(12))
	for among, want := range map[wire.Set]wire.Subrun{0b11111: 13, 0b10001: 14, 0b00100: 17, 0: 13, 1 << 40: 13} {
		assert.Equal(t, want, v.Turn(12, among), "%b", among)
	}
}

func TestNextView(t *testing.T) {
	v := viewOf(3)
	next := v.Next(wire.Change{Remove: 0b010, Add: wire.Member{ID: 9, Name: "a"}})
	assert.EqualValues(t, 2, next.Number)
	assert.Equal(t, []string{"a", "m00", "m02"}, next.Names(1<<64-1))
	assert.EqualValues(t, 1, next.Rank(1))
	assert.Equal(t, wire.NoRank, next.Rank(2))
	assert.Equal(t, viewOf(3), v)
}

func TestFits(t *testing.T) {
	at := wire.Stamp{Index: 1, View: 1}
	stranger := wire.Member{ID: 99, Name: "x"}
	good := wire.Entry{Stamp: at, Cuts: []wire.Cut{{Source: 2}}, Change: wire.Change{Remove: 0b11, Add: stranger}}
	assert.True(t, viewOf(3).Fits(&good))
	assert.False(t, viewOf(64).Fits(&good), "a full view")
	for name, e := range map[string]wire.Entry{
		"another view":     {Stamp: wire.Stamp{View: 2}},
		"unknown source":   {Stamp: at, Cuts: []wire.Cut{{Source: 0}, {Source: 3}}},
		"unknown leaver":   {Stamp: at, Change: wire.Change{Remove: 0b1000}},
		"nobody left":      {Stamp: at, Change: wire.Change{Remove: 0b111}},
		"name in use":      {Stamp: at, Change: wire.Change{Add: wire.Member{ID: 99, Name: "m01"}}},
		"already a member": {Stamp: at, Change: wire.Change{Add: wire.Member{ID: 2, Name: "x"}}},
	} {
		assert.False(t, viewOf(3).Fits(&e), name)
	}
}

// scene is a group as rank 0 watches it.
type scene struct {
	*groupview.Watch
	now     wire.Time
	subrun  wire.Subrun
	leaving wire.Set
	zombies wire.Set
}

func newScene(n int) *scene {
	return &scene{Watch: groupview.NewWatch(0, viewOf(n), 1, excludeAfter, nil), subrun: 10}
}

func (s *scene) report(r wire.Rank) *wire.Report {
	return &wire.Report{View: 1, Subrun: s.subrun, Accepted: s.subrun - 1, Leaving: (s.leaving | s.zombies).Has(r), Zombie: s.zombies.Has(r)}
}

// turn runs subruns of one length, in which only some members answer.
func (s *scene) turn(times int, each time.Duration, answering wire.Set) {
	for range times {
		s.now += each
		s.Turned(s.now, 0)
		s.subrun++
		for r := range (answering &^ 1).Ranks {
			s.Hear(s.now, r, s.report(r), s.subrun)
		}
	}
}

func TestMuteTakesTimeAndARotation(t *testing.T) {
	s := newScene(3)
	s.turn(2999, time.Millisecond, 0b011)
	assert.Zero(t, s.Mute(excludeAfter))
	s.turn(1, time.Millisecond, 0b011)
	assert.EqualValues(t, 0b100, s.Mute(excludeAfter))
	s.Turned(s.now, 0b100)
	assert.Zero(t, s.Mute(excludeAfter), "a coordinator has heard it")

	s = newScene(64)
	s.turn(63, groupview.Heartbeat, 0b011)
	assert.Zero(t, s.Mute(excludeAfter))
	s.turn(1, groupview.Heartbeat, 0b011)
	assert.Equal(t, 62, s.Mute(excludeAfter).Len())
}

func TestOwnPauseMakesNobodyMute(t *testing.T) {
	s := newScene(3)
	s.turn(5, time.Hour, 0)
	assert.Zero(t, s.Mute(excludeAfter))
}

func TestDeafMemberIsMuteThoughItTalks(t *testing.T) {
	s := newScene(3)
	stuck := s.report(2)
	for range 40 {
		s.Hear(s.now, 2, stuck, s.subrun)
		s.turn(1, groupview.Heartbeat, 0b011)
	}
	assert.EqualValues(t, 0b100, s.Mute(excludeAfter))
	stuck.History++
	s.Hear(s.now, 2, stuck, s.subrun)
	assert.Zero(t, s.Mute(excludeAfter), "one that is catching up is not")
}

func TestHearsayIsNotPassedOn(t *testing.T) {
	s := newScene(3)
	s.turn(10, groupview.Heartbeat, 0b011)
	s.Turned(s.now, 0b111)
	assert.EqualValues(t, 0b011, s.Coordinate(s.now))
}

func TestSkipLastsLongerEachTime(t *testing.T) {
	s := newScene(3)
	spell := func() time.Duration {
		start := s.now
		for s.SetSkipped(s.now, 0b100); s.Skipped() != 0 && s.now-start < time.Minute; s.Coordinate(s.now) {
			s.turn(1, time.Millisecond, 0b111)
		}
		return s.now - start
	}
	first := spell()
	assert.Equal(t, 2*first, spell())
	for range 20 {
		assert.LessOrEqual(t, spell(), 2*time.Second)
	}
	s.turn(100, groupview.Heartbeat, 0b111)
	assert.Equal(t, first, spell(), "good conduct is forgiven")

	s.SetSkipped(s.now, 0b100)
	s.turn(100, groupview.Heartbeat, 0b011)
	s.Coordinate(s.now)
	assert.EqualValues(t, 0b100, s.Skipped(), "time alone lets nobody back")
}

func TestWatchCarriesOverToTheNextView(t *testing.T) {
	s := newScene(3)
	s.turn(40, groupview.Heartbeat, 0b011)
	s.SetSkipped(s.now, 0b100)
	next := viewOf(3).Next(wire.Change{Add: wire.Member{ID: 9, Name: "a"}})
	w := groupview.NewWatch(s.now, next, 1, excludeAfter, s.Watch)
	assert.EqualValues(t, 0b1000, w.Mute(excludeAfter))
	assert.EqualValues(t, 0b1001, w.Skipped(), "a newcomer must first keep up")
	assert.Zero(t, w.Peer(2).Report, "no vote crosses views")
}

func TestChange(t *testing.T) {
	joiner := wire.Member{ID: 99, Name: "a"}
	for name, test := range map[string]struct {
		n                      int
		dead, leaving, zombies wire.Set
		deadFor                int // heartbeats
		joiner                 wire.Member
		want                   wire.Change
	}{
		"all is well":           {n: 3, deadFor: 40},
		"not dead for long":     {n: 3, dead: 0b100, deadFor: 20},
		"two of five dead":      {n: 5, dead: 0b10100, deadFor: 40, want: wire.Change{Remove: 0b10100}},
		"a leaver":              {n: 3, leaving: 0b010, deadFor: 1, want: wire.Change{Remove: 0b010}},
		"we leave":              {n: 2, leaving: 0b01, deadFor: 1, want: wire.Change{Remove: 0b01}},
		"the last one stays":    {n: 1, leaving: 0b1, deadFor: 1},
		"a minority at a time":  {n: 5, leaving: 0b11110, deadFor: 1, want: wire.Change{Remove: 0b00110}},
		"zombies go first":      {n: 3, leaving: 0b010, zombies: 0b100, deadFor: 1, want: wire.Change{Remove: 0b100}},
		"a needed leaver stays": {n: 3, dead: 0b100, leaving: 0b010, deadFor: 5},
		"a joiner":              {n: 3, joiner: joiner, deadFor: 1, want: wire.Change{Add: joiner, First: 1}},
		"its name is in use":    {n: 3, joiner: wire.Member{ID: 99, Name: "m01"}, deadFor: 1},
	} {
		s := newScene(test.n)
		s.leaving, s.zombies = test.leaving, test.zombies
		s.turn(test.deadFor, groupview.Heartbeat, viewOf(test.n).All()&^test.dead)
		assert.Equal(t, test.want, s.Change(s.now, s.subrun, s.report(0), test.joiner, groupview.Floor{}), name)
	}
}
