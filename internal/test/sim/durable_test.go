package sim

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/urgc/urgc/clag"
	"github.com/urgc/urgc/internal/test/check"
	"github.com/urgc/urgc/internal/wire"
)

func onDisks(founders int) Options {
	return Options{Seed: 1, Founders: founders, Storage: Storage{Durable: true, SyncTakes: ms / 4, SegmentSize: 16 << 10}}
}

// flow lets members send for d, and then waits until the listeners have it all.
func (s script) flow(d time.Duration, senders []*Node, listeners ...*Node) {
	s.t.Helper()
	stop := s.traffic(ms, 1000, senders...)
	s.Run(d)
	stop()
	s.settle(5*time.Second, listeners...)
}

// resume waits until exactly these members are a view that orders their messages.
func (s script) resume(nodes ...*Node) {
	s.t.Helper()
	s.view(10*time.Second, nodes...)
	for _, n := range nodes {
		s.until(10*time.Second, n.String()+" sends", func() bool { return n.Send(8) })
	}
	s.settle(10*time.Second, nodes...)
}

// count returns how many events each process has delivered from now on.
func (s script) count() map[*Node]uint64 {
	counts := map[*Node]uint64{}
	s.OnDeliver = func(n *Node, _ *check.Delivery) { counts[n]++ }
	return counts
}

func lastLog(t *testing.T, d *Disk) string {
	names, err := d.List()
	require.NoError(t, err)
	logs := slices.DeleteFunc(names, func(name string) bool { return !strings.HasSuffix(name, ".log") })
	return logs[len(logs)-1]
}

func TestDurableSeeds(t *testing.T) {
	count := uint64(300)
	if testing.Short() {
		count = 30
	}
	tally, failures := Trial{Seed: 1, Durable: true}.Sweep(count, nil)
	require.NoError(t, errors.Join(failures...), "replay with: go run ./internal/test/sim/simulate -durable -trace -seed N")
	assert.Greater(t, tally["finished"], tally["runs"]*9/10)
	if !testing.Short() {
		for _, situation := range []string{"lost all power", "replayed its log", "dropped a torn write", "returned with no gap", "lost a disk", "restored"} {
			assert.Positive(t, tally[situation], "no run reached: %s", situation)
		}
	}
}

func TestOperatorSeeds(t *testing.T) {
	count := uint64(600)
	if testing.Short() {
		count = 30
	}
	tally, failures := Trial{Seed: 1, Operator: true}.Sweep(count, nil)
	require.NoError(t, errors.Join(failures...), "replay with: go run ./internal/test/sim/simulate -operator -trace -seed N")
	assert.Greater(t, tally["finished"], tally["runs"]*9/10)
	if !testing.Short() {
		for _, situation := range []string{
			"replaced a host", "flipped a bit", "cloned a disk", "rolled a disk back", "removed", "made a backup",
			"restored a backup", "kept every event on every disk", "kept an absent voter",
		} {
			assert.Positive(t, tally[situation], "no run reached: %s", situation)
		}
	}
}

func TestOperatorSeedsThatOnceFailed(t *testing.T) {
	for seed, fault := range map[uint64]string{
		853:  "a zombie waited for a donor's word",
		3716: "each refusal brought more questions",
		6993: "a damaged founding was taken to follow the segment before it",
		7820: "a damaged founding was mended without its first event",
	} {
		_, failures := Trial{Seed: seed, Operator: true, NoProbes: true}.Sweep(1, nil)
		assert.NoError(t, errors.Join(failures...), fault)
	}
}

func TestTheCheckerCatchesEachBrokenRuleOfTheDisk(t *testing.T) {
	if testing.Short() {
		t.Skip("each broken rule needs a build of its own")
	}
	for _, m := range []mutant{
		{"acknowledge before the sync", "clag/disk_gate.go", "if !binding(wire.KindOf(head)) {", "if wire.KindOf(head) == wire.KindRequest || !binding(wire.KindOf(head)) {"},
		{"write and never sync", "internal/wal/appender.go", "w.records(&p.batch)\n\t\t\tw.sync()", "w.records(&p.batch)"},
		{"send a chunk before it is saved, with no seal", "clag/disk_gate.go", "seq <= g.released.own", "true"},
	} {
		t.Run(m.name, func(t *testing.T) {
			out, err := m.simulate(t, "-durable", "-count", "1000", "-until", "agreement")
			require.Error(t, err, "%s", out)
			require.Regexp(t, `FAIL: seed \d+ at \S+ \S+ agreement: `, out)
		})
	}
}

