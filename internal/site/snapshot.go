package site

import (
	"maps"
	"slices"

	"github.com/urgc/urgc/internal/wire/codec"
)

// A snapshot holds what cannot be worked out again. An item that several queues share
// is written where it first occurs, and is named by its number from then on.

const (
	snapshotVersion = 1
	maxCount        = 1 << 30
)

type writer struct{ items map[*Item]uint64 }

func (w *writer) item(b []byte, it *Item) []byte {
	if n, ok := w.items[it]; ok {
		return codec.PutNumber(b, n)
	}
	w.items[it] = uint64(len(w.items) + 1)
	return putItem(append(b, 0), it)
}

func putNumbers(b []byte, numbers ...uint64) []byte {
	for _, n := range numbers {
		b = codec.PutNumber(b, n)
	}
	return b
}

func idOf(p *port) uint64 {
	if p == nil {
		return 0
	}
	return uint64(p.id)
}

func (w *writer) port(b []byte, p *port) []byte {
	b = putNumbers(b, uint64(p.id), uint64(p.role), uint64(p.phase), uint64(p.term), uint64(p.acked), uint64(p.taken), uint64(p.answered),
		uint64(p.untold), p.prompts, p.rewinds, uint64(p.renamed), uint64(p.heardAt), p.batches)
	b = codec.PutWord(codec.PutWord(codec.PutWord(codec.PutWord(b, p.entity), p.peer), p.lineage), p.holder)
	b = codec.PutBytes(codec.PutBytes(codec.PutBytes(b, p.name), p.successor), p.member)
	b = codec.PutFlags(b, p.busy, p.cut, p.refusing, p.holding, p.blocking)
	return putList(b, p.queue, func(b []byte, e Entry) []byte { return putNumbers(w.item(b, e.Item), uint64(e.Ref), uint64(e.at)) })
}

func (w *writer) request(b []byte, r *request) []byte {
	return codec.PutFlags(putNumbers(w.item(b, r.item), idOf(r.origin), uint64(r.seq)), r.stale)
}

func putChannel(b []byte, c *channel) []byte {
	b = codec.PutFlags(codec.PutBytes(codec.PutBytes(b, c.name), c.root), c.covers, c.owed)
	b = putNumbers(b, idOf(c.grantee), uint64(c.granted), uint64(c.recalled))
	return putList(b, c.members, func(b []byte, m member) []byte { return codec.PutNumber(putWho(b, m.Who), idOf(m.via)) })
}

// Append adds the site's state, which is nothing until it is founded.
func (s *Site) Append(b []byte) []byte {
	if s.place.id == 0 {
		return b
	}
	w, rs := &writer{items: map[*Item]uint64{}}, &s.orderer.requests
	b = slices.Grow(b, s.ports.stored+rs.ownBytes)
	b = putPath(codec.PutWord(codec.PutWord(append(b, snapshotVersion), s.place.id), s.place.lineage), s.place.path)
	b = putNumbers(b, uint64(s.ports.now), s.inputs, s.warden.gaps, uint64(s.topology.term), uint64(s.topology.aloneSince), s.topology.installed, uint64(s.ports.opened))
	b = putList(codec.PutFlags(b, s.place.top, s.topology.removed), s.ports.list, w.port)
	b = putList(codec.PutNumber(b, idOf(s.ports.parent)), sorted(s.channels.byName), putChannel)
	b = putList(b, rs.waiting, func(b []byte, from *sender) []byte { return putList(b, from.held, w.request) })
	return putList(b, slices.Sorted(maps.Keys(rs.climbed)), func(b []byte, seq Seq) []byte {
		return w.request(codec.PutNumber(b, seq), rs.climbed[seq])
	})
}

type reader struct {
	codec.Reader
	site  *Site
	items []*Item
}

func (r *reader) each(read func()) {
	for n := r.Count(maxCount); n > 0 && r.Err() == nil; n-- {
		read()
	}
}

