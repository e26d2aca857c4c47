package sim

import (
	"slices"

	"github.com/urgc/urgc/internal/wire"
)

// networkFaults is what a storm does to the ways between processes.
type networkFaults struct{ *storm }

func (s networkFaults) partition() {
	s.Partition(slices.DeleteFunc(s.Live(), func(*Node) bool { return s.Chance(0.6) })...)
}

func (s networkFaults) block() {
	if s.Chance(0.2) {
		s.Heal()
	}
	s.Block(s.any(), s.any())
}

func (s networkFaults) cutOff() {
	n := s.any()
	n.Deaf, n.Mute, n.SmallOnly = s.Chance(0.4), s.Chance(0.4), s.Chance(0.2)
	s.Tracef("%v is deaf %v, mute %v, deaf to large datagrams %v", n, n.Deaf, n.Mute, n.SmallOnly)
}

func (s networkFaults) degrade() {
	n := s.any()
	n.Loss, n.Slow = pick(s.Rand, 0, 0.3), pick(s.Rand, 0, ms, 10*ms)
	s.Tracef("%v loses %v, and steps in %v", n, n.Loss, n.Slow)
}

func (s networkFaults) cutMulticast() {
	if s.Chance(0.3) {
		s.GroupDown = !s.GroupDown
		s.Tracef("multicast is down %v", s.GroupDown)
		return
	}
	n := s.any()
	n.GroupDeaf, n.GroupMute = s.Chance(0.6), s.Chance(0.6)
	s.Tracef("%v is deaf %v, mute %v to multicast", n, n.GroupDeaf, n.GroupMute)
}

// ambush strikes a process at the moment that it sends a certain frame. Chance
// alone would seldom land a fault inside a view change or a transfer.
func (s networkFaults) ambush() {
	kind := pick(s.Rand, wire.KindDecision, wire.KindDecision, wire.KindPiece, wire.KindPull, wire.KindLog, wire.KindHold)
	viewChange := s.Chance(0.5)
	s.OnFrame = func(from, _ *Node, frame []byte) bool {
		var d wire.Decision
		if wire.KindOf(frame) != kind || viewChange && d.Decode(frame) == nil && d.Entry.Change.None() {
			return true
		}
		s.OnFrame = nil
		s.After(s.UpTo(3*s.LAN.Delay), func() {
			if s.Chance(0.5) || !s.spare(from) {
				s.Partition(from)
				return
			}
			from.Crash()
			if !d.Entry.Change.None() {
				s.tally["crashed in a view change"]++
			} else if kind == wire.KindPiece || kind == wire.KindPull {
				s.tally["crashed in a transfer"]++
			}
		})
		return true
	}
}

// fork grows rival logs, which even loss seldom does:
//
//  1. Some decisions reach nobody, so their coordinators alone have them.
//  2. The last of those is cut off, and the others decide something else.
//  3. The first to acknowledge that is cut off instead, before anyone hears it.
func (s networkFaults) fork() {
	lost := 2 + s.Rand.IntN(8)
	var rival wire.Subrun
	s.OnFrame = func(from, _ *Node, frame []byte) bool {
		var d wire.Decision
		switch kind := wire.KindOf(frame); {
		case kind == wire.KindDecision && lost > 0:
			s.After(0, func() { from.Send(8) })
			if lost--; lost == 0 {
				s.Partition(from)
			}
			return false
		case kind == wire.KindDecision && d.Decode(frame) == nil && d.Extends():
			rival = d.Accepted
		case rival != 0 && (kind == wire.KindRequest || kind == wire.KindHold) && reportOf(frame).Accepted == rival:
			s.OnFrame = nil
			s.After(0, func() { s.Partition(from) })
			return false
		}
		return true
	}
}

// reportOf reads a request or a hold.
func reportOf(frame []byte) wire.Report {
	var hold wire.Hold
	if hold.Decode(frame) != nil {
		_ = hold.Report.Decode(frame) // we made the frame
	}
	return hold.Report
}
