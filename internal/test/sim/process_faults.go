package sim

import (
	"slices"

	"github.com/urgc/urgc/internal/wire"
)

// processFaults is what a storm does to the processes.
type processFaults struct{ *storm }

func (s processFaults) pause() { s.any().Pause(s.while()) }

func (s processFaults) stall() { s.any().Stall(s.while()) }

func (s processFaults) crash() {
	if n := s.any(); s.spare(n) {
		n.Crash()
	}
}

func (s processFaults) restart() {
	s.crash()
	s.revive(func(*Node) bool { return s.Chance(0.7) })
}

func (s processFaults) join() {
	if int(s.hosts) < min(s.Founders+3, wire.MaxMembers) {
		s.Start(s.hosts)
		s.hosts++
	}
}

func (s processFaults) leave() {
	if n := s.any(); n.Alive() && len(s.Live()) > 1 {
		n.Leave()
	}
}

// twin starts a second process under a member's name.
func (s processFaults) twin() {
	if n := s.any(); n.Admitted() && s.Chance(0.3) {
		s.Start(n.Host)
	}
}

// changeRelease upgrades a member, or now and then takes it back.
func (s processFaults) changeRelease() {
	n := s.any()
	if i := slices.IndexFunc(s.Live(), func(n *Node) bool { return n.features == 0 }); i >= 0 && s.Chance(0.7) {
		n = s.Live()[i]
	}
	if n.Alive() && s.spare(n) {
		n.Restart(n.features != 0 && s.Chance(0.5))
	}
}

func (s processFaults) remove() {
	if n := s.any(); len(s.Live()) > 2 && s.Chance(0.3) {
		s.any().Remove(n.Host)
	}
}
