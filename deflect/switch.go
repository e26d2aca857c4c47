// Package deflect is a deflection-routing switch for a grid of four-port nodes.
//
// Time passes in slots, and a link carries one packet in each. A packet in
// transit never waits: if the link that it wants is taken, it leaves on another.
// Routes come from backward learning, and a hop filter removes the packets that
// have gone too far. docs/design/mesh.md describes the rules.
//
// A Switch is a plain state machine, with no goroutine, lock or clock.
package deflect

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"time"
)

// Never is a deadline that does not come.
const Never time.Duration = math.MaxInt64

const maxHops = math.MaxUint16 - 1

var (
	// ErrBusy means that a port has had its packet for this slot, or that the
	// local queue is full. Step makes room.
	ErrBusy = errors.New("no room in this slot")
	// ErrInvalid means that a packet has no destination, or names a node or a
	// port that does not exist.
	ErrInvalid = errors.New("the packet does not fit this grid")
)

// Packet is what crosses a link in one slot. Copies share To and Payload, so
// neither may be changed.
type Packet[P any] struct {
	Source Node
	// Epoch counts the source's beacons. Routes of a later epoch replace those
	// of an earlier one, even if they are longer.
	Epoch uint32
	// Hops counts the links crossed, including the one that it is on.
	Hops uint16
	// Beacon marks a packet that only teaches the way back to Source.
	Beacon bool
	// To lists whom this copy has yet to reach. In a beacon it lists who is
	// asked to answer with a beacon of its own.
	To      []Node
	Payload P
}

// Config sets up a switch. All but Grid may be left zero.
type Config struct {
	Grid Grid
	// HopLimit is h_f. Higher saves more deflected packets, and lets hopeless
	// ones load the mesh for longer. The default is Grid.HopLimit.
	HopLimit int
	// MaxAge is how long a route lasts. Shorter finds a restored link sooner,
	// and costs more beacons. It must be far above the time that a packet takes
	// to cross the mesh. The default is 4 s.
	MaxAge time.Duration
	// Queue bounds the local packets that wait for a free slot, and also those
	// that wait for a route. The default is 256.
	Queue int
	// Seed decides between links that are equally good.
	Seed uint64
}

// Counters count what a switch has done. Down to Stranded they count a packet
// once for each destination, so that over a whole mesh every one offered is
// delivered, filtered, unroutable, stranded, held by a switch or on a link.
type Counters struct {
	Offered    uint64
	Delivered  uint64
	Filtered   uint64 // removed at the hop limit
	Unroutable uint64 // never sent, since the destination did not answer
	Stranded   uint64 // arrived just as a link failed, with no link left for it

	Forwarded uint64 // packets put on a link, beacons aside
	Deflected uint64 // those of them that led some destination off its best route
	Beacons   uint64 // beacons put on a link
}

// Add adds another switch's counts.
func (c *Counters) Add(o Counters) {
	c.Offered += o.Offered
	c.Delivered += o.Delivered
	c.Filtered += o.Filtered
	c.Unroutable += o.Unroutable
	c.Stranded += o.Stranded
	c.Forwarded += o.Forwarded
	c.Deflected += o.Deflected
	c.Beacons += o.Beacons
}

// Departure is a packet and the link that it takes.
type Departure[P any] struct {
	Port   Port
	Packet Packet[P]
}

// Slot is the outcome of one Step. It is valid until the next.
type Slot[P any] struct {
	// Out has at most one packet for each port.
	Out       []Departure[P]
	Delivered []Packet[P]
	// Next is when to step again if nothing else happens. The time of this step
	// means the next slot.
	Next time.Duration
}

// Switch is one node's switch, for payloads of type P.
type Switch[P any] struct {
	cfg      Config
	self     Node
	random   *rand.Rand
	wired    portSet
	up       portSet
	table    table
	beacons  beacons
	local    local[P]
	counters Counters

	arrivals []arrival[P] // at most one for each port
	occupied portSet
	free     portSet // during Step, the links that have no packet yet
	slot     Slot[P]
	// localFirst says who had the second claim in the last slot.
	localFirst bool
}

type arrival[P any] struct {
	port   Port
	packet Packet[P]
}

