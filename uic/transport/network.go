package transport

import (
	"encoding/binary"
	"math/rand/v2"
	"net/netip"
	"slices"
	"sync"
	"time"
)

const (
	defaultMaxDatagram   = 1472 // what UDP carries in an Ethernet frame
	defaultReceiveBuffer = 1 << 20
	endpointPort         = 7777
)

// NetworkOptions describes a [Network]. The zero value is a network that
// loses only what overflows a queue.
type NetworkOptions struct {
	// Loss is the chance that a datagram is lost, drawn for each receiver
	// separately. Zero or less loses none; one or more loses all.
	Loss float64
	// Seed decides which datagrams are lost: the same seed and the same sends
	// in the same order lose the same ones.
	Seed uint64
	// MaxDatagram is the size of the largest datagram. Zero or less means 1472.
	MaxDatagram int
	// ReceiveBuffer bounds the bytes that wait at each endpoint. Zero or less
	// means 1 MiB. One datagram always fits.
	ReceiveBuffer int
	// Delay is how long every datagram is on its way. Up to 64 MiB may be on the way
	// to one endpoint, and more are lost.
	Delay time.Duration
	// Jitter adds up to so much delay, drawn from Seed for each datagram and
	// receiver, so that datagrams overtake one another.
	Jitter time.Duration
}

// Network is an in-memory network for tests. It works inside testing/synctest, where
// its delays take virtual time. It is safe for concurrent use.
//
// Faults apply at the moment of sending: a datagram that is on its way, or waits at
// an endpoint, is still delivered.
type Network struct {
	maxDatagram   int
	receiveBuffer int

	mu            sync.Mutex // guards the fields below and every endpoint's state
	loss          float64
	delay, jitter time.Duration
	random        *rand.Rand
	endpoints     []*Endpoint // the open ones, in the order attached, so that draws repeat
	attached      uint32
	blocked       map[link]bool
}

type link struct{ from, to *Endpoint }

// NewNetwork returns a network with no endpoints.
func NewNetwork(options NetworkOptions) *Network {
	if options.MaxDatagram <= 0 {
		options.MaxDatagram = defaultMaxDatagram
	}
	if options.ReceiveBuffer <= 0 {
		options.ReceiveBuffer = defaultReceiveBuffer
	}
	return &Network{
		maxDatagram:   options.MaxDatagram,
		receiveBuffer: max(options.ReceiveBuffer, options.MaxDatagram),
		loss:          options.Loss,
		delay:         options.Delay,
		jitter:        options.Jitter,
		random:        rand.New(rand.NewPCG(options.Seed, 0)), //nolint:gosec // Loss must repeat with the seed.
		blocked:       make(map[link]bool),
	}
}

// Attach adds an endpoint with an address of its own, as a process that has
// just started would have.
func (n *Network) Attach() *Endpoint {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.attached++
	var ip [4]byte
	binary.BigEndian.PutUint32(ip[:], 127<<24+n.attached)
	e := &Endpoint{network: n, addr: netip.AddrPortFrom(netip.AddrFrom4(ip), endpointPort)}
	e.changed.L = &n.mu
	n.endpoints = append(n.endpoints, e)
	return e
}

// SetLoss changes [NetworkOptions.Loss].
func (n *Network) SetLoss(loss float64) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.loss = loss
}

// SetDelay changes [NetworkOptions.Delay] and [NetworkOptions.Jitter].
func (n *Network) SetDelay(delay, jitter time.Duration) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.delay, n.jitter = delay, jitter
}

// Partition splits the network, replacing any earlier partition: datagrams
// pass only within a side. The endpoints that no side names, and those
// attached later, form one more side. One named twice is on the later side.
func (n *Network) Partition(sides ...[]*Endpoint) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.partition(sides)
}

func (n *Network) partition(sides [][]*Endpoint) {
	for _, e := range n.endpoints {
		e.side = 0
		for i, side := range sides {
			if slices.Contains(side, e) {
				e.side = i + 1
			}
		}
	}
}

// Block loses every datagram from one endpoint to another, until [Network.Heal].
// The other direction is untouched.
func (n *Network) Block(from, to *Endpoint) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.blocked[link{from, to}] = true
}

// Heal ends the partition and every block. It leaves loss and delay as they are.
func (n *Network) Heal() {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.partition(nil)
	clear(n.blocked)
}

// carry copies a packet to each endpoint that it reaches.
func (n *Network) carry(from *Endpoint, p Packet) {
	for _, to := range n.endpoints {
		addressed := p.Group && to != from || !p.Group && to.addr == p.Addr
		if !addressed || to.side != from.side || n.blocked[link{from, to}] {
			continue
		}
		for datagram := range p.Datagrams {
			if n.loss > 0 && n.random.Float64() < n.loss {
				continue
			}
			packet, delay := Packet{Addr: from.addr, Group: p.Group, Data: datagram}, max(n.delay, 0)
			if n.jitter > 0 {
				delay += time.Duration(n.random.Int64N(int64(n.jitter)))
			}
			if delay > 0 {
				to.delayed.add(packet, delay, to.arrive)
			} else {
				to.waiting.push(packet, n.receiveBuffer)
			}
		}
		to.changed.Signal()
	}
}
