package sim

import (
	"slices"
	"time"

	"github.com/urgc/urgc/internal/wire"
)

const ms = time.Millisecond

// storm is the traffic and the faults of one run. Each kind of fault is on or off
// for the whole run, since a run with all of them would hide each behind the rest.
type storm struct {
	*World
	faults   []func()
	hosts    Host
	tally    Tally
	rejoin   bool
	reads    bool
	employer *employer // nil without work queues
	given    int       // the groups that were given up for a backup
	// A gentle storm has only joins, leaves and a little loss. It is no excuse
	// for a suicide or for a lost majority.
	gentle bool

	contenders *contenders
}

func newStorm(w *World) *storm {
	s := &storm{World: w, hosts: Host(w.Founders), tally: Tally{}, rejoin: w.Chance(0.5)}
	r := w.Rand
	*w.LAN = LAN{
		Delay: pick(r, 20*time.Microsecond, 100*time.Microsecond, 100*time.Microsecond, ms, 10*ms), Jitter: pick(r, 0, 50*time.Microsecond, 2*ms),
		Loss: pick(r, 0, 0, 0.01, 0.05, 0.15, 0.35), Duplicate: pick(r, 0, 0, 0.1), Corrupt: pick(r, 0, 0, 0.03),
		Late: pick(r, 0, 0, 0.02, 0.3), LateBy: pick(r, 10*ms, 30*ms, 1000*ms), LargeBy: pick(r, 0, 0, 0, 0, 0, 0, 0, 200*ms),
	}
	faults := []func(){
		s.join, s.leave, s.twin,
		s.partition, s.partition, s.block, s.cutOff, s.pause, s.stall, s.degrade, s.crash, s.restart, s.ambush, s.fork, s.cutMulticast,
	}
	if w.Member.Features != 0 {
		faults = append(faults, s.remove)
	}
	if w.First != nil {
		faults = append(faults, s.changeRelease, s.changeRelease, s.changeRelease)
	}
	if s.gentle = w.Chance(0.1); s.gentle {
		faults, w.LAN.Loss, w.LAN.LateBy, w.LAN.LargeBy = faults[:2], min(w.LAN.Loss, 0.05), 10*ms, 0
	} else {
		w.SnapshotFails = pick(r, 0, 0, 0.3)
	}
	for _, fault := range faults {
		if w.Chance(0.4) {
			s.faults = append(s.faults, fault)
		}
	}
	w.GroupDown = w.Seeded && w.Chance(0.5)
	w.Tracef("%+v", *w.LAN)
	return s
}

// blow runs some gusts: short spells in which messages and faults come as thick
// as subruns do, with lulls between them that are long enough for exclusions.
func (s *storm) blow() {
	if s.Chance(0.85) {
		s.RunUntil(5*time.Second, func() bool { return !slices.ContainsFunc(s.Nodes, func(n *Node) bool { return !n.Admitted() }) })
	} else {
		s.Run(s.UpTo(350 * ms))
	}
	for range 1 + s.Rand.IntN(4) {
		pace := pick(s.Rand, ms/5, 2*ms, 10*ms) + s.LAN.Delay
		for range 5 + s.Rand.IntN(30) {
			if s.send(); s.reads {
				s.read()
			}
			if s.employer != nil {
				s.employer.act()
			}
			if len(s.faults) != 0 && s.Chance(0.3) {
				pick(s.Rand, s.faults...)()
			}
			s.Run(s.UpTo(2 * pace))
		}
		s.Run(pick(s.Rand, 0, 20*ms, 300*ms, 1200*ms))
		if s.Chance(0.04) {
			s.Run(6 * time.Second) // longer than any timeout
		}
		if s.Chance(0.5) {
			s.Heal()
		}
		if s.rejoin {
			s.revive(func(n *Node) bool { return !n.crashed })
		}
	}
}

func (s *storm) any() *Node {
	if live := s.Live(); len(live) != 0 {
		return pick(s.Rand, live...)
	}
	return s.Nodes[0]
}

func (s *storm) send() {
	if len(s.Clients) != 0 && s.Chance(0.7) {
		s.sendOutside()
		return
	}
	n := s.any()
	for range pick(s.Rand, 1, 1, 1, 2, 6) {
		most := pick(s.Rand, 1, 20, 20, 200, 200, 2*s.MaxDatagram)
		if s.Chance(0.01) {
			most = 40 * s.MaxDatagram
		}
		if size := s.Rand.IntN(most); !s.Member.Early || s.Chance(0.3) || !n.SendEarly(size) {
			n.Send(size)
		}
	}
}

func (s *storm) while() time.Duration {
	return s.UpTo(pick(s.Rand, 10*ms, 10*ms, 100*ms, 100*ms, 2000*ms, 8000*ms))
}

func (s *storm) partition() {
	s.Partition(slices.DeleteFunc(s.Live(), func(*Node) bool { return s.Chance(0.6) })...)
}

func (s *storm) block() {
	if s.Chance(0.2) {
		s.Heal()
	}
	s.Block(s.any(), s.any())
}

func (s *storm) cutOff() {
	n := s.any()
	n.Deaf, n.Mute, n.SmallOnly = s.Chance(0.4), s.Chance(0.4), s.Chance(0.2)
	s.Tracef("%v is deaf %v, mute %v, deaf to large datagrams %v", n, n.Deaf, n.Mute, n.SmallOnly)
}

func (s *storm) pause() { s.any().Pause(s.while()) }

func (s *storm) stall() { s.any().Stall(s.while()) }

func (s *storm) degrade() {
	n := s.any()
	n.Loss, n.Slow = pick(s.Rand, 0, 0.3), pick(s.Rand, 0, ms, 10*ms)
	s.Tracef("%v loses %v, and steps in %v", n, n.Loss, n.Slow)
}

// spare reports whether the latest view would keep a live majority without n. A
// few runs go on regardless, to try what happens when the majority is lost.
func (s *storm) spare(n *Node) bool {
	view := s.latestView(s.Nodes)
	return view == nil || s.Durable || s.Chance(0.02) || view.IsMajority(s.ranks(view, slices.DeleteFunc(s.Live(), func(o *Node) bool { return o == n })))
}

func (s *storm) crash() {
	if n := s.any(); s.spare(n) {
		n.Crash()
	}
}

func (s *storm) restart() {
	s.crash()
	s.revive(func(*Node) bool { return s.Chance(0.7) })
}

// revive starts a process on each host that has none, if its last one passes.
func (s *storm) revive(which func(*Node) bool) {
	for h := range s.hosts {
		var last *Node
		for _, n := range s.Nodes {
			if n.Host == h && (last == nil || !last.Alive()) {
				last = n
			}
		}
		if !last.Alive() && which(last) {
			s.Start(h)
		}
	}
}

func (s *storm) join() {
	if int(s.hosts) < min(s.Founders+3, wire.MaxMembers) {
		s.Start(s.hosts)
		s.hosts++
	}
}

func (s *storm) leave() {
	if n := s.any(); n.Alive() && len(s.Live()) > 1 {
		n.Leave()
	}
}

// twin starts a second process under a member's name.
func (s *storm) twin() {
	if n := s.any(); n.Admitted() && s.Chance(0.3) {
		s.Start(n.Host)
	}
}

// ambush strikes a process at the moment that it sends a certain frame. Chance
// alone would seldom land a fault inside a view change or a transfer.
func (s *storm) ambush() {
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
func (s *storm) fork() {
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
