package transport

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"sync"
)

// Endpoint is one member's [Transport] on a [Network]. It gets no copy of what
// it sends to the group.
type Endpoint struct {
	network *Network
	addr    netip.AddrPort

	// The network's lock guards the rest.
	changed sync.Cond // a datagram arrived, or the endpoint closed
	delayed delayLine
	waiting queue
	side    int
	served  bool
	closed  bool
}

// Serve implements [Transport]. It calls handle on the caller's goroutine.
func (e *Endpoint) Serve(handle func([]Packet)) error {
	e.network.mu.Lock()
	again := e.served
	e.served = true
	e.network.mu.Unlock()
	if again {
		return errors.New("transport: the endpoint is already served; attach one for each member")
	}
	var batch queue
	for e.take(&batch) {
		handle(batch.packets)
	}
	return nil
}

// take waits for datagrams, and trades the spent batch for them so that two
// buffers serve for ever. It reports false once the endpoint is closed.
func (e *Endpoint) take(batch *queue) bool {
	e.network.mu.Lock()
	defer e.network.mu.Unlock()
	for !e.closed && len(e.waiting.packets) == 0 {
		e.changed.Wait()
	}
	if e.closed {
		return false
	}
	*batch, e.waiting = e.waiting, queue{packets: batch.packets[:0], bytes: batch.bytes[:0]}
	return true
}

// arrive moves the datagrams whose delay is over into the queue.
func (e *Endpoint) arrive() {
	e.network.mu.Lock()
	defer e.network.mu.Unlock()
	e.delayed.takeDue(func(p Packet) { e.waiting.push(p, e.network.receiveBuffer) })
	e.changed.Signal()
}

// Send implements [Transport]. It refuses datagrams that are too large, and
// fails with [net.ErrClosed] after Close. As on a real network, loss is silent.
func (e *Endpoint) Send(packets []Packet) error {
	n := e.network
	n.mu.Lock()
	defer n.mu.Unlock()
	if e.closed {
		return net.ErrClosed
	}
	var err error
	for _, p := range packets {
		size := len(p.Data)
		if p.Segment > 0 {
			size = min(size, p.Segment)
		}
		if size > n.maxDatagram {
			err = fmt.Errorf("transport: a datagram of %d bytes exceeds MaxDatagram, %d", size, n.maxDatagram)
			continue
		}
		n.carry(e, p)
	}
	return err
}

// Info implements [Transport].
func (e *Endpoint) Info() Info {
	return Info{Addr: e.addr, MaxDatagram: e.network.maxDatagram, ReceiveBuffer: e.network.receiveBuffer}
}

// Close implements [Transport]. It drops what waits, and may be called again.
func (e *Endpoint) Close() error {
	n := e.network
	n.mu.Lock()
	defer n.mu.Unlock()
	e.closed = true
	e.waiting = queue{}
	e.delayed.discard()
	n.endpoints = slices.DeleteFunc(n.endpoints, func(other *Endpoint) bool { return other == e })
	e.changed.Signal()
	return nil
}

// leastCharge is the least that a datagram takes from a queue's bound, so that
// empty ones cannot pile up without limit.
const leastCharge = 16

// queue holds copies of datagrams.
type queue struct {
	packets []Packet
	bytes   []byte // when it grows, earlier packets keep the old array alive
	charged int
}

// push copies a datagram in, or drops it if the queue would exceed limit.
func (q *queue) push(p Packet, limit int) {
	charge := p.charge()
	if q.charged > 0 && q.charged+charge > limit {
		return
	}
	q.charged += charge
	start := len(q.bytes)
	q.bytes = append(q.bytes, p.Data...)
	p.Data = slices.Clip(q.bytes[start:])
	q.packets = append(q.packets, p)
}