// New returns the switch of one node, with its links up and no routes.
func New[P any](self Node, cfg Config) (*Switch[P], error) {
	if err := cfg.Grid.Check(); err != nil {
		return nil, err
	}
	switch {
	case int(self) >= cfg.Grid.Nodes():
		return nil, fmt.Errorf("node %d is outside a grid of %d nodes", self, cfg.Grid.Nodes())
	case cfg.HopLimit < 0 || cfg.HopLimit > maxHops:
		return nil, fmt.Errorf("the hop limit must be from 1 to %d, not %d", maxHops, cfg.HopLimit)
	case cfg.MaxAge < 0 || cfg.Queue < 0:
		return nil, errors.New("MaxAge and Queue must not be negative")
	}
	cfg.HopLimit = cmp.Or(cfg.HopLimit, cfg.Grid.HopLimit())
	cfg.MaxAge = cmp.Or(cfg.MaxAge, 4*time.Second)
	cfg.Queue = cmp.Or(cfg.Queue, 256)
	s := &Switch[P]{
		cfg: cfg, self: self,
		random: rand.New(rand.NewPCG(cfg.Seed, uint64(self))),
		table:  table{routes: make([]route, cfg.Grid.Nodes()), maxAge: cfg.MaxAge},
	}
	for p := range Ports {
		if _, ok := cfg.Grid.Neighbor(self, p); ok {
			s.wired |= only(p)
		}
	}
	s.up = s.wired
	return s, nil
}

// SetLink reports that a link has gained or lost its carrier. A failed node is
// one whose links are all down.
func (s *Switch[P]) SetLink(p Port, up bool) {
	if up {
		s.up |= only(p) & s.wired
	} else if s.up.has(p) {
		s.up &^= only(p)
		s.table.forget(p)
	}
}

// Arrive takes the packet that a link brings in this slot. Call Step next.
func (s *Switch[P]) Arrive(p Port, packet Packet[P]) error {
	switch {
	case !s.wired.has(p) || int(packet.Source) >= len(s.table.routes) || !s.inGrid(packet.To),
		packet.Hops == 0 || packet.Hops > maxHops, !packet.Beacon && len(packet.To) == 0:
		return ErrInvalid
	case s.occupied.has(p):
		return ErrBusy
	}
	s.occupied |= only(p)
	s.arrivals = append(s.arrivals, arrival[P]{p, packet})
	return nil
}

func (s *Switch[P]) inGrid(nodes []Node) bool {
	return len(nodes) == 0 || len(nodes) <= len(s.table.routes) && int(slices.Max(nodes)) < len(s.table.routes)
}

// Step runs one slot. Packets in transit have the first claim on the links.
// Beacons and one local packet take turns at the second.
func (s *Switch[P]) Step(now time.Duration) *Slot[P] {
	s.slot = Slot[P]{Out: s.slot.Out[:0], Delivered: s.slot.Delivered[:0]}
	s.free = s.up
	s.forward(now, s.absorb(now))
	s.arrivals, s.occupied = s.arrivals[:0], 0
	s.prepareLocal(now)
	if s.localFirst = !s.localFirst && s.beacons.backlog(); s.localFirst {
		s.inject(now)
		s.sendBeacons(now)
	} else {
		s.sendBeacons(now)
		s.inject(now)
	}

	switch {
	case s.local.queue.len() > 0 || s.beacons.due || s.beacons.backlog():
		s.slot.Next = now
	case len(s.local.waiting) > 0:
		s.slot.Next = s.local.reviewAt
	default:
		s.slot.Next = Never
	}
	return &s.slot
}

// absorb learns from the arrivals, delivers and filters. It returns the rest.
func (s *Switch[P]) absorb(now time.Duration) []arrival[P] {
	transit := s.arrivals[:0]
	for _, a := range s.arrivals {
		p := &a.packet
		current := p.Source != s.self && s.up.has(a.port) && s.table.learn(now, p.Source, p.Epoch, a.port, p.Hops)
		if p.Beacon {
			if current {
				s.hearBeacon(now, a.port, p)
			}
			continue
		}
		s.deliver(now, p)
		if int(p.Hops) >= s.cfg.HopLimit {
			s.counters.Filtered += uint64(len(p.To))
		} else if len(p.To) > 0 {
			transit = append(transit, a)
		}
	}
	return transit
}

// deliver takes this node off a packet's list, if it is on it.
func (s *Switch[P]) deliver(now time.Duration, p *Packet[P]) {
	i := slices.Index(p.To, s.self)
	if i < 0 {
		return
	}
	s.slot.Delivered = append(s.slot.Delivered, *p)
	s.counters.Delivered++
	p.To = slices.Concat(p.To[:i], p.To[i+1:])
	s.stayKnown(now)
}

// Distance is the length of the best route to a node, if one is known.
func (s *Switch[P]) Distance(now time.Duration, to Node) (hops int, known bool) {
	if int(to) >= len(s.table.routes) || to == s.self {
		return 0, to == s.self
	}
	ports, best := s.table.best(now, to)
	return int(best), ports != 0
}

// Counters returns the counts so far.
func (s *Switch[P]) Counters() Counters { return s.counters }
