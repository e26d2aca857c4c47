package site

import (
	"encoding/binary"
	"fmt"
	"math/rand/v2"
	"slices"
)

// world is a tree of sites with their entities. It stands in for package tree: it makes
// connections and sends from the machines' queues, as encoded inputs.
type world struct {
	rand     *rand.Rand
	limits   limits
	nodes    []*node
	entities []*entity
	orphans  []*lane // of connections that have broken
	ids      uint64
	check    checker
	// crossed is told of each item that a link is given.
	crossed func(from, to *node, it *Item)
}

type node struct {
	*Site
	lineage Lineage
	parent  *node // that it dials
	link    *link
	cutOff  bool
	clock   *int
	gapSeq  Seq // the last Gap or later Reset that it was sent
	toldAt  int // when it took that, by the checker's clock
	load    int // entries that it has been given
}

// lane is one direction of a connection, with the way into the receiver's log.
type lane struct {
	to     *node
	inputs [][]byte
}

type link struct{ up, down end }

// end sends from one site's port to another's.
type end struct {
	lane
	from         *node
	site, toSite ID
	port, toPort PortID
	cursor       Cursor
}

type failure string

func failf(format string, args ...any) { panic(failure(fmt.Sprintf(format, args...))) }

func newWorld(seed uint64, l limits) *world {
	w := &world{rand: rand.New(rand.NewPCG(seed, 0)), limits: l}
	w.limits.placed, w.limits.pooled = w.check.tag, 1 // so a buffer that is reused too soon shows as a wrong message
	return w
}

func (w *world) id() uint64 { w.ids++; return w.ids }

func (n *node) apply(in *Input) { n.applyBytes(in.Append(nil)) }

func (n *node) applyBytes(body []byte) {
	if n.ports.parent != nil && n.ports.parent.taken < n.gapSeq {
		n.toldAt = *n.clock
	}
	if err := n.Apply(body); err != nil {
		failf("an input does not decode: %v", err)
	}
}

func (w *world) addSite(parent *node) *node {
	n := &node{Site: blank(w.limits), parent: parent, clock: &w.check.clock, lineage: Lineage(w.id())}
	w.nodes = append(w.nodes, n)
	w.found(n)
	return n
}

func (w *world) found(n *node) {
	n.apply(&Input{Op: OpFound, Site: ID(w.id()), Lineage: n.lineage, Top: n.parent == nil})
}

func (l *lane) deliver(count int) bool {
	count = min(count, len(l.inputs))
	for _, body := range l.inputs[:count] {
		l.to.applyBytes(body)
	}
	l.inputs = l.inputs[count:]
	return count != 0
}

// orphan leaves some of what a broken connection had under way to be ordered later.
func (w *world) orphan(l *lane) {
	if kept := l.inputs[:w.rand.IntN(len(l.inputs)+1)]; len(kept) != 0 {
		w.orphans = append(w.orphans, &lane{l.to, kept})
	}
	l.inputs = nil
}

func (w *world) breakLink(n *node) {
	if n.link != nil {
		w.orphan(&n.link.up.lane)
		w.orphan(&n.link.down.lane)
		n.link = nil
	}
}

func (w *world) dial(n *node) Verdict {
	hello := n.Hello()
	welcome, port := n.parent.Admit(&hello)
	if welcome.Verdict == Installed && port == 0 {
		n.parent.apply(hello.Install(welcome.Site))
		welcome, port = n.parent.Admit(&hello)
	}
	switch welcome.Verdict {
	case Removed:
		n.apply(&Input{Op: OpDetach, Site: n.place.id, Term: n.topology.term, Top: true, Removed: true})
	case Installed:
		n.gapSeq = 0
		n.apply(hello.Adopt(&welcome))
	default:
	}
	if port != 0 {
		own := n.Summary().Parent
		n.link = &link{
			up:   end{lane: lane{to: n.parent}, from: n, site: n.place.id, toSite: welcome.Site, port: own, toPort: port},
			down: end{lane: lane{to: n}, from: n.parent, site: welcome.Site, toSite: n.place.id, port: port, toPort: own},
		}
	}
	return welcome.Verdict
}

// send reports whether it sent anything. With beat it sends a sign of life at least.
func (w *world) send(n *node, up, beat bool) bool {
	if n.link == nil {
		return n.parent != nil && !n.cutOff && !n.topology.removed && w.dial(n) <= Installed
	}
	e := &n.link.down
	if up {
		e = &n.link.up
	}
	if !beat && e.from.place.id == e.site && !e.from.Due(e.port, &e.cursor) {
		return false
	}
	batch, ok := e.from.Next(e.port, &e.cursor)
	if !ok || e.from.place.id != e.site {
		w.breakLink(n)
		return true
	}
	e.to.load += len(batch.Entries)
	for i, entry := range batch.Entries {
		if seq := batch.First + Seq(i); entry.Kind == Gap || entry.Kind == Reset && seq > 1 {
			n.gapSeq = seq
		}
		if w.crossed != nil {
			w.crossed(e.from, e.to, entry.Item)
		}
	}
	e.inputs = append(e.inputs, batch.Append(AppendBatchHead(make([]byte, 0, 128), e.toSite, e.toPort)))
	e.from.Return(batch.Entries)
	return true
}

func (n *node) tick() { n.apply(&Input{Op: OpTick, Site: n.place.id, Now: n.ports.now + 1}) }

