package site

import (
	"maps"
	"slices"
)

// orderer takes each request to its end: it orders it, holds it or lets it climb, and
// passes on what comes back.
type orderer struct {
	limits   *limits
	place    *place
	ports    *ports
	channels *channels
	requests requests

	// About the input at hand.
	descending bool // it is an entry from the parent
	stirred    bool // a held request may be able to go on
}

// refuses reports whether an entity must send its next request again later. Those
// that wait already go first, so that a cut link does not stop the local channels.
func (o *orderer) refuses(p *port) bool {
	rs := &o.requests
	p.refusing = rs.ownBytes >= 2*o.limits.held || rs.ownBytes >= o.limits.held && rs.senders[p.entity] != nil
	return p.refusing
}

// submit takes a request, which never passes an earlier one of its entity.
func (o *orderer) submit(r *request) {
	from := o.requests.senders[r.item.Who.ID]
	if r.origin.open++; from != nil && len(from.held) != 0 || !o.advance(r, from != nil && from.climbed != 0) {
		r.origin.open--
		o.requests.hold(r)
	}
}

// retry gives each sender that waits one turn.
func (o *orderer) retry() {
	rs := &o.requests
	turns := rs.waiting
	rs.waiting = nil
	var stuck []*sender
	for _, from := range turns {
		r := from.held[0]
		if !o.advance(r, from.climbed != 0) {
			stuck = append(stuck, from)
			continue
		}
		rs.count(r, -1)
		from.held[0] = nil
		if from.held = from.held[1:]; len(from.held) != 0 {
			rs.waiting, o.stirred = append(rs.waiting, from), true
		}
		rs.forgetIfIdle(from)
	}
	rs.waiting = append(stuck, rs.waiting...)
}

// advance orders a request or passes it upward, unless it has to wait. Behind says
// that an earlier one of its entity has climbed and is not back.
func (o *orderer) advance(r *request, behind bool) bool {
	if r.stale {
		if !behind {
			o.answer(r, &Item{Kind: Lost, Channel: r.item.Channel})
		}
		return !behind
	}
	if o.place.path.Name == "" {
		return false
	}
	if r.origin.role == roleEntity && r.seq != 0 {
		r.item.Who.Site = o.place.path.Name
	}
	c := o.channels.byName[r.item.Channel]
	switch {
	case o.place.top || c != nil && c.covers:
		// The wait rule. Without it:
		//  1. x sends m1 to a channel that is rooted above, and it climbs.
		//  2. x sends m2 to one that is rooted here, and it is ordered at once.
		//  3. x's neighbour, which is in both, gets m2 before m1.
		return (!behind || o.limits.skipWait) && o.order(c, r)
	case o.requests.climbedBytes >= o.limits.sendWindow:
		return false
	}
	o.ports.sendUp(r.item)
	o.requests.climb(o.ports.parent.last(), r)
	return true
}

// order gives a request its place, at a site that covers its channel. C may be nil.
func (o *orderer) order(c *channel, r *request) bool {
	it := r.item
	if it.Kind == Message {
		if c != nil && o.channels.congested(c) {
			return false
		}
		o.indicate(it, r, nil)
		return true
	}
	// Each entrant gets a list, so a crowd of them could overrun their site's link.
	if it.Kind == Enter && r.origin.role == roleChild && o.ports.full(r.origin) {
		r.origin.holding = true
		return false
	}
	if c != nil && c.grantee != nil && !o.channels.recall(c) {
		return false
	}
	var list []Who
	if c != nil {
		list = c.list()
	}
	i := slices.Index(list, it.Who)
	switch {
	case (it.Kind == Enter) == (i >= 0):
		o.answer(r, &Item{Kind: Void, Channel: it.Channel})
	case it.Kind == Leave:
		o.indicate(o.rooted(it, slices.Delete(list, i, i+1)), r, nil)
	case len(list) >= o.limits.members || o.channels.memberships >= o.limits.memberships || c == nil && len(o.channels.byName) >= o.limits.channels:
		o.answer(r, &Item{Kind: Refused, Channel: it.Channel})
	default:
		o.channels.ensure(it.Channel).covers, list = true, append(list, it.Who)
		o.indicate(o.rooted(it, list), r, list)
	}
	return true
}

