package sim

import (
	"bytes"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/urgc/urgc/clag"
	"github.com/urgc/urgc/internal/wal"
	"github.com/urgc/urgc/internal/wire"
)

// filled returns a group whose log has many segments, cut at other places on each disk.
func filled(t *testing.T, o Options) (script, []*Node) {
	t.Helper()
	o.Member.HistoryBytes, o.Member.Features = 64<<10, wire.Supported
	s, n := found(t, o)
	s.Run(time.Second)
	for i := range n {
		s.flow(37*ms, n, n...)
		if len(n) > 1 {
			n[i].PowerCut()
			n[i] = s.Start(n[i].Host)
			s.resume(n...)
		}
	}
	s.flow(37*ms, n, n...)
	s.Run(10 * ms)
	return s, n
}

func (s script) replace(n *Node) *Node {
	n.PowerCut()
	s.Wipe(n.Host)
	return s.Start(n.Host)
}

func whole(n *Node) bool {
	c := n.Entity.DiskCondition()
	return !c.Incomplete && !c.Damaged
}

func (s script) whole(limit time.Duration, n *Node) {
	s.t.Helper()
	s.until(limit, n.String()+" has a whole log", func() bool { return whole(n) })
}

// printed is what "urgcnode log" finds on a disk: the first and last of a run of events.
func printed(t *testing.T, d *Disk) (first, last wire.Order) {
	t.Helper()
	var r *clag.Reader
	require.NoError(t, wal.Inspect(d, func(s *wal.Segment, cp *wire.Checkpoint, v *wal.Contents) error {
		if s.Head.Fresh || r == nil {
			if r = nil; cp == nil {
				return nil
			}
			first, last = cp.Order+1, cp.Order
			r = clag.NewReader(cp, func(e *clag.Event) { last++; require.Equal(t, last, e.Order) })
		}
		require.True(t, cp == nil || cp.Order == last || cp.Order == 0, "the checkpoint of segment %d does not follow event %d: %+v %+v", s.Number, last, cp, s)
		return r.Read(v)
	}))
	return first, last
}

// oldFile returns one of the files with a suffix. A negative place counts from the end.
func oldFile(d *Disk, suffix string, place int) string {
	names := slices.DeleteFunc(d.OldFiles(), func(name string) bool { return !strings.HasSuffix(name, suffix) })
	return names[(place+len(names))%len(names)]
}

func flip(d *Disk, name string, at int) {
	data := d.Bytes(name)
	data[(at+len(data))%len(data)] ^= 1
	d.Damaged = true
}

func isCopy(frame []byte, step wire.CopyStep) bool {
	var m wire.Copy
	return m.Decode(frame) == nil && m.Step == step
}

func TestReplacingEveryHostInTurnLosesNothing(t *testing.T) {
	for _, stateful := range []bool{false, true} {
		o := onDisks(3)
		o.Member.HasState = stateful
		s, n := filled(t, o)
		s.LAN.Loss = 0.02
		for i := range n {
			n[i] = s.replace(n[i])
			assert.True(t, n[i].Entity.DiskCondition().Incomplete, "it cannot know yet")
			s.resume(n...)
			s.whole(10*time.Second, n[i])
			require.Equal(t, wire.Order(1), n[i].Entity.DiskCondition().FirstEvent)
			s.flow(30*ms, n, n...)
		}
		for _, m := range n {
			m.Crash()
			first, last := printed(t, m.Disk)
			assert.Equal(t, []uint64{1, m.Order()}, []uint64{uint64(first), uint64(last)})
			m.PowerCut()
		}
		counts, again := s.count(), []*Node{s.Start(0), s.Start(1), s.Start(2)}
		s.resume(again...)
		for _, m := range again {
			assert.True(t, whole(m))
			assert.Equal(t, stateful, m.Restored())
			assert.Equal(t, !stateful, counts[m] == m.Order())
		}
	}
}

func TestACopiedPastServesAMemberThatWasAway(t *testing.T) {
	s, n := filled(t, onDisks(3))
	n[2].Leave()
	s.ends(5*time.Second, n[2], clag.ErrLeft)
	s.flow(200*ms, n[:2], n[:2]...)
	d := s.Start(3)
	s.resume(n[0], n[1], d)
	s.whole(10*time.Second, d)
	for _, m := range n[:2] {
		m.Leave()
		s.ends(10*time.Second, m, clag.ErrLeft)
	}
	counts, c := s.count(), s.Start(2)
	s.resume(c, d)
	assert.Equal(t, d.Order(), counts[c])
}