func TestD1ABlockedSyncDelaysNobodyElse(t *testing.T) {
	s, n := found(t, onDisks(3))
	stop := s.traffic(ms, 100, n[0], n[1])
	s.Run(50 * ms)
	counts, before := s.count(), n[2].Order()
	n[2].Disk.StallUntil = s.Now() + 5*time.Second
	assert.Less(t, s.longestPause(4990*ms, n[0]), 25*ms)
	assert.Less(t, counts[n[2]], uint64(5), "it delivered what it had not saved")
	s.Run(time.Second)
	stop()
	s.resume(n...)
	assert.Equal(t, n[0].Order()-before, counts[n[2]], "it came back with a gap")
}

func TestD2AFullDiskStopsItsMember(t *testing.T) {
	s, n := found(t, onDisks(3))
	s.flow(20*ms, n, n...)
	n[1].PowerCut()
	n[2].Disk.Full = true
	before := n[0].Order()
	n[0].Send(100)
	s.ends(time.Second, n[2], errDiskFull)
	assert.ErrorContains(t, n[2].Entity.Err(), "make room")
	s.Run(time.Second)
	assert.Equal(t, before, n[0].Order(), "the member acknowledged what it could not save")

	n[2].Disk.Full = false
	c := s.Start(2)
	s.resume(n[0], c)
	assert.Equal(t, n[2].ID, c.ID)
}

func TestD3ATornTailIsRecoveredFromTheOthers(t *testing.T) {
	for name, tear := range map[string]func(f *inode, from int){
		"cut short":   func(f *inode, from int) { f.data = f.data[:from+5] },
		"zero-filled": func(f *inode, from int) { clear(f.data[from:]) },
	} {
		t.Run(name, func(t *testing.T) {
			o := onDisks(3)
			o.SegmentSize = 0
			s, n := found(t, o)
			s.flow(20*ms, n, n...)
			// What goes here was even synced, and holds the member's own chunks.
			f := n[2].Disk.names[lastLog(t, n[2].Disk)]
			from := len(f.data)
			s.flow(5*ms, n, n...)
			n[2].PowerCut()
			tear(f, from)
			counts, c := s.count(), s.Start(2)
			s.resume(n[0], n[1], c)
			assert.True(t, c.torn)
			assert.Equal(t, n[2].ID, c.ID)
			assert.Equal(t, n[0].Order(), counts[c])
		})
	}
}

func TestD5TheStalestWaits(t *testing.T) {
	s, n := found(t, onDisks(5))
	for last := 4; last >= 0; last-- {
		if last >= 1 {
			s.flow(50*ms, n[:last+1], n[:last+1]...)
		}
		if n[last].PowerCut(); last >= 2 {
			s.view(10*time.Second, n[:last]...)
		}
	}
	confirmed, counts := n[0].History().Len(), s.count()
	// These three are a majority of the first view, which the stalest still has.
	stale := []*Node{s.Start(4), s.Start(3), s.Start(2)}
	s.Run(20 * time.Second)
	b := s.Start(1)
	s.Run(20 * time.Second)
	assert.Equal(t, confirmed, b.History().Len(), "something was ordered without the last view's majority")

	all := slices.Concat(stale, []*Node{b, s.Start(0)})
	s.resume(all...)
	for _, m := range all {
		assert.Equal(t, b.History().Len(), counts[m], "%v has a gap", m)
	}
}

