// Package site is one node of the tree of sites, after C. Toinard's CTOP. It is a plain
// state machine: every member of a group applies the same inputs from the log, and so
// has the same queues for the site's parent, children and entities. Whichever member
// has a connection sends from those. Programs use package tree.
package site

import "slices"

// Site is the replicated state. It takes no input but OpFound until it has had one.
type Site struct {
	limits  limits
	id      ID
	lineage Lineage
	now     Ticks
	inputs  uint64 // applied so far
	gaps    uint64

	path       Path
	top        bool
	removed    bool // by its parent, so that it asks for no other
	term       Term
	parent     *port
	aloneSince Ticks  // if it has no parent
	installed  uint64 // children so far, which numbers them

	ports    ports
	channels channels
	requests requests

	// About the input at hand.
	descending bool    // it is an entry from the parent
	stirred    bool    // a held request may be able to go on
	swollen    []*port // beyond limits.overrun
}

// New returns a site that is not founded yet.
func New() *Site { return blank(standard) }

func blank(l limits) *Site {
	return &Site{
		limits: l, ports: ports{pool: pool{size: l.pooled}}, channels: channels{byName: map[string]*channel{}},
		requests: requests{senders: map[EntityID]*sender{}, climbed: map[Seq]*request{}},
	}
}

// Apply takes the next record of the log, which is only lent.
func (s *Site) Apply(body []byte) error {
	var in Input
	if err := in.Decode(body); err != nil {
		return err
	}
	switch {
	case in.Op == OpFound && in.Site != s.id:
		inputs := s.inputs
		*s = *blank(s.limits)
		s.id, s.lineage, s.inputs = in.Site, in.Lineage, inputs
		s.detach(in.Top)
	case s.id != 0 && (in.Site == s.id || in.Op == OpOpen):
		s.apply(&in)
		s.settle()
	}
	s.inputs++
	return nil
}

func (s *Site) apply(in *Input) {
	p := s.ports.get(in.Port)
	switch {
	case in.Op == OpTick && in.Now == s.now+1:
		s.tick()
	case in.Op == OpOpen:
		if s.entityPort(in.Entity) == nil && s.ports.count[roleEntity] < MaxEntities {
			s.ports.open(&port{role: roleEntity, entity: in.Entity, name: in.Name, heardAt: s.now})
		}
	case in.Op == OpInstall:
		s.install(in)
	case in.Op == OpAdopt && in.Term == s.term+1 && !s.removed:
		s.adopt(in)
	case in.Op == OpDetach && in.Term == s.term:
		s.term++
		s.detach(in.Top)
		s.removed = in.Removed
	case p == nil:
	case in.Op == OpBatch:
		s.receive(p, &in.Batch)
	case in.Op == OpRemove && p.role == roleChild:
		s.retire(p)
	// A child's members race for the link, and its parent takes whichever has won.
	case in.Op == OpClaim && (p.holder == in.Old || p.role == roleChild && in.New != 0):
		p.holder, p.member = in.New, in.Name
	}
}

func (s *Site) entityPort(id EntityID) *port {
	return s.ports.find(roleEntity, func(p *port) bool { return p.entity == id })
}

// receive takes each entry once and in order, however often it was sent.
func (s *Site) receive(p *port, b *Batch) {
	p.heardAt, p.successor, p.batches = s.now, "", p.batches+1
	if p.role == roleEntity {
		p.prompts++ // it sends more once this is acknowledged, and moves if it never is
	}
	if p.phase == dropped && !s.readmit(p) {
		return
	}
	p.busy, p.cut = b.Busy && p.role == roleChild, b.Cut
	if s.ports.trim(p, b.Ack); !s.full(p) {
		s.release(p)
	}
	for i, e := range b.Entries {
		switch seq := b.First + Seq(i); {
		case seq <= p.taken:
		case p.phase != live, seq != p.taken+1 && (e.Kind != Reset || p.role != roleParent):
			return
		case p.role == roleEntity && s.refuses(p):
			return
		default:
			e.Data, e.pins = s.ports.pool.clone(e.Data), 1
			s.take(p, seq, e)
		}
	}
}

func (s *Site) take(p *port, seq Seq, e Entry) {
	p.taken = seq
	if p.untold += e.Size(); p.untold >= s.limits.window/32 {
		p.untold, p.prompts = 0, p.prompts+1
	}
	isRequest := e.Kind == Message || e.Kind == Enter || e.Kind == Leave
	switch {
	case p.role == roleParent:
		s.descending = true
		s.fromParent(e)
		s.descending = false
		s.ports.pool.unpin(e.Item)
	case p.role == roleChild && isRequest:
		s.submit(&request{item: e.Item, origin: p, seq: seq, stale: e.Ref < p.renamed})
	case p.role == roleChild:
		s.fromGrantee(p, e)
	case isRequest:
		e.Who = Who{ID: p.entity, Name: p.name}
		s.submit(&request{item: e.Item, origin: p, seq: seq})
	case e.Kind == Close:
		s.retire(p)
	}
}

func (s *Site) fromParent(e Entry) {
	switch e.Kind {
	case Message, Enter, Leave:
		s.indicate(e.Item, nil, nil)
	case Echo, Void, Refused, Lost:
		s.comeBack(e.Ref, e.Item)
	case Gap:
		if c := s.channels.byName[e.Channel]; c != nil {
			s.lose(c)
		}
	case Grant:
		c := s.channels.ensure(e.Channel)
		c.covers, s.stirred = true, true
		s.channels.touch(c)
	case Recall:
		c := s.channels.ensure(e.Channel)
		c.owed = true
		s.channels.touch(c)
	case Reset:
		s.reset(e)
	case Rename:
		s.rename(e.Path)
	default:
	}
}

// settle does all that an input has made possible. Roots move last, so that one which
// has just come up serves the requests that called it.
func (s *Site) settle() {
	for s.shed(); s.stirred || len(s.channels.touched) != 0; s.shed() {
		for s.stirred {
			s.stirred = false
			s.retry()
		}
		touched := s.channels.touched
		s.channels.touched = nil
		for _, c := range touched {
			s.tidy(c)
		}
	}
}

func (s *Site) push(p *port, it *Item, ref Seq) {
	s.ports.push(p, Entry{it, ref, s.now})
	if p.bytes > s.limits.overrun && p.role != roleParent && !slices.Contains(s.swollen, p) {
		s.swollen = append(s.swollen, p)
	}
}

func (s *Site) pushUp(it *Item) {
	if s.parent != nil {
		s.push(s.parent, it, s.parent.taken)
	}
}
