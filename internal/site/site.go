// Package site is one node of the tree of sites, after C. Toinard's CTOP. It is a plain
// state machine: every member of a group applies the same inputs from the log, and so
// has the same queues for the site's parent, children and entities. Whichever member
// has a connection sends from those. Programs use package tree.
package site

// Site is the replicated state. It takes no input but OpFound until it has had one.
// It routes each input to its parts, which know only those that are listed before them.
type Site struct {
	limits *limits
	inputs uint64 // applied so far

	place    *place
	ports    *ports
	channels *channels
	orderer  *orderer
	warden   *warden
	topology *topology
}

// New returns a site that is not founded yet.
func New() *Site { return blank(standard) }

func blank(l limits) *Site {
	s := &Site{limits: &l, place: &place{}, ports: &ports{limits: &l, pool: pool{size: l.pooled}}}
	s.channels = &channels{ports: s.ports, byName: map[string]*channel{}}
	s.orderer = &orderer{
		limits: &l, place: s.place, ports: s.ports, channels: s.channels,
		requests: requests{senders: map[EntityID]*sender{}, climbed: map[Seq]*request{}},
	}
	s.warden = &warden{limits: &l, ports: s.ports, channels: s.channels, orderer: s.orderer}
	s.topology = &topology{limits: &l, place: s.place, ports: s.ports, channels: s.channels, orderer: s.orderer, warden: s.warden}
	return s
}

// Apply takes the next record of the log, which is only lent.
func (s *Site) Apply(body []byte) error {
	var in Input
	if err := in.Decode(body); err != nil {
		return err
	}
	switch {
	case in.Op == OpFound && in.Site != s.place.id:
		inputs := s.inputs
		*s = *blank(*s.limits)
		s.inputs = inputs
		s.topology.found(&in)
	case s.place.id != 0 && (in.Site == s.place.id || in.Op == OpOpen):
		s.apply(&in)
		s.settle()
	}
	s.inputs++
	return nil
}

func (s *Site) apply(in *Input) {
	p := s.ports.get(in.Port)
	switch {
	case in.Op == OpTick && in.Now == s.ports.now+1:
		s.warden.tick()
	case in.Op == OpOpen:
		if s.ports.entityPort(in.Entity) == nil && s.ports.count[roleEntity] < MaxEntities {
			s.ports.open(&port{role: roleEntity, entity: in.Entity, name: in.Name, heardAt: s.ports.now})
		}
	case in.Op == OpInstall:
		s.topology.install(in)
	case in.Op == OpAdopt && in.Term == s.topology.term+1 && !s.topology.removed:
		s.topology.adopt(in)
	case in.Op == OpDetach && in.Term == s.topology.term:
		s.topology.leave(in)
	case p == nil:
	case in.Op == OpBatch:
		s.receive(p, &in.Batch)
	case in.Op == OpRemove && p.role == roleChild:
		s.warden.retire(p)
	// A child's members race for the link, and its parent takes whichever has won.
	case in.Op == OpClaim && (p.holder == in.Old || p.role == roleChild && in.New != 0):
		p.holder, p.member = in.New, in.Name
	}
}

// receive takes each entry once and in order, however often it was sent.
func (s *Site) receive(p *port, b *Batch) {
	p.heardAt, p.successor, p.batches = s.ports.now, "", p.batches+1
	if p.role == roleEntity {
		p.prompts++ // it sends more once this is acknowledged, and moves if it never is
	}
	if p.phase == dropped && !s.topology.readmit(p) {
		return
	}
	p.busy, p.cut = b.Busy && p.role == roleChild, b.Cut
	if s.ports.trim(p, b.Ack); !s.ports.full(p) {
		s.ports.release(p)
	}
	for i, e := range b.Entries {
		switch seq := b.First + Seq(i); {
		case seq <= p.taken:
		case p.phase != live, seq != p.taken+1 && (e.Kind != Reset || p.role != roleParent):
			return
		case p.role == roleEntity && s.orderer.refuses(p):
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
		s.orderer.descending = true
		s.fromParent(e)
		s.orderer.descending = false
		s.ports.pool.unpin(e.Item)
	case p.role == roleChild && isRequest:
		s.orderer.submit(&request{item: e.Item, origin: p, seq: seq, stale: e.Ref < p.renamed})
	case p.role == roleChild:
		s.channels.fromGrantee(p, e)
	case isRequest:
		e.Who = Who{ID: p.entity, Name: p.name}
		s.orderer.submit(&request{item: e.Item, origin: p, seq: seq})
	case e.Kind == Close:
		s.warden.retire(p)
	}
}

func (s *Site) fromParent(e Entry) {
	switch e.Kind {
	case Message, Enter, Leave:
		s.orderer.indicate(e.Item, nil, nil)
	case Echo, Void, Refused, Lost:
		s.orderer.comeBack(e.Ref, e.Item)
	case Gap, Grant, Recall:
		s.channels.fromParent(e)
	case Reset:
		s.topology.reset(e)
	case Rename:
		s.topology.rename(e.Path)
	default:
	}
}

// settle does all that an input has made possible. Roots move last, so that one which
// has just come up serves the requests that called it.
func (s *Site) settle() {
	for s.warden.shed(); s.orderer.due() || len(s.channels.touched) != 0; s.warden.shed() {
		s.orderer.resume()
		s.channels.tidyTouched()
	}
}
