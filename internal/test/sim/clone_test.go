package sim

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/urgc/urgc/clag"
	"github.com/urgc/urgc/internal/wire"
)

// sealedGroup returns a durable group whose features are on, and which has ordered a message of each.
func sealedGroup(t *testing.T, founders int, tune ...func(*Options)) (script, []*Node) {
	t.Helper()
	o := onDisks(founders)
	o.Member.Features, o.Member.ExcludeAfter = wire.Supported, time.Minute
	for _, f := range tune {
		f(&o)
	}
	s, n := found(t, o)
	s.Run(time.Second)
	s.say(n...)
	return s, n
}

func unicastOnly(o *Options) { o.Seeded, o.NoMulticast = true, true }

func onEachNetwork(t *testing.T, test func(t *testing.T, network func(*Options))) {
	t.Run("multicast", func(t *testing.T) { test(t, func(*Options) {}) })
	t.Run("unicast", func(t *testing.T) { test(t, unicastOnly) })
}

// say has each member send a message, and waits until all of them have delivered those.
func (s script) say(nodes ...*Node) {
	s.t.Helper()
	for _, n := range nodes {
		s.until(10*time.Second, n.String()+" sends", func() bool { return n.Send(8) })
	}
	s.Run(200 * ms)
	s.settle(10*time.Second, nodes...)
}

// eager has members send as soon as they can, and then again and again.
func (s script) eager(nodes ...*Node) (stop func()) { return s.traffic(ms, 8, nodes...) }

func powerOff(nodes ...*Node) {
	for _, n := range nodes {
		n.PowerCut()
	}
}

func TestACloneStopsAndNamesTheOriginal(t *testing.T) {
	onEachNetwork(t, func(t *testing.T, network func(*Options)) {
		for seed := range uint64(8) {
			s, n := sealedGroup(t, 3, network, func(o *Options) { o.Seed = seed })
			clone := s.Clone(2, n[2].Disk)
			stop := s.eager(n[2], clone)
			s.ends(time.Second, clone, clag.ErrCloned)
			assert.ErrorContains(t, clone.Entity.Err(), n[2].addr().String())
			stop()
			s.say(n...)
			assert.Zero(t, s.Divergences())
		}
	})
}

func TestOneOfTwoClonesThatStartTogetherGoesOn(t *testing.T) {
	for seed := range uint64(16) {
		s, n := sealedGroup(t, 3, func(o *Options) { o.Seed = seed })
		s.LAN.Jitter, s.LAN.Loss = 5*ms, 0.1
		n[2].PowerCut()
		twins := []*Node{s.Clone(2, n[2].Disk), s.Start(2)}
		stop := s.eager(twins...)
		s.Run(time.Second)
		stop()
		require.NotEqual(t, twins[0].Alive(), twins[1].Alive())
		s.say(s.Live()...)
		assert.Zero(t, s.Divergences())
	}
}

func TestClonesThatCannotHearEachOtherMeetThroughAThird(t *testing.T) {
	for seed := range uint64(12) {
		s, n := sealedGroup(t, 5, func(o *Options) { o.Seed = seed })
		n[4].PowerCut()
		twins := []*Node{s.Clone(4, n[4].Disk), s.Start(4)}
		s.Block(twins[0], twins[1])
		s.Block(twins[1], twins[0])
		s.LAN.Jitter = ms
		stop := s.eager(twins...)
		s.Run(time.Second)
		stop()
		if twins[0].Alive() {
			slices.Reverse(twins)
		}
		require.ErrorContains(t, twins[0].Entity.Err(), twins[1].addr().String())
		s.say(append(n[:4], twins[1])...)
		assert.Zero(t, s.Divergences())
	}
}

// recorder keeps what one process sends.
type recorder struct {
	*LAN
	of        *Node
	datagrams [][]byte
}

func (r *recorder) Carry(w *World, from, to *Node, datagram []byte) {
	if from == r.of {
		r.datagrams = append(r.datagrams, datagram)
	}
	r.LAN.Carry(w, from, to, datagram)
}

