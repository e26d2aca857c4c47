package site

import (
	"maps"
	"slices"
)

// request is an entry, a departure or a message that has not come back yet.
type request struct {
	item   *Item
	origin *port
	seq    Seq  // in the origin's stream; zero for a departure that this site makes for it
	stale  bool // it bears a name that its site has lost
}

// sender is an entity, here or below, that has requests under way.
type sender struct {
	id      EntityID
	held    []*request
	climbed int
}

type requests struct {
	senders map[EntityID]*sender
	waiting []*sender        // those that hold any, in turn
	climbed map[Seq]*request // by their numbers in the stream to the parent

	held, ownBytes, climbedBytes int
}

func (rs *requests) sender(id EntityID) *sender {
	from := rs.senders[id]
	if from == nil {
		from = &sender{id: id}
		rs.senders[id] = from
	}
	return from
}

func (rs *requests) forgetIfIdle(from *sender) {
	if len(from.held) == 0 && from.climbed == 0 {
		delete(rs.senders, from.id)
	}
}

func (rs *requests) count(r *request, sign int) {
	if rs.held += sign; r.origin.role == roleEntity {
		rs.ownBytes += sign * r.item.Size()
	}
}

func (rs *requests) hold(r *request) {
	from := rs.sender(r.item.Who.ID)
	if len(from.held) == 0 {
		rs.waiting = append(rs.waiting, from)
	}
	from.held = append(from.held, r)
	rs.count(r, 1)
	r.origin.open++
}

func (rs *requests) climb(seq Seq, r *request) {
	rs.sender(r.item.Who.ID).climbed++
	rs.climbed[seq], rs.climbedBytes = r, rs.climbedBytes+r.item.Size()
}

// refuses reports whether an entity must send its next request again later. Those
// that wait already go first, so that a cut link does not stop the local channels.
func (s *Site) refuses(p *port) bool {
	rs := &s.requests
	p.refusing = rs.ownBytes >= 2*s.limits.held || rs.ownBytes >= s.limits.held && rs.senders[p.entity] != nil
	return p.refusing
}

// submit takes a request, which never passes an earlier one of its entity.
func (s *Site) submit(r *request) {
	from := s.requests.senders[r.item.Who.ID]
	if r.origin.open++; from != nil && len(from.held) != 0 || !s.advance(r, from != nil && from.climbed != 0) {
		r.origin.open--
		s.requests.hold(r)
	}
}

// retry gives each sender that waits one turn.
func (s *Site) retry() {
	rs := &s.requests
	turns := rs.waiting
	rs.waiting = nil
	var stuck []*sender
	for _, from := range turns {
		r := from.held[0]
		if !s.advance(r, from.climbed != 0) {
			stuck = append(stuck, from)
			continue
		}
		rs.count(r, -1)
		from.held[0] = nil
		if from.held = from.held[1:]; len(from.held) != 0 {
			rs.waiting, s.stirred = append(rs.waiting, from), true
		}
		rs.forgetIfIdle(from)
	}
	rs.waiting = append(stuck, rs.waiting...)
}

// advance orders a request or passes it upward, unless it has to wait. Behind says
// that an earlier one of its entity has climbed and is not back.
func (s *Site) advance(r *request, behind bool) bool {
	if r.stale {
		if !behind {
			s.answer(r, &Item{Kind: Lost, Channel: r.item.Channel})
		}
		return !behind
	}
	if s.path.Name == "" {
		return false
	}
	if r.origin.role == roleEntity && r.seq != 0 {
		r.item.Who.Site = s.path.Name
	}
	c := s.channels.byName[r.item.Channel]
	switch {
	case s.top || c != nil && c.covers:
		// The wait rule. Without it:
		//  1. x sends m1 to a channel that is rooted above, and it climbs.
		//  2. x sends m2 to one that is rooted here, and it is ordered at once.
		//  3. x's neighbour, which is in both, gets m2 before m1.
		return (!behind || s.limits.skipWait) && s.order(c, r)
	case s.requests.climbedBytes >= s.limits.sendWindow:
		return false
	}
	s.pushUp(r.item)
	s.requests.climb(s.parent.last(), r)
	return true
}