func TestACopyOutlivesPowerCutsAndItsDonor(t *testing.T) {
	for seed := range uint64(12) {
		o := onDisks(3)
		o.Seed, o.Member.HasState = seed, seed%3 == 0
		s, n := filled(t, o)
		n[2] = s.replace(n[2])
		cuts := 0
		for ; cuts < 5; cuts++ {
			var donor *Node
			s.OnFrame = func(from, _ *Node, frame []byte) bool {
				if isCopy(frame, wire.CopyPiece) {
					donor = from
				}
				return true
			}
			s.until(20*time.Second, "it copies", func() bool { return donor != nil || whole(n[2]) })
			if s.Run(s.UpTo(5 * ms)); whole(n[2]) {
				break
			}
			if cuts == 2 {
				s.OnFrame = func(from, _ *Node, frame []byte) bool { return from != donor || wire.KindOf(frame) != wire.KindCopy }
				before := n[2].Entity.DiskCondition().FirstEvent
				s.until(5*time.Second, "another gives", func() bool { return n[2].Entity.DiskCondition().FirstEvent < before })
			}
			n[2].PowerCut()
			printed(t, n[2].Disk)
			n[2] = s.Start(2)
		}
		require.Greater(t, cuts, 2)
		s.resume(n...)
		s.whole(10*time.Second, n[2])
		first, _ := printed(t, n[2].Disk)
		require.Equal(t, wire.Order(1), first)
	}
}

func TestACopyStopsAtTheRetentionAndKeepsToItsRate(t *testing.T) {
	o := onDisks(3)
	o.SegmentSize = 128 << 10
	s, n := filled(t, o)
	s.flow(3*time.Second, n, n...)
	s.Retain = 2 << 20 // from now on
	copied, from, to := 0, wire.Never, wire.Time(0)
	s.OnFrame = func(_, _ *Node, frame []byte) bool {
		if isCopy(frame, wire.CopyPiece) {
			copied, from, to = copied+len(frame), min(from, s.Now()), s.Now()
		}
		return true
	}
	n[2] = s.replace(n[2])
	s.resume(n...)
	s.whole(10*time.Second, n[2])
	assert.InDelta(t, 2<<20, n[2].Disk.Size(), 200<<10)
	assert.Less(t, float64(copied)/(to-from).Seconds(), 9.5e6)

	before, first := copied, n[2].Entity.DiskCondition().FirstEvent
	s.flow(time.Second, n, n...)
	s.Run(10 * time.Second)
	assert.Equal(t, before, copied)
	assert.True(t, whole(n[2]))
	assert.Greater(t, n[2].Entity.DiskCondition().FirstEvent, first, "the copy is not trimmed")
}

func TestAMemberThatJoinsAnewCopiesWhatIsLeft(t *testing.T) {
	o := onDisks(3)
	o.Retain = 256 << 10
	s, n := filled(t, o)
	n[2].PowerCut()
	s.flow(4*time.Second, n[:2], n[:2]...)
	c := s.Start(2)
	s.resume(n[0], n[1], c)
	s.whole(10*time.Second, c)
	first, _ := printed(t, c.Disk)
	assert.InDelta(t, uint64(n[0].Entity.DiskCondition().FirstEvent), uint64(first), 20)
}

func TestDamageThatAnotherMemberRunsIntoIsMended(t *testing.T) {
	s, n := filled(t, onDisks(3))
	n[2].PowerCut()
	s.flow(300*ms, n[:2], n[:2]...)
	flip(n[0].Disk, oldFile(n[0].Disk, ".log", -5), -100)
	// So it must get all from the damaged one.
	reported := false
	s.OnFrame = func(from, to *Node, frame []byte) bool {
		kind := wire.KindOf(frame)
		reported = reported || n[0].Entity.DiskCondition().Damaged
		return from != n[1] || to == nil || to == n[0] || kind != wire.KindData && kind != wire.KindLog
	}
	counts, c := s.count(), s.Start(2)
	s.until(5*time.Second, "it is reported", func() bool { return reported })
	s.resume(n[0], n[1], c)
	assert.Equal(t, c.Order(), counts[c])
	assert.True(t, whole(n[0]))
	printed(t, n[0].Disk)
}

