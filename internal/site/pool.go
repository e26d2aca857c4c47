package site

import "bytes"

// PackBytes is how much of small messages one request should hold.
const PackBytes = 32 << 10

// maxIdle bounds the buffers that a pool keeps.
const maxIdle = 256

// pool reuses the buffers of full requests, since fresh memory for each would cost a
// third of a busy site's rate. It is no part of the replicated state.
//
// A buffer is free once its item is in no queue and has no pin. An item that keeps a pin
// for ever is left to the garbage collector.
type pool struct {
	size int
	idle [][]byte
}

func (p *pool) clone(data []byte) []byte {
	n := len(p.idle) - 1
	switch {
	case len(data) <= p.size/2 || len(data) > p.size:
		return bytes.Clone(data)
	case n < 0:
		return append(make([]byte, 0, p.size), data...)
	}
	buffer := p.idle[n]
	p.idle[n], p.idle = nil, p.idle[:n]
	return append(buffer, data...)
}

func (p *pool) unpin(it *Item) {
	it.pins--
	p.reclaim(it)
}

func (p *pool) reclaim(it *Item) {
	if it.pins == 0 && it.queues == 0 && cap(it.Data) == p.size && len(p.idle) < maxIdle {
		p.idle = append(p.idle, it.Data[:0])
	}
}

// shrink lets an idle site give its memory back.
func (p *pool) shrink() {
	keep := len(p.idle) * 7 / 8
	clear(p.idle[keep:])
	p.idle = p.idle[:keep]
}

// Return ends the loan of entries that Next has given, each at most once. It may be left out.
func (s *Site) Return(entries []Entry) {
	for _, e := range entries {
		s.ports.pool.unpin(e.Item)
	}
}
