package meshsim

import (
	"fmt"
	"time"

	"github.com/urgc/urgc/deflect"
	"github.com/urgc/urgc/internal/test/sim"
)

// CellBytes is the payload of one mesh packet: the paper's 400 bits.
const CellBytes = 50

// Datagram is what the packets of a Network carry. It travels as one packet for
// each CellBytes, routed separately, and arrives when all of them have.
type Datagram struct {
	from, to *sim.Node
	bytes    []byte
	cells    int
	arrived  []int // by host
}

// Network puts the hosts of one sim.World on a mesh.
type Network struct {
	*Mesh[*Datagram]
	// Loss is the chance that a receiver misses a datagram, as in sim.LAN.
	Loss float64
	// Background is the chance that a node offers a packet for a random other
	// node, in each slot. While it is not zero every slot costs time to simulate.
	Background float64
	// OnArrive, if set, sees each datagram that is handed to a process.
	OnArrive func(to *sim.Node, datagram []byte)

	places []deflect.Node
	world  *sim.World
	stepAt time.Duration
}

var _ sim.Network = (*Network)(nil)

// NewNetwork returns a mesh with host i at places[i].
func NewNetwork(cfg Config, places []deflect.Node) (*Network, error) {
	m, err := New[*Datagram](cfg)
	if err != nil {
		return nil, err
	}
	for _, p := range places {
		if int(p) >= len(m.Switches) {
			return nil, fmt.Errorf("node %d is outside a mesh of %d nodes", p, len(m.Switches))
		}
	}
	n := &Network{Mesh: m, places: places, stepAt: deflect.Never}
	m.OnDeliver = n.assemble
	return n, nil
}

// Carry implements sim.Network.
func (n *Network) Carry(w *sim.World, from, to *sim.Node, datagram []byte) {
	n.world = w
	if int(from.Host) >= len(n.places) {
		w.Fail(fmt.Errorf("%v has no place on the mesh", from))
		return
	}
	d := &Datagram{from, to, datagram, (len(datagram) + CellBytes - 1) / CellBytes, make([]int, len(n.places))}
	var places []deflect.Node
	for _, receiver := range w.Nodes {
		if n.addresses(d, receiver) {
			places = append(places, n.places[receiver.Host])
		}
	}
	for range d.cells {
		if n.Offer(n.places[from.Host], places, d) != nil {
			break // a full queue, or nobody to send to, loses the datagram
		}
	}
	n.schedule()
}

// addresses counts crashed processes too: the mesh cannot know of a crash.
func (n *Network) addresses(d *Datagram, receiver *sim.Node) bool {
	return int(receiver.Host) < len(n.places) && (receiver == d.to || d.to == nil && receiver != d.from)
}

func (n *Network) assemble(at deflect.Node, p *deflect.Packet[*Datagram]) {
	d, w := p.Payload, n.world
	if d == nil {
		return
	}
	for host, place := range n.places {
		if place != at {
			continue
		}
		if d.arrived[host]++; d.arrived[host] != d.cells {
			continue
		}
		for _, receiver := range w.Nodes {
			if int(receiver.Host) == host && n.addresses(d, receiver) && !w.Chance(n.Loss) {
				if n.OnArrive != nil {
					n.OnArrive(receiver, d.bytes)
				}
				w.Arrive(0, d.from, receiver, d.bytes)
			}
		}
	}
}

func (n *Network) schedule() {
	w := n.world
	at := n.Next(w.Now())
	if at >= n.stepAt {
		return
	}
	n.stepAt = at
	w.After(at-w.Now(), func() {
		if n.stepAt == at {
			n.stepAt = deflect.Never
			n.Step(at)
			n.offerBackground()
			n.schedule()
		}
	})
}

func (n *Network) offerBackground() {
	if n.Background == 0 {
		return
	}
	nodes := len(n.Switches)
	for from, s := range n.Switches {
		if n.world.Chance(n.Background) && !s.Full() {
			to := (from + 1 + n.world.Rand.IntN(nodes-1)) % nodes
			n.world.Fail(n.Offer(deflect.Node(from), []deflect.Node{deflect.Node(to)}, nil))
		}
	}
	n.rouse(0) // so that there is a next slot to draw in
}