func TestARestartAndItsRecordingAreNoClone(t *testing.T) {
	onEachNetwork(t, func(t *testing.T, network func(*Options)) {
		s, n := sealedGroup(t, 3, network)
		tape := &recorder{LAN: s.LAN, of: n[2]}
		s.Network = tape
		// The recording even holds the word with which it has sent a real clone away.
		s.ends(time.Second, s.Clone(2, n[2].Disk), clag.ErrCloned)
		s.say(n...)
		n[2].PowerCut()
		c := s.Start(2)
		for _, datagram := range tape.datagrams {
			s.Arrive(s.UpTo(time.Second), n[2], c, datagram)
		}
		s.Run(2 * time.Second)
		s.say(n[0], n[1], c)
		assert.Equal(t, n[2].ID, c.ID)
	})
}

// split gives a another event than b and c: a and c order one while b is down, and then
// b and c, on an older state of its disk, order another. Only b and c run afterwards.
func (s script) split(n []*Node, ahead int) (b, c *Node, doubt uint64) {
	s.t.Helper()
	n[1].PowerCut()
	older, doubt := n[2].Disk.Copy(), n[0].Order()+1
	for range 1 + ahead {
		s.say(n[0], n[2])
	}
	powerOff(n[0], n[2])
	s.RollBack(2, older)
	b, c = s.Start(1), s.Start(2)
	s.until(5*time.Second, "b sends", func() bool { return b.Send(8) })
	s.until(5*time.Second, "they diverge", func() bool { return b.Order() == doubt && c.Order() == doubt })
	require.Equal(s.t, 1, s.Divergences())
	return b, c, doubt
}

func TestTheMemberThatContradictsTheMajorityStops(t *testing.T) {
	onEachNetwork(t, func(t *testing.T, network func(*Options)) {
		for _, ahead := range []int{-40, 0, 40} {
			s, n := sealedGroup(t, 3, network, func(o *Options) { o.SegmentSize, o.Member.HistoryBytes = 1<<10, 64<<10 })
			for range 10 {
				s.say(n...)
			}
			b, c, doubt := s.split(n, max(ahead, 0))
			for range -ahead {
				s.say(b, c)
			}
			named := fmt.Sprintf("from order number %d on", doubt)
			a := s.Start(0)
			s.ends(3*time.Second, a, clag.ErrContradicted)
			assert.ErrorContains(t, a.Entity.Err(), named)
			s.say(b, c)

			powerOff(a, b, c)
			a = s.Start(0)
			s.ends(0, a, clag.ErrContradicted)
			assert.ErrorContains(t, a.Entity.Err(), named)
		}
	})
}

// The longer log has dropped every entry that the shorter one has, so no sums can be compared.
func TestLogsThatRetainNothingInCommonAreToldApartByTheirStamps(t *testing.T) {
	s, n := sealedGroup(t, 3, func(o *Options) { o.SegmentSize, o.Retain = 1<<10, 2<<10 })
	b, c, _ := s.split(n, 80)
	s.Run(time.Minute)
	s.say(b, c)
	a := s.Start(0)
	require.Greater(t, a.Status().Disk.FirstEvent, b.Order())
	s.ends(3*time.Second, a, clag.ErrContradicted)
	s.Run(time.Minute)
	s.say(b, c)
	assert.Empty(t, b.Status().Contradicts)
}

func TestWithNoMajorityEitherWayBothNameTheContradiction(t *testing.T) {
	s, n := sealedGroup(t, 3)
	b, c, _ := s.split(n, 2)
	c.PowerCut()
	a := s.Start(0)
	s.eager(a, b)
	s.Run(time.Minute)
	require.NoError(t, s.Unreported())
	for m, other := range map[*Node]string{a: "m01", b: "m00"} {
		assert.Equal(t, []string{other}, m.Status().Contradicts)
		assert.False(t, m.Status().Majority)
	}
	s.Start(2)
	s.ends(3*time.Second, a, clag.ErrContradicted)
}

// The whole group is rolled back and does again just what it did, but with other bytes.
func TestLogsWithEqualStampsAreToldApart(t *testing.T) {
	s, n := sealedGroup(t, 3)
	powerOff(n...)
	var finals [2]wire.Stamp
	var runs [2][]*Node
	for i := range runs {
		for h, m := range n {
			s.RollBack(Host(h), m.Disk)
			runs[i] = append(runs[i], s.Start(Host(h)))
		}
		s.SyncTakes = 0
		s.OnFrame = func(_, _ *Node, frame []byte) bool {
			if d := new(wire.Decision); d.Decode(frame) == nil {
				finals[i] = d.Final
			}
			return true
		}
		s.Run(time.Second)
		require.True(t, runs[i][2].Send(8))
		s.Run(time.Second)
		powerOff(runs[i]...)
	}
	require.Equal(t, finals[0], finals[1])
	require.Equal(t, 1, s.Divergences())
	s.RollBack(0, runs[0][0].Disk)
	a, b, c := s.Start(0), s.Start(1), s.Start(2)
	s.ends(time.Second, a, clag.ErrContradicted)
	assert.ErrorContains(t, a.Entity.Err(), "from order number 5 on")
	s.say(b, c)
}