func (o *orderer) rooted(request *Item, members []Who) *Item {
	it := placed(request, commonSite(members))
	if o.limits.placed != nil {
		o.limits.placed(it)
	}
	return it
}

// placed makes an indication of a request to enter or leave.
func placed(it *Item, root string) *Item {
	return &Item{Kind: it.Kind, Channel: it.Channel, Who: it.Who, Root: root}
}

// comeBack ends a request that had climbed.
func (o *orderer) comeBack(seq Seq, outcome *Item) {
	rs := &o.requests
	r := rs.climbed[seq]
	if r == nil {
		return
	}
	from := rs.senders[r.item.Who.ID]
	delete(rs.climbed, seq)
	rs.climbedBytes -= r.item.Size()
	from.climbed--
	rs.forgetIfIdle(from)
	o.stirred = o.stirred || len(rs.waiting) != 0
	switch {
	case outcome.Kind != Echo:
		o.answer(r, &Item{Kind: outcome.Kind, Channel: r.item.Channel})
	case r.item.Kind == Message:
		o.indicate(r.item, r, nil)
	default:
		o.indicate(placed(r.item, outcome.Root), r, outcome.Members)
	}
}

// loseClimbed ends the requests up to a number, whose answers will never come.
func (o *orderer) loseClimbed(upTo Seq) {
	for _, seq := range slices.Sorted(maps.Keys(o.requests.climbed)) {
		if seq <= upTo {
			o.comeBack(seq, &Item{Kind: Lost})
		}
	}
}

func (o *orderer) answer(r *request, it *Item) {
	if r.origin.open--; r.seq != 0 {
		r.origin.answered = r.seq
		o.ports.send(r.origin, it, r.seq)
		o.ports.pool.unpin(r.item)
	}
}

// indicate sends an indication to each port that leads to a member, and always back to
// where its request came from. R is nil if that was not through this site. An entrant
// gets the list.
func (o *orderer) indicate(it *Item, r *request, list []Who) {
	c := o.channels.byName[it.Channel]
	var asker *port
	if r != nil && r.seq != 0 {
		asker = r.origin
	}
	if it.Kind == Enter && asker != nil {
		c = o.channels.ensure(it.Channel)
		o.channels.add(c, it.Who, asker)
	}
	shown := false
	if c != nil {
		shown = o.channels.spread(c, it, asker, o.descending)
	}
	switch {
	case r == nil:
	case r.origin.role == roleChild:
		o.answer(r, &Item{Kind: Echo, Channel: it.Channel, Root: it.Root, Members: list})
	case !shown:
		o.answer(r, &Item{Kind: Void, Channel: it.Channel})
	case list != nil:
		o.answer(r, &Item{Kind: Enter, Channel: it.Channel, Who: it.Who, Root: it.Root, Members: list})
	default:
		o.answer(r, it)
	}
	switch {
	case c == nil || it.Kind == Message:
		return
	case it.Kind == Leave:
		o.channels.remove(c, it.Who)
	case asker != nil && asker.phase != live:
		o.evict(c, asker)
	}
	c.root = it.Root
	o.channels.touch(c)
}

// evict stops sending a channel to a port, and asks to leave for each member behind it.
func (o *orderer) evict(c *channel, p *port) {
	c.unroute(p)
	for i := range c.members {
		if m := &c.members[i]; m.via == p {
			m.via = nil
			o.requests.hold(&request{item: &Item{Kind: Leave, Channel: c.name, Who: m.Who}, origin: p})
		}
	}
	o.stirred = true
}

// renamed marks the held requests of children, which bear the site's old name.
func (o *orderer) renamed() {
	o.stirred = true
	for _, from := range o.requests.waiting {
		for _, r := range from.held {
			r.stale = r.stale || r.origin.role == roleChild
		}
	}
}

// due reports whether anything has happened that may let a held request go on.
func (o *orderer) due() bool { return o.stirred || o.ports.stirred || o.channels.stirred }

// resume tries the held requests until none can go on.
func (o *orderer) resume() {
	for o.due() {
		o.stirred, o.ports.stirred, o.channels.stirred = false, false, false
		o.retry()
	}
}