func (r *reader) item() *Item {
	if n := r.Count(len(r.items)); n != 0 {
		return r.items[n-1]
	}
	it := readItem(&r.Reader)
	it.Data, r.items = slices.Clone(it.Data), append(r.items, it)
	return it
}

// portOrNil reads the id of a port that has been read.
func (r *reader) portOrNil() *port {
	id := PortID(r.Number())
	p := r.site.ports.byID(id)
	r.Require(p != nil || id == 0)
	return p
}

func (r *reader) port() {
	ps := r.site.ports
	p := &port{
		id: PortID(r.UpTo(uint64(ps.opened))), role: role(r.UpTo(uint64(roleParent))), phase: phase(r.UpTo(uint64(retired))), term: Term(r.Number()),
		acked: Seq(r.Number()), taken: Seq(r.Number()), answered: Seq(r.Number()), untold: r.Count(maxCount), prompts: r.Number(), rewinds: r.Number(),
		renamed: Seq(r.Number()), heardAt: Ticks(r.Number()), batches: r.Number(),
		entity: EntityID(r.Word()), peer: ID(r.Word()), lineage: Lineage(r.Word()), holder: Nonce(r.Word()),
		name: readName(&r.Reader), successor: readName(&r.Reader), member: readName(&r.Reader),
	}
	var blocking bool
	r.Flags(&p.busy, &p.cut, &p.refusing, &p.holding, &blocking)
	r.Require(p.id != 0 && (len(ps.list) == 0 || p.id > ps.list[len(ps.list)-1].id))
	ps.setBlocking(ps.add(p), blocking)
	r.each(func() { ps.push(p, Entry{r.item(), Seq(r.Number()), Ticks(r.Number())}) })
}

func (r *reader) channel() {
	cs := r.site.channels
	c := cs.ensure(readName(&r.Reader))
	c.root = string(r.Bytes(maxPath))
	r.Flags(&c.covers, &c.owed)
	c.grantee, c.granted, c.recalled = r.portOrNil(), Seq(r.Number()), Seq(r.Number())
	if r.Require(c.grantee != nil || c.recalled == 0); c.grantee != nil {
		if c.lead(c.grantee, 0); c.recalled != 0 {
			c.grantee.recalls++
		}
	}
	r.each(func() { cs.add(c, readWho(&r.Reader), r.portOrNil()) })
}

func (r *reader) request(keep func(*request)) {
	q := &request{item: r.item(), origin: r.portOrNil(), seq: Seq(r.Number())}
	r.Flags(&q.stale)
	if r.Require(q.origin != nil); r.Err() == nil {
		q.item.pins++
		keep(q)
	}
}

// Restore replaces the site's state with what Append wrote, which is only lent. After an
// error the site is not founded.
func (s *Site) Restore(state []byte) error {
	if *s = *blank(*s.limits); len(state) == 0 {
		return nil
	}
	r, rs := &reader{Reader: codec.Reader{Rest: state}, site: s}, &s.orderer.requests
	r.Require(r.Number() == snapshotVersion)
	s.place.id, s.place.lineage, s.place.path = ID(r.Word()), Lineage(r.Word()), readPath(&r.Reader)
	s.ports.now, s.inputs, s.warden.gaps, s.topology.term = Ticks(r.Number()), r.Number(), r.Number(), Term(r.Number())
	s.topology.aloneSince, s.topology.installed, s.ports.opened = Ticks(r.Number()), r.Number(), PortID(r.Number())
	r.Flags(&s.place.top, &s.topology.removed)
	r.each(r.port)
	s.ports.parent = r.portOrNil()
	r.Require(s.ports.parent != nil || s.place.top || s.place.path.Name == "")
	r.each(r.channel)
	r.each(func() { r.each(func() { r.request(rs.hold) }) })
	r.each(func() {
		seq := Seq(r.Number())
		r.request(func(q *request) {
			rs.climb(seq, q)
			q.origin.open++
		})
	})
	if r.Err() != nil {
		*s = *blank(*s.limits)
	}
	return r.Err()
}
