package sim

import (
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/urgc/urgc/clag"
	"github.com/urgc/urgc/internal/wire"
)

// upgrading is a group in which these hosts run the first release.
func upgrading(o Options, first ...Host) Options {
	o.Member.Features, o.First = wire.Supported, map[Host]bool{}
	for _, h := range first {
		o.First[h] = true
	}
	return o
}

func (s script) switchedOn(limit time.Duration, nodes ...*Node) {
	s.t.Helper()
	s.until(limit, "the features are on", func() bool {
		return !slices.ContainsFunc(nodes, func(n *Node) bool { return n.Registry().Features != wire.Supported })
	})
}

func (s script) lacking(n *Node) []string {
	on, names := n.Entity.Feature(s.Now(), wire.FeatureMembers)
	require.False(s.t, on)
	return names
}

func TestANewGroupSwitchesOnAtOnceAndTakesNoOrderNumber(t *testing.T) {
	s, n := found(t, upgrading(Options{Founders: 3}))
	s.switchedOn(20*ms, n...)
	assert.EqualValues(t, 1, n[0].Order())
	assert.Equal(t, []string{"m00", "m01", "m02"}, n[2].Registry().Expected)
}

func TestFeaturesWaitForTheLastUpgrade(t *testing.T) {
	for name, o := range map[string]Options{"memory": {Founders: 3}, "disks": onDisks(3)} {
		t.Run(name, func(t *testing.T) {
			s, n := found(t, upgrading(o, 1, 2))
			s.Run(2 * time.Second)
			assert.Equal(t, []string{"m01", "m02"}, s.lacking(n[0]))
			n[1] = n[1].Restart(false)
			s.resume(n...)

			// The last old member is out of the view for a while, and may still come back as it was.
			n[2].Crash()
			s.Run(time.Minute)
			assert.Equal(t, []string{"m02"}, s.lacking(n[0]))
			n[2] = s.Start(2)
			s.resume(n...)
			n[0] = n[0].Restart(true)
			s.resume(n...)
			require.Zero(t, n[0].features, "its directory was closed to the first release")

			n[2] = n[2].Restart(false)
			s.resume(n...)
			s.Run(5 * time.Second)
			assert.Equal(t, []string{"m00"}, s.lacking(n[1]))
			n[0] = n[0].Restart(false)
			s.switchedOn(10*time.Second, n...)
		})
	}
}

func TestFeaturesDoNotWaitForEverForAnOldMemberThatIsGone(t *testing.T) {
	s, n := found(t, upgrading(Options{Founders: 3}, 2))
	n[2].Leave()
	s.Run(9 * time.Minute)
	assert.Equal(t, []string{"m02"}, s.lacking(n[0]))
	s.switchedOn(2*time.Minute, n[:2]...)
	assert.ElementsMatch(t, []string{"m00", "m01", "m02"}, n[0].Registry().Expected, "a founder is missed")
}

func TestAnOldJoinerIsRefusedAndFoundsNothing(t *testing.T) {
	s, n := found(t, upgrading(Options{Founders: 2}, 2))
	s.switchedOn(time.Second, n...)
	old := s.Start(2)
	s.Run(20 * time.Second)
	assert.False(t, old.Admitted())
	assert.Equal(t, clag.ProblemSurvivors, old.Status().Problem)
	assert.NotZero(t, old.link.Drops().OtherVersion, "it was not told to upgrade")
	assert.Equal(t, []string{"m02"}, n[0].Status().Refused)
	s.resume(n[0], n[1], old.Restart(false))
}

// The joiner has its checkpoint before the switch, and only its request is late.
func TestAnOldJoinerThatIsOvertakenByTheSwitchIsNotAdmitted(t *testing.T) {
	s, n := found(t, upgrading(onDisks(2), 1, 2))
	old := s.Start(2)
	s.OnFrame = func(from, _ *Node, _ []byte) bool { return from != old || old.Entity.Audience() == nil }
	s.Run(time.Second)
	require.NotNil(t, old.Entity.Audience())
	old.Pause(time.Hour)
	n[1] = n[1].Restart(false)
	s.switchedOn(11*time.Minute, n...)
	s.OnFrame = nil
	old.Pause(0)
	s.Run(20 * time.Second)
	assert.False(t, old.Admitted())
	s.resume(n...)
}

