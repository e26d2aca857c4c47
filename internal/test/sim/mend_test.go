package sim

import (
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/urgc/urgc/clag"
	"github.com/urgc/urgc/internal/client/engine"
	"github.com/urgc/urgc/internal/wire"
)

// without drops every frame of a kind.
func (s script) without(kind wire.Kind) {
	s.OnFrame = func(_, _ *Node, frame []byte) bool { return wire.KindOf(frame) != kind }
}

// setAdrift damages both files that say where a disk's log begins.
func setAdrift(d *Disk) {
	mark := oldFile(d, ".mark", 0)
	flip(d, mark, -30)
	flip(d, strings.Replace(mark, ".mark", ".log", 1), 40)
}

func TestAMendThatBeginsEarlierRepeatsNothing(t *testing.T) {
	for name, stateful := range map[string]bool{"with no state": false, "with a snapshot": true} {
		t.Run(name, func(t *testing.T) {
			o := onDisks(3)
			o.Member.HasState = stateful
			s, n := filled(t, o)
			s.without(wire.KindCopy)
			d := s.Start(3)
			s.resume(append(n, d)...)
			s.Run(100 * ms)
			d.PowerCut()
			require.Greater(t, d.Entity.DiskCondition().FirstEvent, wire.Order(1))
			setAdrift(d.Disk)
			s.OnFrame = nil
			for range 2 { // the second start reads what the mend has left
				d = s.Start(3)
				s.resume(append(n, d)...)
				s.whole(20*time.Second, d)
				d.PowerCut()
			}
		})
	}
}

func TestAMendThatWouldBeginLaterIsRefused(t *testing.T) {
	o := onDisks(3)
	o.Retain = 128 << 10
	s, n := filled(t, o)
	// The joiner's first segment grows longer than all that the others retain.
	s.Retain, s.SegmentSize = 0, 4<<20
	s.OnFrame = func(_, _ *Node, frame []byte) bool {
		var learn wire.Learn
		return wire.KindOf(frame) != wire.KindCopy && (learn.Decode(frame) != nil || !learn.Ready)
	}
	d := s.Start(3)
	s.flow(600*ms, n, n...)
	s.without(wire.KindCopy)
	s.resume(append(n, d)...)
	s.Run(100 * ms)
	d.PowerCut()
	require.Less(t, d.Entity.DiskCondition().FirstEvent, n[0].Entity.DiskCondition().FirstEvent)
	setAdrift(d.Disk)
	s.OnFrame = nil
	counts, d := s.count(), s.Start(3)
	s.Run(2 * time.Second)
	assert.Zero(t, counts[d])
	assert.ErrorContains(t, d.Entity.Damage(), "--from")
}

func TestARequestIsAnsweredByAMemberWhoseCheckpointWasMended(t *testing.T) {
	o := onDisks(3)
	o.Member.HasState, o.Member.Replies, o.Retain = true, true, 256<<10
	s, n := filled(t, o)
	c := s.Dial(time.Hour)
	first := c.Request("", 8, 1)
	s.until(time.Second, "it has a session", first.Over)
	s.Block(n[2], c.Node)
	call := c.Request("", 8, engine.All)
	s.flow(150*ms, n, n...)
	s.Run(100 * ms)
	require.False(t, call.Over())
	n[2].PowerCut()
	flip(n[2].Disk, strings.Replace(oldFile(n[2].Disk, ".state", -1), ".state", ".mark", 1), -30)
	n[2] = s.Start(2)
	s.resume(n...)
	s.until(5*time.Second, "the request is settled", call.Over)
	assert.NoError(t, call.Err)
}

func TestAMenderAndAMemberThatLacksTheSamePartDoNotWaitForEachOther(t *testing.T) {
	s, n := filled(t, onDisks(3))
	n[0].PowerCut()
	n[2].PowerCut()
	s.Retain = 64 << 10
	n[2] = s.Start(2)
	s.Retain = 0
	s.resume(n[1:]...)
	s.flow(500*ms, n[1:], n[1:]...)
	flip(n[1].Disk, oldFile(n[1].Disk, ".log", -20), -100)
	a := s.Start(0)
	s.Block(n[2], a) // which would tell it at once that the part is gone
	s.until(30*time.Second, "it gives its log up", func() bool { return a.ID != n[0].ID })
	s.Heal()
	s.resume(a, n[1], n[2])
}