func TestAReplayWaitsForTheMend(t *testing.T) {
	harms := map[string]func(d *Disk){
		"a missing segment":    func(d *Disk) { d.Delete(oldFile(d, ".log", 3)) },
		"a missing checkpoint": func(d *Disk) { d.Delete(oldFile(d, ".mark", 0)) },
		"a segment cut short":  func(d *Disk) { d.names[oldFile(d, ".log", 2)].Truncate(3000) }, //nolint:errcheck // it cannot fail
		"three missing, with their checkpoints, after a damaged one": func(d *Disk) {
			flip(d, oldFile(d, ".log", 1), -30)
			for range 3 {
				name := oldFile(d, ".log", 2)
				d.Delete(name)
				d.Delete(strings.Replace(name, ".log", ".mark", 1))
			}
		},
		"every file": func(d *Disk) {
			for _, name := range d.OldFiles() {
				flip(d, name, -30)
			}
		},
	}
	for _, suffix := range []string{".log", ".mark"} {
		for _, place := range []int{0, 2, -1} {
			for _, at := range []int{3, 13, 40, -30} {
				harms[fmt.Sprint("byte ", at, " of ", suffix, " ", place)] = func(d *Disk) { flip(d, oldFile(d, suffix, place), at) }
			}
		}
	}
	for name, harm := range harms {
		for _, trimmed := range []bool{false, true} {
			t.Run(fmt.Sprint(name, ", trimmed ", trimmed), func(t *testing.T) {
				s, n := filled(t, onDisks(3))
				if trimmed {
					s.Retain = 150 << 10
					n[2].PowerCut()
					n[2] = s.Start(2)
					s.resume(n...)
					s.Run(100 * ms)
					s.Retain = 0
				}
				first := uint64(n[2].Entity.DiskCondition().FirstEvent)
				require.Equal(t, trimmed, first > 1)
				n[2].PowerCut()
				harm(n[2].Disk)
				require.True(t, name == "a missing checkpoint" || wal.Inspect(n[2].Disk, func(*wal.Segment, *wire.Checkpoint, *wal.Contents) error { return nil }) != nil)
				counts, c := s.count(), s.Start(2)
				s.resume(n[0], n[1], c)
				assert.Equal(t, n[2].ID, c.ID)
				if name != "a missing checkpoint" {
					assert.Equal(t, c.Order()-first+1, counts[c])
				}
				s.Run(15 * time.Second)
				s.whole(time.Second, c)
				from, _ := printed(t, c.Disk)
				assert.LessOrEqual(t, uint64(from), first)
			})
		}
	}
}

func TestTheScrubberFindsDamageAgainAndAgain(t *testing.T) {
	o := onDisks(3)
	o.Member.HasState, o.Retain = true, 256<<10
	s, n := filled(t, o)
	for _, suffix := range []string{".log", ".mark", ".state", "the last"} {
		name := lastLog(t, n[0].Disk)
		if suffix != "the last" {
			name = oldFile(n[0].Disk, suffix, -1)
		}
		flip(n[0].Disk, name, -2)
		harmed := n[0].Disk.names[name]
		s.Run(70 * time.Second)
		assert.NotSame(t, harmed, n[0].Disk.names[name], suffix)
		assert.True(t, whole(n[0]), suffix)
		printed(t, n[0].Disk)
		s.flow(5*ms, n, n...)
	}
	n[0].PowerCut()
	a := s.Start(0)
	s.resume(a, n[1], n[2])
	assert.True(t, a.Restored())
	assert.Equal(t, n[0].ID, a.ID)
}

func TestASnapshotThatIsDamagedAtTheStart(t *testing.T) {
	for _, retain := range []int64{256 << 10, 100 << 10} {
		o := onDisks(3)
		o.Member.HasState, o.Retain = true, retain
		s, n := filled(t, o)
		require.Equal(t, retain > 200<<10, n[2].Entity.DiskCondition().FirstEvent == 1)
		n[2].PowerCut()
		flip(n[2].Disk, oldFile(n[2].Disk, ".state", -1), -30)
		c := s.Start(2)
		assert.ErrorIs(t, c.Entity.Damage(), wal.ErrDamaged)
		s.resume(n[0], n[1], c)
		s.whole(10*time.Second, c)
		assert.True(t, c.Restored())
		s.Run(time.Second)
		printed(t, c.Disk)
	}
}

