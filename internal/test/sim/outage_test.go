package sim

import (
	"fmt"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/urgc/urgc/internal/wal"
	"github.com/urgc/urgc/internal/wire"
)

func TestWhatAFailedSyncLeftInTheCacheIsSavedAtTheRestart(t *testing.T) {
	s, n := found(t, onDisks(1))
	n[0].Disk.Failing = true
	n[0].Send(100)
	s.ends(time.Second, n[0], errSync)

	a := s.Start(0)
	s.resume(a)
	require.Zero(t, a.History().Unordered(n[0].process()), "the restart read the message from the cache")
	a.PowerCut()
	s.resume(s.Start(0))
}

// In a view of two, the one that goes may be alone in knowing that it is let go.
func TestTheWordThatAViewIsFinalOutlivesAPowerCut(t *testing.T) {
	for i := range 4 {
		zombie, unicast := i&1 != 0, i&2 != 0
		t.Run(fmt.Sprint("zombie ", zombie, ", unicast ", unicast), func(t *testing.T) {
			o := onDisks(3)
			o.Seeded, o.NoMulticast = unicast, unicast
			o.Member.HistoryBytes, o.Member.ExcludeAfter, o.Retain = 64<<10, 4*time.Second, 64<<10
			s, n := found(t, o)
			b, c := n[1], n[2]
			if zombie {
				c.PowerCut()
				s.flow(300*ms, n[:2], n[:2]...)
				c = s.Start(2)
			} else {
				c.Leave()
			}
			n[0].PowerCut()
			// Only b's decision lets c go, and b hears nothing from c after that.
			s.OnFrame = func(from, _ *Node, frame []byte) bool {
				var d wire.Decision
				return from != c || c.Entity.View() != nil && (wire.KindOf(frame) != wire.KindDecision || d.Decode(frame) != nil || viewNumber(c) == 1)
			}
			s.until(20*time.Second, "c is let go", func() bool { return c.Entity.View() == nil })
			s.Run(10 * ms)
			require.Equal(t, 2, b.Entity.View().Size())
			require.Equal(t, zombie, c.Entity.Suicide() != nil)
			b.PowerCut()
			for range 2 {
				c.PowerCut()
				c = s.Start(2)
				s.Run(10 * time.Second)
			}
			s.OnFrame = nil
			b = s.Start(1)
			s.resume(b, c)
		})
	}
}

// A coordinator's NACK is a hold.
func TestACoordinatorThatMissedTheLastViewIsTold(t *testing.T) {
	s, n := found(t, onDisks(2))
	a, b := n[0], n[1]
	stop := s.traffic(ms/10, 2000, b) // so that b keeps the turn
	s.Run(20 * ms)
	decided := false
	s.OnFrame = func(from, _ *Node, frame []byte) bool {
		d := new(wire.Decision)
		decided = decided || d.Decode(frame) == nil && !d.Entry.Change.None()
		return from != a || !decided
	}
	a.Leave()
	s.until(time.Second, "a is let go", func() bool { return a.Entity.View() == nil })
	stop()
	s.Run(10 * ms)
	a.PowerCut()
	require.Equal(t, wire.ViewNumber(1), viewNumber(b))
	require.Equal(t, wire.Rank(1), coordinator(b))
	s.resume(s.Start(0), b)
}

func TestChunksThatASyncSetsFreeSpoilNoOtherFrame(t *testing.T) {
	s, n := found(t, onDisks(1))
	a := n[0]
	a.Send(100)
	s.Run(ms / 100)
	// The write ends, the next batch begins, and a frame comes before the next step.
	job := a.jobs[wal.LaneWrite]
	a.jobs[wal.LaneWrite] = nil
	job.Run()
	a.log.Finish(job)
	a.log.Backlog.AddVote(wire.Vote{})
	var kinds []wire.Kind
	s.OnFrame = func(_, _ *Node, frame []byte) bool {
		kinds = append(kinds, wire.KindOf(frame))
		return true
	}
	a.Entity.Receive(s.Now(), 2, 0, (&wire.Hello{Name: "stranger"}).Append(nil))
	a.wakeBy(s.Now())
	s.Run(10 * ms)
	assert.Contains(t, kinds, wire.KindBase)
}

func TestAMemberThatReturnsKeepsItsSideOfAPartition(t *testing.T) {
	s, n := found(t, onDisks(3))
	s.Partition(n...)
	n[2].Pause(4 * time.Second)
	s.view(10*time.Second, n[:2]...)
	s.resume(n...)
}

func TestCuttingOffADeadProcessLeavesItsSuccessorAlone(t *testing.T) {
	s, n := found(t, onDisks(3))
	n[2].PowerCut()
	c := s.Start(2)
	s.Partition(n[2])
	s.resume(n[0], n[1], c)
}

// A checkpoint holds the part of a message that is ordered so far.
func TestCheckpointsStayInProportionToTheLog(t *testing.T) {
	const size = 2 << 20
	o := onDisks(1)
	o.Member.ReceiveBuffer = 4 << 10
	o.Member.HistoryBytes = 64 << 10
	s, n := found(t, o)
	n[0].Send(size)
	s.resume(n...)
	s.Run(time.Second)
	assert.Less(t, n[0].Disk.Size(), 5*size)
}

func TestCheckpointsThatWaitForTheDiskHoldTheReaderBack(t *testing.T) {
	o := onDisks(1)
	o.Member.ReceiveBuffer = 4 << 10
	s, n := found(t, o)
	a := n[0]
	for range 20 {
		a.Send(200 << 10)
	}
	// The lane stays taken, as by a large snapshot.
	for a.jobs[wal.LaneChore] == nil && s.Now() < 5*time.Second {
		s.Run(ms / 100)
	}
	job := a.jobs[wal.LaneChore]
	a.jobs[wal.LaneChore] = nil
	s.Run(time.Second)
	assert.Less(t, a.Order(), uint64(10))

	a.jobs[wal.LaneChore] = job
	a.endJob(wal.LaneChore, job)
	s.resume(a)
}
