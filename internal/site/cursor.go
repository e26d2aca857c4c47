package site

import "slices"

// Cursor is how far one connection has got in a port's queue. A new connection
// begins with the zero value, and so repeats what is not acknowledged.
type Cursor struct {
	sent             Seq
	told             Header
	prompts, rewinds uint64
	begun            bool
}

func (s *Site) header(p *port) Header {
	if p.role == roleParent {
		return Header{Ack: p.taken, Busy: s.ports.blockers != 0}
	}
	return Header{Ack: p.taken, Busy: p.refusing, Cut: s.topology.cut()}
}

// Due reports whether Next has more to give than a sign of life.
func (s *Site) Due(id PortID, c *Cursor) bool {
	p := s.ports.get(id)
	if p == nil {
		return true
	}
	h := s.header(p)
	return !c.begun || max(c.sent, p.acked) < p.last() || c.prompts != p.prompts || c.rewinds != p.rewinds || h.Busy != c.told.Busy || h.Cut != c.told.Cut
}

// Next returns what a connection should send, unless the port is gone. The entries are lent until Return.
func (s *Site) Next(id PortID, c *Cursor) (b Batch, ok bool) {
	p := s.ports.get(id)
	if p == nil {
		return b, false
	}
	if c.sent < p.acked || c.begun && c.rewinds != p.rewinds {
		c.sent = p.acked
	}
	rest, n := p.queue[min(c.sent, p.last())-p.acked:], 0
	for size := 0; n < len(rest) && size < batchBytes; n++ {
		size += rest[n].Size()
		rest[n].pins++
	}
	b = Batch{Header: s.header(p), First: c.sent + 1, Entries: slices.Clone(rest[:n])}
	*c = Cursor{sent: c.sent + Seq(n), told: b.Header, prompts: p.prompts, rewinds: p.rewinds, begun: true}
	return b, true
}