// order gives a request its place, at a site that covers its channel. C may be nil.
func (s *Site) order(c *channel, r *request) bool {
	it := r.item
	if it.Kind == Message {
		if c != nil && s.congested(c) {
			return false
		}
		s.indicate(it, r, nil)
		return true
	}
	// Each entrant gets a list, so a crowd of them could overrun their site's link.
	if it.Kind == Enter && r.origin.role == roleChild && s.full(r.origin) {
		r.origin.holding = true
		return false
	}
	if c != nil && c.grantee != nil && !s.recall(c) {
		return false
	}
	var list []Who
	if c != nil {
		list = c.list()
	}
	i := slices.Index(list, it.Who)
	switch {
	case (it.Kind == Enter) == (i >= 0):
		s.answer(r, &Item{Kind: Void, Channel: it.Channel})
	case it.Kind == Leave:
		s.indicate(s.place(it, slices.Delete(list, i, i+1)), r, nil)
	case len(list) >= s.limits.members || s.channels.memberships >= s.limits.memberships || c == nil && len(s.channels.byName) >= s.limits.channels:
		s.answer(r, &Item{Kind: Refused, Channel: it.Channel})
	default:
		s.channels.ensure(it.Channel).covers, list = true, append(list, it.Who)
		s.indicate(s.place(it, list), r, list)
	}
	return true
}

func (s *Site) place(request *Item, members []Who) *Item {
	it := placed(request, commonSite(members))
	if s.limits.placed != nil {
		s.limits.placed(it)
	}
	return it
}

// placed makes an indication of a request to enter or leave.
func placed(it *Item, root string) *Item {
	return &Item{Kind: it.Kind, Channel: it.Channel, Who: it.Who, Root: root}
}

// comeBack ends a request that had climbed.
func (s *Site) comeBack(seq Seq, outcome *Item) {
	rs := &s.requests
	r := rs.climbed[seq]
	if r == nil {
		return
	}
	from := rs.senders[r.item.Who.ID]
	delete(rs.climbed, seq)
	rs.climbedBytes -= r.item.Size()
	from.climbed--
	rs.forgetIfIdle(from)
	s.stirred = s.stirred || len(rs.waiting) != 0
	switch {
	case outcome.Kind != Echo:
		s.answer(r, &Item{Kind: outcome.Kind, Channel: r.item.Channel})
	case r.item.Kind == Message:
		s.indicate(r.item, r, nil)
	default:
		s.indicate(placed(r.item, outcome.Root), r, outcome.Members)
	}
}

// loseClimbed ends the requests up to a number, whose answers will never come.
func (s *Site) loseClimbed(upTo Seq) {
	for _, seq := range slices.Sorted(maps.Keys(s.requests.climbed)) {
		if seq <= upTo {
			s.comeBack(seq, &Item{Kind: Lost})
		}
	}
}

func (s *Site) answer(r *request, it *Item) {
	if r.origin.open--; r.seq != 0 {
		r.origin.answered = r.seq
		s.push(r.origin, it, r.seq)
		s.ports.pool.unpin(r.item)
	}
}

// indicate sends an indication to each port that leads to a member, and always back to
// where its request came from. R is nil if that was not through this site. An entrant
// gets the list.
func (s *Site) indicate(it *Item, r *request, list []Who) {
	c := s.channels.byName[it.Channel]
	var asker *port
	if r != nil && r.seq != 0 {
		asker = r.origin
	}
	if it.Kind == Enter && asker != nil {
		c = s.channels.ensure(it.Channel)
		s.channels.add(c, it.Who, asker)
	}
	shown := false
	if c != nil {
		shown = s.spread(c, it, asker)
	}
	switch {
	case r == nil:
	case r.origin.role == roleChild:
		s.answer(r, &Item{Kind: Echo, Channel: it.Channel, Root: it.Root, Members: list})
	case !shown:
		s.answer(r, &Item{Kind: Void, Channel: it.Channel})
	case list != nil:
		s.answer(r, &Item{Kind: Enter, Channel: it.Channel, Who: it.Who, Root: it.Root, Members: list})
	default:
		s.answer(r, it)
	}
	switch {
	case c == nil || it.Kind == Message:
		return
	case it.Kind == Leave:
		s.channels.remove(c, it.Who)
	case asker != nil && asker.phase != live:
		s.evict(c, asker)
	}
	c.root = it.Root
	s.channels.touch(c)
}

// spread passes an indication to a channel's routes but for one, and reports whether
// that is among them.
func (s *Site) spread(c *channel, it *Item, except *port) (found bool) {
	if c.grantee != nil && c.grantee.phase != live {
		s.revoke(c) // its members have missed this
	}
	for _, to := range c.routes {
		if to.port == except {
			found = true
		} else {
			s.push(to.port, it, 0)
		}
		// What the parent has ordered cannot wait here, so the parent is asked to.
		if s.descending && s.full(to.port) {
			s.ports.setBlocking(to.port, true)
		}
	}
	return found
}
