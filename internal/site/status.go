package site

// Summary is how a site stands.
type Summary struct {
	ID           ID // zero until it is founded
	Name         string
	Top, Removed bool
	Cut          bool
	Term         Term
	Now          Ticks
	Inputs, Gaps uint64
	Parent       PortID // zero if it has none
	Entities     int
	Held         int // requests
}

// Summary describes the site.
func (s *Site) Summary() Summary {
	sum := Summary{
		ID: s.place.id, Name: s.place.path.Name, Top: s.place.top, Removed: s.topology.removed, Cut: s.topology.cut(), Term: s.topology.term, Now: s.ports.now,
		Inputs: s.inputs, Gaps: s.warden.gaps, Entities: s.ports.count[roleEntity], Held: s.orderer.requests.held,
	}
	if s.ports.parent != nil {
		sum.Parent = s.ports.parent.id
	}
	return sum
}

// Link is how a link stands.
type Link struct {
	Port           PortID // zero if there is no such link
	Name           string // of the other site
	Successor      string // a child that seems to be that one, founded anew
	Holder         Nonce
	Member         string
	Batches        uint64 // taken from it
	Silent, Age    Ticks
	Bytes          int
	Sent, Received Seq
	Dropped        bool
}

// Link describes the link to the parent or a child.
func (s *Site) Link(id PortID) Link {
	p := s.ports.get(id)
	if p == nil {
		return Link{}
	}
	l := Link{
		Port: id, Holder: p.holder, Member: p.member, Batches: p.batches, Silent: s.ports.now - p.heardAt, Age: p.age(s.ports.now),
		Bytes: p.bytes, Sent: p.last(), Received: p.taken, Dropped: p.phase == dropped && p.last() != 0,
	}
	switch {
	case s.place.path.Name == "":
	case p.role == roleParent:
		l.Name = ParentName(s.place.path.Name)
	case p.successor != "":
		l.Name, l.Successor = s.place.childName(p.name), s.place.childName(p.successor)
	default:
		l.Name = s.place.childName(p.name)
	}
	return l
}

// Children describes the links to the children, the oldest first.
func (s *Site) Children() (links []Link) {
	for _, p := range s.ports.list {
		if p.role == roleChild && p.phase != retired {
			links = append(links, s.Link(p.id))
		}
	}
	return links
}

// Channel is what a site knows of a channel.
type Channel struct {
	Name, Root string
	Below      bool // the root may be below Root
	Members    int  // in this site's subtree
}

// Channels visits the channels in no order, so that a caller can sort them later.
func (s *Site) Channels(visit func(Channel)) {
	for _, c := range s.channels.byName {
		if c.grantee != nil {
			visit(Channel{Name: c.name, Root: s.place.childName(c.grantee.name), Below: true})
		} else {
			visit(Channel{Name: c.name, Root: c.root, Members: len(c.members)})
		}
	}
}

// Holder names the connection that has a link, or is zero.
func (s *Site) Holder(id PortID) Nonce {
	if p := s.ports.get(id); p != nil {
		return p.holder
	}
	return 0
}