func TestAnOldMemberThatReturnsTooLateReadsNoneOfTheLog(t *testing.T) {
	s, n := found(t, upgrading(onDisks(5), 4))
	s.flow(20*ms, n, n...)
	n[4].Crash()
	s.switchedOn(11*time.Minute, n[:4]...)
	s.flow(20*ms, n[:4], n[:4]...)
	old := s.Start(4)
	s.Run(20 * time.Second)
	assert.LessOrEqual(t, uint64(old.Entity.Order()), n[4].Order())
	assert.Equal(t, []string{"m04"}, n[0].Status().Refused)
}

func TestAJoinerOfThisReleaseIsToldWhatItLacks(t *testing.T) {
	o := upgrading(Options{Founders: 2})
	o.Member.Features |= 1 << 20
	s, _ := found(t, o)
	s.Run(time.Second)
	s.Member.Features = wire.Supported
	late := s.Start(2)
	s.ends(time.Second, late, wire.ErrTooOld)
	assert.ErrorContains(t, late.Entity.Err(), "feature-20")
}

func TestARecordThatMustBeUnderstoodStopsAMember(t *testing.T) {
	record := func(kind wire.RecordKind, body ...byte) []byte {
		return append(wire.AppendRecordHeader(nil, kind, len(body)), body...)
	}
	for name, unknown := range map[string][]byte{
		"kind of record": record(14, 1), "client operation": record(wire.RecordSession, 99), "group operation": record(wire.RecordGroup, 99),
	} {
		t.Run(name, func(t *testing.T) {
			s, n := found(t, upgrading(Options{Founders: 1}))
			n[0].app.outbox = append(n[0].app.outbox, record(wire.RecordOptional, 1))
			s.resume(n...)
			before := n[0].Order()
			n[0].app.outbox = append(n[0].app.outbox, unknown)
			n[0].Send(8)
			s.expectTooOld = true
			s.ends(time.Second, n[0], wire.ErrTooOld)
			assert.Equal(t, before, n[0].Order(), "it went on past the record")
		})
	}
}

func TestTheListOfMembersFollowsJoinsLeavesAndRemovals(t *testing.T) {
	s, n := found(t, upgrading(onDisks(3)))
	s.switchedOn(time.Second, n...)
	n = append(n, s.Start(3), s.Start(4), s.Start(5))
	s.resume(n...)
	n[5].Leave()
	s.ends(time.Second, n[5], clag.ErrLeft)
	n[4].Crash()
	s.resume(n[:4]...)
	assert.ElementsMatch(t, []string{"m00", "m01", "m02", "m03", "m04"}, n[0].Registry().Expected)

	require.True(t, n[0].Remove(4))
	require.True(t, n[0].Remove(3))
	s.ends(time.Second, n[3], clag.ErrRemoved)
	for _, h := range []Host{3, 4} {
		s.ends(5*time.Second, s.Start(h), clag.ErrRemoved)
	}
	s.Wipe(3)
	back := s.Start(3)
	s.resume(n[0], n[1], n[2], back)
	assert.Equal(t, wire.Registry{Features: wire.Supported, Expected: []string{"m00", "m01", "m02", "m03"}, Removed: []string{"m04"}}, back.Registry())
}

func TestTheCheckerCatchesASwitchThatComesTooEarly(t *testing.T) {
	if testing.Short() {
		t.Skip("each broken rule needs a build of its own")
	}
	for _, m := range []mutant{
		{"wait for no member", "clag/negotiator.go", "all &= field(&n.profiles[i].Profile)", "_ = i"},
		{"admit without a pledge", "clag/standing.go", "return has.Covers(s.pledged)", "return true"},
	} {
		t.Run(m.name, func(t *testing.T) {
			out, err := m.simulate(t, "-mixed", "-size", "3", "-count", "5000", "-until", "features")
			require.Error(t, err, "%s", out)
			require.Regexp(t, `FAIL: seed \d+ .* features`, out)
		})
	}
}