func TestAMendOutlivesPowerCuts(t *testing.T) {
	for seed := range uint64(25) {
		o := onDisks(3)
		o.Seed, o.Member.HasState = seed, seed%3 == 0
		s, n := filled(t, o)
		if seed%2 == 0 { // so that copied segments are damaged too
			n[2] = s.replace(n[2])
			s.resume(n...)
			s.whole(10*time.Second, n[2])
		}
		for range 6 {
			n[2].PowerCut()
			n[2].Disk.FlipBit()
			n[2] = s.Start(2)
			s.Run(s.UpTo(10 * ms))
		}
		s.resume(n...)
		s.Run(20 * time.Second)
		s.whole(time.Second, n[2])
		first, _ := printed(t, n[2].Disk)
		require.Equal(t, wire.Order(1), first, "seed %d", seed)
	}
}

func TestDamageThatNobodyCanMendIsNamed(t *testing.T) {
	s, n := filled(t, onDisks(3))
	name := oldFile(n[0].Disk, ".log", 1)
	good := bytes.Clone(n[1].Disk.Bytes(name))
	for _, m := range n {
		flip(m.Disk, name, -30)
	}
	n[0].PowerCut()
	a := s.Start(0)
	s.Run(20 * time.Second)
	for _, m := range []*Node{a, n[1], n[2]} {
		assert.True(t, m.Entity.DiskCondition().Damaged)
		assert.ErrorContains(t, m.Entity.Damage(), name)
		assert.ErrorContains(t, m.Entity.Damage(), "keep this directory")
	}
	n[2].PowerCut()
	n[1].Send(8)
	s.settle(time.Second, n[1]) // with the vote of the one whose replay waits
	assert.Less(t, a.Order(), uint64(2))

	n[1].PowerCut()
	copy(n[1].Disk.Bytes(name), good)
	b, c := s.Start(1), s.Start(2)
	s.resume(a, b, c)
	s.whole(time.Second, a)
}

func TestDamageToWhatTheOthersHaveDroppedHoldsNobodyBack(t *testing.T) {
	s, n := filled(t, onDisks(3))
	s.Retain = 128 << 10
	flip(n[2].Disk, oldFile(n[2].Disk, ".log", 1), -30)
	for i := range n {
		n[i].PowerCut()
		if n[i] = s.Start(n[i].Host); i < 2 {
			s.resume(n...)
		}
	}
	s.Run(time.Second)
	require.True(t, n[2].Alive())
	assert.ErrorContains(t, n[2].Entity.Damage(), "--from")
	s.flow(time.Second, n[:2], n[:2]...)
	s.ends(time.Second, n[2], wal.ErrDamaged)
}

func TestAGroupOfOneWithDamage(t *testing.T) {
	s, n := filled(t, onDisks(1))
	flip(n[0].Disk, oldFile(n[0].Disk, ".mark", 1), -30)
	s.Run(20 * time.Second)
	printed(t, n[0].Disk) // its own log was enough for that

	name := oldFile(n[0].Disk, ".log", 1)
	flip(n[0].Disk, name, -30)
	s.Run(70 * time.Second)
	assert.ErrorContains(t, n[0].Entity.Damage(), name)
	s.resume(n[0])
	n[0].PowerCut()
	a := s.Start(0)
	s.ends(time.Second, a, wal.ErrDamaged)
	assert.ErrorContains(t, a.Entity.Err(), name)
}

func TestAnIdleMemberStopsWhenAFileIsDeleted(t *testing.T) {
	s, n := filled(t, onDisks(3))
	name := oldFile(n[2].Disk, ".log", 2)
	n[2].Disk.Delete(name)
	s.ends(1100*ms, n[2], wal.ErrDamaged)
	assert.ErrorContains(t, n[2].Entity.Err(), name+" was deleted or moved")
	counts, c := s.count(), s.Start(2)
	s.resume(n[0], n[1], c)
	assert.Equal(t, c.Order(), counts[c])
}

// Only a member that delivers can take in the host that is replaced, and one that is restarted delivers again.
func TestARestartEndsTheWaitOfMembersThatAllGaveUpOnTheirReaders(t *testing.T) {
	s, n := sealedGroup(t, 3, func(o *Options) {
		o.Member.MaxStall, o.Member.ExcludeAfter, o.Member.MinVoters = 200*ms, time.Second, 3
	})
	n[2].PowerCut()
	n[0].Stall(time.Second)
	n[1].Stall(time.Second)
	require.True(t, n[0].Send(8))
	s.Run(time.Second)
	c := s.replace(n[2])
	s.Run(10 * time.Second)
	for _, m := range n[:2] {
		require.ErrorIs(t, m.Entity.Suicide(), clag.ErrStalled)
	}
	require.False(t, c.Admitted())

	n[0].Crash()
	a := s.Start(0)
	s.until(10*time.Second, "c is admitted", c.Admitted)
	s.say(a, c)
}