func TestAnyMajorityResumesAfterAPowerCutAtAnyMoment(t *testing.T) {
	for i := range 24 {
		o := onDisks(3)
		o.Seed, o.Member.HasState, o.Retain = uint64(i), i%2 == 0, 64<<10
		s, n := found(t, o)
		stop := s.traffic(ms/5, 3000, n...)
		s.Run(10*ms + s.UpTo(20*ms))
		stop()
		for _, m := range n {
			m.PowerCut()
		}
		first := s.Start(Host(i % 3))
		s.Run(s.UpTo(5 * time.Second))
		second := s.Start(Host((i + 1 + i/3%2) % 3))
		s.until(time.Second, "they send", func() bool { return first.Send(8) })
		s.settle(2*time.Second, first, second)
		require.Equal(t, wire.ViewNumber(1), viewNumber(first))
	}
}

func TestAPowerCutWhileFounding(t *testing.T) {
	for i := range 40 {
		o := onDisks(3)
		o.Seed = uint64(i)
		s := script{New(o), t}
		s.Run(250*ms + time.Duration(i)*40*time.Microsecond)
		for _, m := range s.Live() {
			m.PowerCut()
		}
		s.resume(s.Start(2), s.Start(1), s.Start(0))
		require.Len(t, s.groups, 1)
	}
}

func TestAHalfSentMessageIsAbandoned(t *testing.T) {
	o := onDisks(3)
	o.Member.ReceiveBuffer = 32 << 10
	s, n := found(t, o)
	n[0].Send(1 << 20)
	s.until(time.Second, "a part is ordered", func() bool { return n[1].Status().PartialBytes != 0 })
	n[0].PowerCut()
	s.resume(s.Start(0), n[1], n[2])
	assert.Equal(t, 1, n[1].History().Unordered(n[0].process()))
	assert.Zero(t, n[1].Status().PartialBytes)
	assert.Equal(t, wire.ViewNumber(1), viewNumber(n[1]))
}

func TestTheDiskExtendsTheHistory(t *testing.T) {
	for _, away := range []time.Duration{time.Second, 4 * time.Second} {
		t.Run(fmt.Sprint("away for ", away), func(t *testing.T) {
			o := onDisks(3)
			o.Member.HistoryBytes = 64 << 10
			s, n := found(t, o)
			n[2].PowerCut()
			s.flow(away, n[:2], n[:2]...)
			counts, c := s.count(), s.Start(2)
			s.resume(n[0], n[1], c)
			assert.Equal(t, n[0].Order(), counts[c])
			assert.Equal(t, away < 3*time.Second, c.ID == n[2].ID)
		})
	}
}

func TestRetentionBoundsTheDisk(t *testing.T) {
	for _, stateful := range []bool{false, true} {
		o := onDisks(3)
		o.Member.HistoryBytes, o.Member.HasState, o.Retain = 64<<10, stateful, 128<<10
		s, n := found(t, o)
		n[2].PowerCut()
		s.flow(4*time.Second, n[:2], n[:2]...)
		assert.Less(t, n[0].Disk.Size(), 200<<10)

		// Nobody reaches back to where this one stopped, so it joins anew.
		counts, c := s.count(), s.Start(2)
		s.resume(n[0], n[1], c)
		assert.Less(t, counts[c], uint64(100))
		assert.Equal(t, stateful, c.Restored())
		for _, m := range s.Live() {
			m.PowerCut()
		}
		a := s.Start(0)
		s.resume(a, s.Start(1), s.Start(2))
		assert.Equal(t, stateful, a.Restored())
	}
}

func TestAForcedGroupIsSaved(t *testing.T) {
	s, n := found(t, onDisks(3))
	s.flow(20*ms, n, n...)
	n[1].PowerCut()
	n[2].PowerCut()
	s.Run(2 * time.Second)
	require.NoError(t, n[0].Force())
	s.resume(n[0])
	n[0].PowerCut()
	a := s.Start(0)
	s.resume(a)
	assert.Equal(t, n[0].Entity.Group(), a.Entity.Group())

	b := s.Start(1)
	s.ends(5*time.Second, b, clag.ErrOtherGroup)
	s.Wipe(1)
	s.resume(a, s.Start(1))
}