// Each side of a partition has a majority, thanks to a clone. Nobody restarts afterwards.
func TestASplitByACloneIsFoundWhenThePartitionHeals(t *testing.T) {
	for seed := range uint64(12) {
		s, n := sealedGroup(t, 3, func(o *Options) { o.Seed = seed })
		powerOff(n...)
		a, b, c, clone := s.Start(0), s.Start(1), s.Start(2), s.Clone(2, n[2].Disk)
		for _, left := range []*Node{a, c} {
			for _, right := range []*Node{b, clone} {
				s.Block(left, right)
				s.Block(right, left)
			}
		}
		s.Run(time.Second + s.UpTo(time.Second))
		require.True(t, c.Send(8) && clone.Send(8))
		s.Run(time.Second)
		require.Equal(t, 1, s.Divergences())
		require.Error(t, s.Unreported())
		s.Heal()
		s.Run(5 * time.Second)
		require.NoError(t, s.Unreported())
		require.Len(t, s.Live(), 2)
		s.say(s.Live()...)
	}
}

func TestARolledBackDiskThatReusesItsChunksMisleadsNobody(t *testing.T) {
	s, n := sealedGroup(t, 3)
	older := n[2].Disk.Copy()
	// Its chunk is saved and reaches a, but is not ordered.
	s.OnFrame = func(_, _ *Node, frame []byte) bool { return wire.KindOf(frame) == wire.KindData }
	n[1].PowerCut()
	n[2].Send(100)
	s.Run(10 * ms)
	n[2].PowerCut()
	n[0].Pause(2 * time.Second)
	s.without(wire.KindVouch) // which would give the stray chunk away before the entry's checksum does
	s.RollBack(2, older)
	b, c := s.Start(1), s.Start(2)
	s.say(c, b)
	s.say(n[0], b, c)
	assert.Zero(t, s.Divergences(), "a has taken the chunk that it held for the one that was ordered")
}

func TestARolledBackDiskThatHasMissedNothingElseCatchesUp(t *testing.T) {
	s, n := sealedGroup(t, 3)
	older := n[2].Disk.Copy()
	s.say(n...)
	n[2].PowerCut()
	s.RollBack(2, older)
	s.say(n[0], n[1], s.Start(2))
	assert.Zero(t, s.Divergences())
}

// With a member that lags, it decides on a log that is shorter than the final one.
func TestAForgottenVoteDoesNotStopTheOthers(t *testing.T) {
	s, n := sealedGroup(t, 3)
	n[1].PowerCut()
	older := n[2].Disk.Copy()
	s.say(n[0])
	powerOff(n[0], n[2])
	s.RollBack(2, older)
	// They order nothing new.
	var ending *Node // it ends its stream once it has accepted a decision
	s.OnFrame = func(from, _ *Node, frame []byte) bool {
		if wire.KindOf(frame) == wire.KindData && from.Host == 1 {
			ending = from
		}
		d := new(wire.Decision)
		return wire.KindOf(frame) != wire.KindData && (d.Decode(frame) != nil || !d.Extends())
	}
	b, c := s.Start(1), s.Start(2)
	s.until(time.Second, "b accepts", func() bool { return ending == b })
	c.PowerCut()
	s.OnFrame = nil
	s.say(s.Start(0), b)
	assert.Zero(t, s.Divergences())
}

func (s script) force(n *Node) {
	s.t.Helper()
	s.Run(2 * time.Second)
	require.NoError(s.t, n.Force())
	s.say(n)
}

func TestASupersededMajorityRefusesToRun(t *testing.T) {
	onEachNetwork(t, func(t *testing.T, network func(*Options)) {
		s, n := sealedGroup(t, 3, network)
		old := n[0].History()
		powerOff(n[0], n[1])
		s.force(n[2])
		confirmed := old.Len()
		for range 3 {
			a, b := s.Start(0), s.Start(1)
			s.eager(a, b)
			s.ends(time.Second, a, clag.ErrSuperseded)
			s.ends(time.Second, b, clag.ErrSuperseded)
			powerOff(a, b, n[2])
		}
		assert.Equal(t, confirmed, old.Len())
	})
}

