package site

import (
	"maps"
	"slices"
	"strings"
)

// channel is what a site knows of a channel that has members in its subtree.
//
// A site lists those members, unless it has granted the channel to a child. So the root,
// which is the lowest site that covers, has the whole list, and those above it have none.
type channel struct {
	name    string
	root    string // as of the last entry or departure that came by
	covers  bool
	members []member // in the order of their entries
	routes  []route

	grantee  *port // the child that covers too
	granted  Seq   // the Grant, in its stream
	recalled Seq   // the Recall, or zero
	owed     bool  // the parent has recalled it
	touched  bool
}

type member struct {
	Who
	via *port // nil once it is evicted, until its departure is ordered
}

type route struct {
	port    *port
	members int
}

func (c *channel) list() []Who {
	list := make([]Who, len(c.members), len(c.members)+1)
	for i, m := range c.members {
		list[i] = m.Who
	}
	return list
}

// lead counts members behind a port, which is a route from then on.
func (c *channel) lead(p *port, members int) *route {
	i := slices.IndexFunc(c.routes, func(r route) bool { return r.port == p })
	if i < 0 {
		i, c.routes, p.channels[c.name] = len(c.routes), append(c.routes, route{port: p}), c
	}
	c.routes[i].members += members
	return &c.routes[i]
}

func (c *channel) unroute(p *port) {
	c.routes = slices.DeleteFunc(c.routes, func(r route) bool { return r.port == p })
	delete(p.channels, c.name)
}

// channels holds what a site knows of each channel, and moves their roots.
type channels struct {
	ports       *ports
	byName      map[string]*channel
	memberships int

	// About the input at hand.
	touched []*channel
	stirred bool // a held request may be able to go on
}

func (cs *channels) ensure(name string) *channel {
	c := cs.byName[name]
	if c == nil {
		c = &channel{name: name}
		cs.byName[name] = c
	}
	return c
}

func (cs *channels) touch(c *channel) {
	if !c.touched {
		c.touched, cs.touched = true, append(cs.touched, c)
	}
}

func (cs *channels) add(c *channel, who Who, via *port) {
	c.members = append(c.members, member{who, via})
	if cs.memberships++; via != nil {
		c.lead(via, 1)
	}
}

func (cs *channels) remove(c *channel, who Who) {
	i := slices.IndexFunc(c.members, func(m member) bool { return m.Who == who })
	if i < 0 {
		return
	}
	if via := c.members[i].via; via != nil && c.lead(via, -1).members == 0 {
		c.unroute(via)
	}
	c.members = slices.Delete(c.members, i, i+1)
	cs.memberships--
}

func (cs *channels) clearList(c *channel) {
	cs.memberships -= len(c.members)
	c.members = nil
}

// congested reports whether a message to a channel must wait, and notes for whom.
func (cs *channels) congested(c *channel) (wait bool) {
	for _, to := range c.routes {
		if cs.ports.full(to.port) {
			to.port.holding, wait = true, true
		}
	}
	return wait
}

// spread passes an indication to a channel's routes but for one, and reports whether
// that is among them. Descending says that it comes from the parent.
func (cs *channels) spread(c *channel, it *Item, except *port, descending bool) (found bool) {
	if c.grantee != nil && c.grantee.phase != live {
		cs.revoke(c) // its members have missed this
	}
	for _, to := range c.routes {
		if to.port == except {
			found = true
		} else {
			cs.ports.send(to.port, it, 0)
		}
		// What the parent has ordered cannot wait here, so the parent is asked to.
		if descending && cs.ports.full(to.port) {
			cs.ports.setBlocking(to.port, true)
		}
	}
	return found
}

// lose forgets a channel that the sites above have taken this subtree out of.
func (cs *channels) lose(c *channel) {
	gap := &Item{Kind: Gap, Channel: c.name}
	for _, to := range c.routes {
		cs.ports.send(to.port, gap, 0)
		delete(to.port.channels, c.name)
	}
	if c.recalled != 0 {
		c.grantee.recalls--
	}
	cs.clearList(c)
	delete(cs.byName, c.name)
	cs.stirred = true
}

func sorted(byName map[string]*channel) []*channel {
	return slices.SortedFunc(maps.Values(byName), func(a, b *channel) int { return strings.Compare(a.name, b.name) })
}

// commonSite names the lowest site that has all of these in its subtree.
func commonSite(list []Who) string {
	if len(list) == 0 {
		return ""
	}
	name := list[0].Site
	for _, who := range list[1:] {
		for len(name) > 1 && !within(who.Site, name) {
			name = ParentName(name)
		}
	}
	return name
}

func within(site, ancestor string) bool {
	rest, ok := strings.CutPrefix(site, ancestor)
	return ok && (rest == "" || rest[0] == '.')
}

// ParentName names the site above one that is not the top.
func ParentName(name string) string {
	if i := strings.LastIndexByte(name, '.'); i > 0 {
		return name[:i]
	}
	return "."
}