func TestAVoterThatOnlyALeaverCouldHelpSaysSo(t *testing.T) {
	o := onDisks(3)
	o.Retain = 64 << 10
	s, n := filled(t, o)
	n[2].PowerCut()
	s.flow(500*ms, n[:2], n[:2]...)
	n[1].PowerCut()
	n[0].Leave()
	c := s.Start(2)
	s.Run(time.Second)
	assert.False(t, c.Status().Stranded)
	s.until(10*time.Second, "it says so", c.isStranded)
	require.NoError(t, c.Entity.Suicide())

	n[0].Crash()
	s.resume(s.Start(0), s.Start(1), c)
	assert.False(t, c.Status().Stranded)
}

func TestALeaverWaitsUntilThePastIsOnAnotherDisk(t *testing.T) {
	for _, copies := range []bool{true, false} {
		s, n := filled(t, onDisks(1))
		s.without(wire.KindCopy)
		b := s.Start(1)
		s.resume(n[0], b)
		n[0].Leave()
		s.Run(3 * time.Second)
		require.True(t, n[0].Alive())
		if copies {
			s.OnFrame = nil
		}
		s.ends(15*time.Second, n[0], clag.ErrLeft)
		assert.Equal(t, copies, b.Entity.DiskCondition().FirstEvent == 1)
	}
}

func TestAMemberThatAnotherHistoryExcludedGoesOnInItsOwn(t *testing.T) {
	for name, excludeAfter := range map[string]time.Duration{"in the next view": 500 * ms, "in the same view": time.Hour} {
		t.Run(name, func(t *testing.T) {
			o := onDisks(3)
			o.Member.MinVoters, o.Member.ExcludeAfter = 1, 500*ms
			s, n := filled(t, o)
			n[1].PowerCut()
			older := n[0].Disk.Copy()
			s.view(5*time.Second, n[0], n[2])
			n[0].PowerCut()
			s.Run(2 * time.Second)
			s.without(wire.KindLog) // so it hears that it is out, and never gets the entry
			s.Member.ExcludeAfter = excludeAfter
			b := s.Start(1)
			s.Run(time.Second)
			n[2].PowerCut()
			s.Run(10 * ms)
			s.OnFrame = nil
			s.RollBack(0, older)
			a := s.Start(0)
			s.until(10*time.Second, "it sends", func() bool { return b.Send(8) })
			s.settle(time.Second, a, b)
			assert.Equal(t, n[1].ID, b.ID)
		})
	}
}

func TestAJoinerThatIsFarBehindReplacesNoVoter(t *testing.T) {
	o := onDisks(3)
	o.Member.ExcludeAfter = 500 * ms
	s, n := filled(t, o)
	n[0].PowerCut()
	s.flow(300*ms, n[1:], n[1:]...)
	n[2].PowerCut()
	s.OnFrame = func(from, _ *Node, frame []byte) bool { return from != n[1] || wire.KindOf(frame) != wire.KindData }
	a := s.Start(0)
	s.Run(time.Second)
	d := s.Start(3)
	s.Block(n[1], d) // it hears only of the member that lags
	s.Run(time.Second)
	d.PowerCut()
	s.OnFrame = nil
	c := s.Start(2)
	s.resume(a, n[1], c)
	assert.Equal(t, n[2].ID, c.ID)
}

func TestAMemberThatReturnsAnswersARequestOnce(t *testing.T) {
	o := onDisks(3)
	o.Member.MinVoters, o.Member.ExcludeAfter = 1, 500*ms
	s, n := filled(t, o)
	c := s.Dial(time.Hour)
	s.until(time.Second, "it has a session", c.Request("", 8, 1).Over)
	s.Block(n[1], c.Node)
	call := c.Request("", 8, engine.All)
	s.until(time.Second, "two answer", func() bool { return len(call.Answers) == 2 })
	n[2].PowerCut()
	s.view(5*time.Second, n[:2]...)
	s.resume(n[0], n[1], s.Start(2))
	s.Run(2 * time.Second)
	s.Heal()
	s.until(5*time.Second, "the request is settled", call.Over)
	assert.Len(t, call.Answers, 3)
}

func TestATwinThatIsCutOffLeavesTheOtherInTheMajority(t *testing.T) {
	s, n := filled(t, onDisks(3))
	s.Partition(s.Clone(0, n[0].Disk))
	s.flow(10*ms, n[:1], n...)
}