func TestARunningMajorityStopsWhenItHearsThatItIsSuperseded(t *testing.T) {
	s, n := sealedGroup(t, 3)
	s.Partition(n[2])
	s.Run(2 * time.Second)
	require.NoError(t, n[2].Force())
	s.say(n[:2]...)
	s.Heal()
	s.Block(n[2], n[1]) // it must hear it from a
	s.ends(2*time.Second, n[0], clag.ErrSuperseded)
	s.ends(2*time.Second, n[1], clag.ErrSuperseded)
	s.say(n[2])
}

func TestAChainOfForcesSupersedesTheFirstGroup(t *testing.T) {
	s, n := sealedGroup(t, 3)
	powerOff(n[0], n[1])
	s.force(n[2])
	d := s.Start(3)
	s.resume(n[2], d)
	s.Run(2 * time.Second)
	n[2].PowerCut()
	s.force(d)
	d.PowerCut()
	s.say(s.Start(3))
	for _, m := range []*Node{s.Start(0), s.Start(1), s.Start(2)} {
		s.ends(time.Second, m, clag.ErrSuperseded)
	}
}

func TestRivalGroupsReportEachOther(t *testing.T) {
	onEachNetwork(t, func(t *testing.T, network func(*Options)) {
		s, n := sealedGroup(t, 1, network)
		n = append(n, s.Start(1), s.Start(2))
		s.resume(n...)
		s.say(n...)
		powerOff(n...)
		s.Wipe(0)
		a := s.Start(0)
		s.say(a)

		b := s.Start(1)
		s.Run(20 * time.Second)
		require.True(t, b.Alive(), "the longer history gave way: %v", b.Entity.Err())
		c := s.Start(2)
		s.say(b, c)
		s.Run(2 * time.Second)
		assert.Equal(t, []clag.Rival{{Name: "m00", Addr: a.addr(), Group: a.Entity.Group(), Order: 2, OwnOrder: wire.Order(b.Order())}}, b.Status().Rivals)
		rivals := a.Status().Rivals
		require.Len(t, rivals, 2)
		assert.Contains(t, rivals[0].String(), b.addr().String())
		assert.Contains(t, rivals[0].String(), "its history is the longer")

		a.PowerCut()
		s.Run(15 * time.Second)
		assert.Empty(t, b.Status().Rivals)
	})
}

func TestTheShorterHistoryGivesWayAndKeepsItsDirectory(t *testing.T) {
	s, n := sealedGroup(t, 3)
	for _, m := range n {
		m.PowerCut()
		s.Wipe(m.Host)
	}
	rival := []*Node{s.Start(0), s.Start(1), s.Start(2)}
	s.say(rival...)
	s.say(rival...)
	rival[2].PowerCut()
	s.disks[2] = n[2].Disk
	c := s.Start(2)
	s.ends(5*time.Second, c, clag.ErrOtherGroup)
	assert.Regexp(t, `127.0.0.1:\d+ .* 7 events against 4 here: its history is the longer: keep this directory`, c.Entity.Err())
}

func TestTheScriptsCatchEachBrokenRuleAboutCopies(t *testing.T) {
	if testing.Short() {
		t.Skip("each broken rule needs a build of its own")
	}
	for test, m := range map[string]mutant{
		"TestARolledBackDiskThatReuses": {"trust the chunks that are held", "urgc/seal.go", "!= c.Checksum", "!= c.Checksum && false"},
		"TestAForgottenVote":            {"follow a log that bypasses the final one", "urgc/decide.go", " || e.log.sum != 0 && e.log.bypasses(latest.tip)", ""},
		"TestASupersededMajority":       {"save no verdict", "clag/standing.go", ", Verdict: s.verdict", ""},
		"TestARestartAndItsRecording":   {"believe a recording", "internal/net/link/twin.go", "b.Echo == m.token &&", "b.Echo != 0 &&"},
	} {
		t.Run(m.name, func(t *testing.T) {
			out, _ := m.goWith(t, "test", "-vet=off", "-run", "^"+test, ".") // the output says it
			require.Contains(t, out, "--- FAIL: "+test)
		})
	}
}
