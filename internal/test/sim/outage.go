package sim

import (
	"errors"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/urgc/urgc/internal/wal"
)

// diskFaults is what a storm does to the disks and the power.
type diskFaults struct{ *storm }

func randomStorage(r *rand.Rand) Storage {
	return Storage{
		Durable: true, SyncTakes: pick(r, 100*time.Microsecond, 100*time.Microsecond, ms, 8*ms),
		Retain: pick[int64](r, 0, 0, 64<<10, 8<<10), SegmentSize: pick[int64](r, 1<<20, 8<<10, 1<<10),
	}
}

func (s diskFaults) add() {
	s.faults = append(s.faults, s.blackout)
	for _, fault := range []func(){s.blackout, s.brownout, s.powerCycle, s.powerCycle, s.stallDisk, s.failDisk, s.wipe, s.loseTail, s.loseTail} {
		if s.Chance(0.4) {
			s.faults = append(s.faults, fault)
		}
	}
}

// blackout cuts the power of every member at once. Any of them may come back first.
func (s diskFaults) blackout() {
	if s.Chance(0.5) {
		return
	}
	for _, n := range s.Live() {
		n.PowerCut()
	}
	s.tally["lost all power"]++
	s.revive(func(*Node) bool { return s.Chance(0.7) })
}

// brownout stalls a bare majority of the disks under traffic, cuts all power, and
// lets just those members go on. Whatever they acknowledged meanwhile is gone.
func (s diskFaults) brownout() {
	live := s.Live()
	if len(live) < 3 || s.Chance(0.7) {
		return
	}
	s.Rand.Shuffle(len(live), func(i, j int) { live[i], live[j] = live[j], live[i] })
	stalled, rest := live[:len(live)/2+1], live[len(live)/2+1:]
	for _, n := range stalled {
		n.Disk.StallUntil = s.now + time.Hour
	}
	rest[0].Send(8)
	s.Run(100 * ms)
	for _, n := range live {
		n.PowerCut()
		n.Disk.StallUntil = 0
	}
	s.revive(func(n *Node) bool { return slices.Contains(stalled, n) })
	s.Run(200 * ms)
	s.any().Send(8)
}

func (s diskFaults) powerCycle() {
	if n := s.any(); n.Alive() {
		n.PowerCut()
	}
	s.revive(func(*Node) bool { return s.Chance(0.7) })
}

// loseTail has a member send what it never saves, to only some of the others. Those may
// then be cut off until it is back, and has gone on with its stream.
func (s diskFaults) loseTail() {
	n, witness := s.any(), s.any()
	if !n.Alive() {
		return
	}
	n.Disk.StallUntil = s.now + time.Hour
	if s.Chance(0.7) {
		s.Partition(n, witness)
	}
	for range 1 + s.Rand.IntN(4) {
		n.Send(pick(s.Rand, 8, 8, 3000))
		s.Run(s.UpTo(ms))
	}
	n.PowerCut()
	n.Disk.StallUntil = 0
	if s.Chance(0.7) {
		s.Partition(witness)
	}
	s.revive(func(*Node) bool { return true })
	s.After(240*ms+s.UpTo(pick(s.Rand, 30*ms, 300*ms)), s.Heal)
}

func (s diskFaults) stallDisk() { s.any().Disk.StallUntil = s.now + s.while() }

func (s diskFaults) failDisk() {
	d := s.any().Disk
	d.Full = s.Chance(0.5)
	d.Failing = !d.Full
	s.After(s.UpTo(20*ms), func() { d.Full, d.Failing = false, false })
}

func (s diskFaults) wipe() {
	if n := s.any(); s.Chance(0.2) {
		n.Crash()
		s.Wipe(n.Host)
		s.tally["lost a disk"]++
	}
}

func (n *Node) stoppedForDamage() bool {
	return n.Disk != nil && n.Disk.Damaged && errors.Is(n.Entity.Err(), wal.ErrDamaged)
}

// finishDurable starts every host again. Unless a disk was lost, or a second
// process took a name, nothing excuses a group that does not resume.
func (s ending) finishDurable() {
	spared := s.tally["lost a disk"]+s.tally["replaced a host"]+s.tally["restored a backup"] == 0 && !s.copies.made
	for _, n := range s.Nodes {
		n.Disk.Full, n.Disk.Failing, n.Disk.StallUntil = false, false, 0
		spared = spared && n.Disk == s.disks[n.Host]
	}
	// Those that were on their way out go, and are started once more.
	for range 4 {
		s.revive(func(*Node) bool { return true })
		if s.mendMulticast(); s.converge(s.Live()) {
			s.tally["finished"]++
			return
		}
	}
	// A member whose damage nobody can mend has said so, and has stopped or was given an empty disk.
	spared = spared && s.tally["replaced a host"] == 0 && !slices.ContainsFunc(s.Nodes, (*Node).stoppedForDamage)
	if s.tally["had no majority"]++; spared {
		s.Fail(errors.New("progress: every disk is back, and the group does not resume" + describeAll(s.Live())))
	}
	s.force(slices.DeleteFunc(s.Live(), func(n *Node) bool { return n.Order() != uint64(n.Entity.Order()) }))
}
