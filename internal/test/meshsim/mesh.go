// Package meshsim runs a mesh of deflect switches in virtual time, alone or as
// the network of the simulator.
package meshsim

import (
	"fmt"
	"slices"
	"time"

	"github.com/urgc/urgc/deflect"
)

// Config describes a mesh.
type Config struct {
	Switch deflect.Config
	// Slot is how long a packet takes to leave a switch.
	Slot time.Duration
	// HopSlots is how many slots it takes to reach the next, and so how many
	// packets a link holds.
	HopSlots int
}

// Mesh is switches and the links between them. All slots begin together, at
// multiples of Config.Slot.
type Mesh[P any] struct {
	Config
	Switches []*deflect.Switch[P]
	// OnDeliver, if set, sees each packet that reaches a destination.
	OnDeliver func(at deflect.Node, p *deflect.Packet[P])
	// OnDepart, if set, sees each packet that is put on a link, and loses it by
	// returning false.
	OnDepart func(from deflect.Node, d *deflect.Departure[P]) bool

	lost     uint64
	cut      [][deflect.Ports]bool
	flights  []flight[P] // by time of arrival
	earliest time.Duration

	ready, spare []deflect.Node // who steps in the next slot
	isReady      []bool
	wakeAt       []time.Duration
	firstWake    time.Duration
}

type flight[P any] struct {
	at     time.Duration
	to     deflect.Node
	port   deflect.Port
	packet deflect.Packet[P]
}

// New returns an empty mesh that has learned nothing.
func New[P any](cfg Config) (*Mesh[P], error) {
	if err := cfg.Switch.Grid.Check(); err != nil {
		return nil, err
	}
	if cfg.Slot <= 0 || cfg.HopSlots <= 0 {
		return nil, fmt.Errorf("a slot of %v and a hop of %d slots must both be positive", cfg.Slot, cfg.HopSlots)
	}
	nodes := cfg.Switch.Grid.Nodes()
	m := &Mesh[P]{
		Config: cfg, cut: make([][deflect.Ports]bool, nodes),
		isReady: make([]bool, nodes), wakeAt: make([]time.Duration, nodes), firstWake: deflect.Never,
	}
	for n := range nodes {
		s, err := deflect.New[P](deflect.Node(n), cfg.Switch)
		if err != nil {
			return nil, err
		}
		m.Switches, m.wakeAt[n] = append(m.Switches, s), deflect.Never
	}
	return m, nil
}

// Offer is Switch.Offer at one node.
func (m *Mesh[P]) Offer(from deflect.Node, to []deflect.Node, payload P) error {
	m.rouse(from)
	return m.Switches[from].Offer(to, payload)
}

func (m *Mesh[P]) rouse(n deflect.Node) {
	if !m.isReady[n] {
		m.isReady[n], m.ready = true, append(m.ready, n)
	}
}

// SetLink cuts or restores a link, if the port has one. Packets that reach the
// end of a cut link are lost.
func (m *Mesh[P]) SetLink(n deflect.Node, p deflect.Port, up bool) {
	if other, ok := m.Switch.Grid.Neighbor(n, p); ok {
		m.cut[n][p], m.cut[other][p.Opposite()] = !up, !up
		m.Switches[n].SetLink(p, up)
		m.Switches[other].SetLink(p.Opposite(), up)
	}
}

// SetNode cuts or restores all the links of a node.
func (m *Mesh[P]) SetNode(n deflect.Node, up bool) {
	for p := range deflect.Ports {
		m.SetLink(n, p, up)
	}
}

// Next returns the first slot from now on that has work, or deflect.Never.
func (m *Mesh[P]) Next(now time.Duration) time.Duration {
	next := m.firstWake
	if len(m.ready) > 0 {
		next = now
	} else if len(m.flights) > 0 {
		next = min(next, m.flights[0].at)
	}
	if next == deflect.Never {
		return next
	}
	return (max(next, now, m.earliest) + m.Slot - 1).Truncate(m.Slot)
}

// Step runs the slot that Next returned.
func (m *Mesh[P]) Step(now time.Duration) {
	m.earliest = now + m.Slot
	for ; len(m.flights) > 0 && m.flights[0].at <= now; m.flights = m.flights[1:] {
		f := &m.flights[0]
		if m.cut[f.to][f.port] {
			m.lose(&f.packet)
			continue
		}
		if err := m.Switches[f.to].Arrive(f.port, f.packet); err != nil {
			panic(fmt.Sprintf("meshsim: node %d refused what came from the %v: %v", f.to, f.port, err))
		}
		m.rouse(f.to)
	}
	if now >= m.firstWake {
		for n, at := range m.wakeAt {
			if at <= now {
				m.rouse(deflect.Node(n))
			}
		}
	}
	due := m.ready
	m.ready, m.spare = m.spare[:0], due
	for _, n := range due {
		m.isReady[n] = false
		m.stepSwitch(now, n)
	}
}

func (m *Mesh[P]) stepSwitch(now time.Duration, n deflect.Node) {
	slot := m.Switches[n].Step(now)
	for i := range slot.Out {
		d := &slot.Out[i]
		if m.OnDepart != nil && !m.OnDepart(n, d) {
			m.lose(&d.Packet)
			continue
		}
		to, _ := m.Switch.Grid.Neighbor(n, d.Port)
		m.flights = append(m.flights, flight[P]{now + m.Slot*time.Duration(m.HopSlots), to, d.Port.Opposite(), d.Packet})
	}
	wake := slot.Next
	if wake <= now {
		wake = deflect.Never
		m.rouse(n)
	}
	if wake != m.wakeAt[n] {
		m.wakeAt[n] = wake
		m.firstWake = slices.Min(m.wakeAt)
	}
	if m.OnDeliver != nil {
		for i := range slot.Delivered {
			m.OnDeliver(n, &slot.Delivered[i])
		}
	}
}

func (m *Mesh[P]) lose(p *deflect.Packet[P]) {
	if !p.Beacon {
		m.lost += uint64(len(p.To))
	}
}

// Totals account for a whole mesh, by destination as deflect.Counters do.
type Totals struct {
	deflect.Counters
	Lost     uint64 // on a link
	InFlight uint64 // on a link, or held by their source
}

// Totals adds up the switches and the links.
func (m *Mesh[P]) Totals() Totals {
	t := Totals{Lost: m.lost}
	for _, s := range m.Switches {
		t.Add(s.Counters())
		t.InFlight += uint64(s.Held())
	}
	for i := range m.flights {
		if p := &m.flights[i].packet; !p.Beacon {
			t.InFlight += uint64(len(p.To))
		}
	}
	return t
}