func TestAPowerCutNeverLeavesAMemberAloneInTheOldGroup(t *testing.T) {
	for seed := range uint64(40) {
		o := onDisks(3)
		o.Seed = seed
		s, n := found(t, o)
		old := n[0].Entity.Group()
		n[1].PowerCut()
		n[2].PowerCut()
		s.Run(2 * time.Second)
		require.NoError(t, n[0].Force())
		s.Run(s.UpTo(ms / 2))
		n[0].PowerCut()
		a := s.Start(0)
		require.False(t, a.Entity.Group() == old && a.Entity.View().Size() == 1)
	}
}

func TestADirectoryOfAnotherGroupIsRefused(t *testing.T) {
	s, n := found(t, onDisks(3))
	for _, m := range n {
		m.PowerCut()
		s.Wipe(m.Host)
	}
	c := s.Start(2)
	s.resume(s.Start(0), s.Start(1), c)
	c.PowerCut()
	s.disks[2] = n[2].Disk
	s.ends(5*time.Second, s.Start(2), clag.ErrOtherGroup)
}

func TestSlowDisksStillFinishSubruns(t *testing.T) {
	o := onDisks(3)
	o.SyncTakes = 30 * ms
	s := script{New(o), t}
	s.resume(s.Nodes...)
	stop := s.traffic(ms, 100, s.Nodes...)
	s.Run(2 * time.Second)
	assert.Less(t, s.longestPause(2*time.Second, s.Nodes[0]), 10*o.SyncTakes)
	stop()
	s.resume(s.Nodes...)
}

func TestAJoinerWhoseGroupIsReplacedSaysSo(t *testing.T) {
	s, n := found(t, onDisks(1))
	j := s.Start(1)
	// It follows the log, and is never admitted.
	s.OnFrame = func(_, _ *Node, frame []byte) bool {
		l, ok := learnOf(frame)
		return !ok || !l.Ready
	}
	s.Run(time.Second)
	n[0].PowerCut()
	s.Wipe(0)
	j.Deaf = true
	s.resume(s.Start(0))
	j.Deaf = false
	s.ends(5*time.Second, j, clag.ErrOtherGroup)
}

func TestNoClientHearsOfAGroupThatIsNotSaved(t *testing.T) {
	o := onDisks(1)
	o.SyncTakes = 50 * ms
	s := script{New(o), t}
	founder, rosters := s.Nodes[0], 0
	s.OnFrame = func(_, _ *Node, frame []byte) bool {
		if wire.KindOf(frame) == wire.KindRoster {
			rosters++
		}
		return true
	}
	for founder.Entity.View() == nil && s.Now() < 5*time.Second {
		s.Run(ms / 100)
	}
	founder.Entity.Receive(s.Now(), 2, 0, (&wire.Locate{Nonce: 1}).Append(nil))
	require.Zero(t, rosters)
	s.until(2*time.Second, "the answer", func() bool { return rosters == 1 })
}

// 1. A member returns from its own disk, and asks to be admitted.
// 2. It hears nothing more, and the others' disks no longer reach back to it.
// 3. It is told to leave. If it was admitted, the other member needs its vote.
func TestAStrandedMemberThatIsLeavingTakesNoVoteWithIt(t *testing.T) {
	for _, admitted := range []bool{false, true} {
		o := onDisks(2)
		o.Member.HistoryBytes, o.Retain = 64<<10, 128<<10
		s, n := found(t, o)
		n[1].Leave()
		s.ends(time.Second, n[1], clag.ErrLeft)
		j := s.Start(1)
		asked := false
		s.OnFrame = func(_, _ *Node, frame []byte) bool {
			if l, ok := learnOf(frame); ok && l.Ready {
				asked, j.Deaf, j.Mute = true, true, true
				return false
			}
			return true
		}
		s.until(time.Second, "it asks", func() bool { return asked })
		s.flow(time.Second, n[:1], n[0])
		if s.OnFrame = nil; admitted {
			j.Mute = false
			s.until(time.Second, "it is admitted", func() bool { return n[0].Entity.View().Size() == 2 })
		}
		j.Leave()
		s.Heal()
		s.ends(10*time.Second, j, clag.ErrLeft)
		s.resume(n[0])
	}
}
