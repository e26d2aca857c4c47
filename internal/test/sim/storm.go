package sim

import (
	"slices"
	"time"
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
	p, n := processFaults{s}, networkFaults{s}
	faults := []func(){
		p.join, p.leave, p.twin,
		n.partition, n.partition, n.block, n.cutOff, p.pause, p.stall, n.degrade, p.crash, p.restart, n.ambush, n.fork, n.cutMulticast,
	}
	if w.Member.Features != 0 {
		faults = append(faults, p.remove)
	}
	if w.First != nil {
		faults = append(faults, p.changeRelease, p.changeRelease, p.changeRelease)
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
		crowd{s}.sendOutside()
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

// spare reports whether the latest view would keep a live majority without n. A
// few runs go on regardless, to try what happens when the majority is lost.
func (s *storm) spare(n *Node) bool {
	view := s.latestView(s.Nodes)
	return view == nil || s.Durable || s.Chance(0.02) || view.IsMajority(s.ranks(view, slices.DeleteFunc(s.Live(), func(o *Node) bool { return o == n })))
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

func (s *storm) note(happened bool, what string) {
	if happened {
		s.tally[what]++
	}
}