// flow runs a link until it is quiet, and reports whether anything moved.
func (w *world) flow(n *node, up, beat bool) (moved bool) {
	for sends := 0; w.send(n, up, beat); sends++ {
		if moved, beat = true, false; sends > 100_000 {
			failf("the link above %s never falls quiet", n.place.path.Name)
		}
	}
	switch {
	case n.link == nil:
		return moved
	case up:
		return n.link.up.deliver(maxCount) || moved
	}
	return n.link.down.deliver(maxCount) || moved
}

// drain runs all until nothing moves. No time passes.
func (w *world) drain(beat bool) {
	for _, l := range w.orphans {
		l.deliver(maxCount)
	}
	w.orphans = nil
	for round, moved := 0, true; moved; round, beat = round+1, false {
		if moved = false; round > 5000 {
			failf("the tree never comes to rest")
		}
		for _, e := range w.entities {
			moved = e.run(beat) || moved
		}
		for _, n := range slices.Backward(w.nodes) {
			moved = w.flow(n, true, beat) || moved
		}
		for _, n := range w.nodes {
			moved = w.flow(n, false, beat) || moved
		}
	}
}

// pass lets time go by, with signs of life from all that can give them.
func (w *world) pass(ticks Ticks) {
	for range ticks {
		w.drain(true)
		for _, n := range w.nodes {
			n.tick()
		}
	}
	w.drain(true)
	w.drain(true)
}

// entity is a user of the tree. It behaves as package tree's does.
type entity struct {
	lane
	w       *world
	id      EntityID
	name    string
	site    ID
	port    PortID
	feed    *Feed
	dead    bool
	stalled bool // it does not read
	wants   map[string]bool

	requests    []*Item
	sent, taken Seq
	refused     bool
	inbox       []numbered
	got, read   Seq
	told        Seq
	history     history
}

type numbered struct {
	Entry
	seq Seq
}

func (w *world) addEntity(at *node, name string) *entity {
	e := &entity{w: w, lane: lane{to: at}, id: EntityID(w.id()), name: name, wants: map[string]bool{}}
	w.entities = append(w.entities, e)
	return e
}

func (e *entity) request(it *Item) {
	e.requests = append(e.requests, it)
	if id := e.w.check.requested(e, it); it.Kind == Message {
		it.Data = binary.AppendUvarint(nil, uint64(id))
	}
}

func (e *entity) enter(channel string) {
	e.wants[channel] = true
	e.request(&Item{Kind: Enter, Channel: channel})
}

func (e *entity) leave(channel string) {
	delete(e.wants, channel)
	e.request(&Item{Kind: Leave, Channel: channel})
}

func (e *entity) emit(channel string) { e.request(&Item{Kind: Message, Channel: channel}) }

func (e *entity) reconnect() {
	e.w.orphan(&e.lane)
	e.feed, e.sent = nil, e.taken
}

func (e *entity) send(beat bool) bool {
	in := Input{Op: OpBatch, Site: e.site, Port: e.port, Batch: Batch{Header: Header{Ack: e.read}, First: e.sent + 1}}
	switch {
	case e.dead, e.port == 0 && e.feed != nil && !beat:
		return false
	case e.port == 0:
		in = Input{Op: OpOpen, Entity: e.id, Name: e.name}
	case e.refused && beat && int(e.taken) < len(e.requests):
		in.First, in.Entries = e.taken+1, []Entry{{Item: e.requests[e.taken]}}
	case !e.refused && int(e.sent) < len(e.requests):
		e.sent++
		e.to.load++
		in.Entries = []Entry{{Item: e.requests[e.sent-1]}}
	case !beat && e.feed != nil && e.told == e.read:
		return false
	}
	if e.told = e.read; e.feed == nil {
		e.feed = NewFeed(&in)
	}
	e.inputs = append(e.inputs, in.Append(make([]byte, 0, 64)))
	return true
}

func (e *entity) receive() bool {
	if e.dead || e.feed == nil || !e.feed.Due(e.to.Site) {
		return false
	}
	news := e.feed.Next(e.to.Site)
	if e.dead = news.Standing == Gone; news.Standing != Open {
		return true
	}
	e.site, e.port, e.taken = news.Site, news.Port, max(e.taken, news.Ack)
	if e.sent = max(e.sent, e.taken); e.refused || news.Busy {
		e.sent = e.taken
	}
	e.refused = news.Busy
	for i, entry := range news.Entries {
		if seq := news.First + Seq(i); seq > e.got {
			e.got, e.inbox = seq, append(e.inbox, numbered{entry, seq})
		}
	}
	return true
}

func (e *entity) consume(count int) bool {
	if count = min(count, len(e.inbox)); e.dead || e.stalled {
		return false
	}
	for _, entry := range e.inbox[:count] {
		e.read = entry.seq
		e.w.check.delivered(e, entry.Entry)
		e.to.Return([]Entry{entry.Entry})
		switch {
		case entry.Kind == Refused:
			delete(e.wants, entry.Channel)
			e.request(&Item{Kind: Leave, Channel: entry.Channel}) // a later entry may be on its way
		case (entry.Kind == Gap || entry.Kind == Lost) && e.wants[entry.Channel]:
			e.enter(entry.Channel)
		}
	}
	e.inbox = e.inbox[count:]
	return count != 0
}

func (e *entity) run(beat bool) (moved bool) {
	for e.send(beat) {
		moved, beat = true, false
	}
	moved = e.deliver(maxCount) || moved
	for receipts := 0; e.receive(); receipts++ {
		if moved = true; receipts > 100_000 {
			failf("the news for %s never ends", e.name)
		}
	}
	return e.consume(maxCount) || moved
}
