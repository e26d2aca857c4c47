package site

import (
	"cmp"
	"slices"
)

type role byte

const (
	roleEntity role = iota
	roleChild
	roleParent
)

type phase byte

const (
	live    phase = iota
	dropped       // a child that gets nothing until a Reset
	retired       // for good; the port goes once its requests have come back
)

// never is above every number that a port reaches.
const never Seq = 1 << 60

// port is a site's end of a numbered stream each way: to its parent, a child or an entity.
type port struct {
	id    PortID
	role  role
	phase phase
	name  string // an entity's, or a child's last level

	entity    EntityID
	peer      ID
	lineage   Lineage
	term      Term
	successor string // a child that seems to be this one, founded anew
	holder    Nonce
	member    string // that holds the link

	// The queue has the entries after acked.
	acked Seq
	queue []Entry
	bytes int

	taken    Seq // the last entry from the other end
	answered Seq // an entity's last request that has come back
	untold   int // bytes taken since an acknowledgement was last asked for
	prompts  uint64
	rewinds  uint64 // times that the other end may have ignored what was sent
	renamed  Seq    // a child's requests from before this entry bear an old name
	heardAt  Ticks
	batches  uint64

	busy, cut bool // as the other end says
	refusing  bool // an entity's last request found no room
	holding   bool // it is full, and a message waits for that
	blocking  bool // it is full, and the parent has sent it more

	open     int                 // its requests that are held or have climbed
	recalls  int                 // that it has not answered
	channels map[string]*channel // that lead to it
}

func (p *port) last() Seq { return p.acked + Seq(len(p.queue)) }

// age is how long the oldest entry has waited.
func (p *port) age(now Ticks) Ticks {
	if len(p.queue) == 0 {
		return 0
	}
	return now - p.queue[0].at
}

// ports holds a site's ports, and accounts for their queues.
type ports struct {
	limits *limits
	now    Ticks
	parent *port

	list     []*port // by id
	opened   PortID
	stored   int // bytes in the queues, a shared item counted once
	blockers int
	pool     pool
	count    [roleParent + 1]int // those that are not retired

	// About the input at hand.
	stirred bool    // one that held a message back has room
	swollen []*port // beyond limits.overrun
}

func (ps *ports) add(p *port) *port {
	p.channels, ps.list = map[string]*channel{}, append(ps.list, p)
	if p.phase != retired {
		ps.count[p.role]++
	}
	return p
}

func (ps *ports) open(p *port) *port {
	ps.opened++
	p.id = ps.opened
	return ps.add(p)
}

func (ps *ports) byID(id PortID) *port {
	if i, ok := slices.BinarySearchFunc(ps.list, id, func(p *port, id PortID) int { return cmp.Compare(p.id, id) }); ok {
		return ps.list[i]
	}
	return nil
}

// get is byID for a port that is still in use.
func (ps *ports) get(id PortID) *port {
	if p := ps.byID(id); p != nil && p.phase != retired {
		return p
	}
	return nil
}

func (ps *ports) find(r role, suits func(*port) bool) *port {
	for _, p := range ps.list {
		if p.role == r && p.phase != retired && suits(p) {
			return p
		}
	}
	return nil
}

func (ps *ports) entityPort(id EntityID) *port {
	return ps.find(roleEntity, func(p *port) bool { return p.entity == id })
}

func (ps *ports) childPort(id ID) *port {
	return ps.find(roleChild, func(p *port) bool { return p.peer == id })
}

// replaced returns a child that seems to have been founded anew, and has been given up.
func (ps *ports) replaced() *port {
	return ps.find(roleChild, func(p *port) bool { return p.successor != "" && p.phase == dropped })
}

// send queues an item now, and notes a queue that has grown too long.
func (ps *ports) send(p *port, it *Item, ref Seq) {
	ps.push(p, Entry{it, ref, ps.now})
	if p.bytes > ps.limits.overrun && p.role != roleParent && !slices.Contains(ps.swollen, p) {
		ps.swollen = append(ps.swollen, p)
	}
}

func (ps *ports) sendUp(it *Item) {
	if ps.parent != nil {
		ps.send(ps.parent, it, ps.parent.taken)
	}
}

func (ps *ports) push(p *port, e Entry) {
	if p.phase != live {
		return
	}
	if e.queues++; e.queues == 1 {
		ps.stored += e.Size()
	}
	p.queue, p.bytes = append(p.queue, e), p.bytes+e.Size()
}

// trim forgets the entries up to a number.
func (ps *ports) trim(p *port, upTo Seq) {
	if upTo <= p.acked || upTo > p.last() {
		return
	}
	gone := p.queue[:upTo-p.acked]
	for _, e := range gone {
		if e.queues--; e.queues == 0 {
			ps.stored -= e.Size()
			ps.pool.reclaim(e.Item)
		}
		p.bytes -= e.Size()
	}
	clear(gone)
	p.queue, p.acked = p.queue[len(gone):], upTo
}

func (ps *ports) setBlocking(p *port, blocking bool) {
	if blocking && !p.blocking {
		ps.blockers++
	} else if p.blocking && !blocking {
		ps.blockers--
	}
	p.blocking = blocking
}

func (ps *ports) full(p *port) bool {
	return p.phase == live && p.role != roleParent && (p.busy || p.bytes >= ps.limits.window)
}

// release follows a port's ceasing to be full.
func (ps *ports) release(p *port) {
	ps.stirred, p.holding = ps.stirred || p.holding, false
	ps.setBlocking(p, false)
}
