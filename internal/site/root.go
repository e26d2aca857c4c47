package site

// How a root moves. It goes down by a Grant. It comes up when an entry or a departure
// reaches a site that has granted the channel: that sends a Recall, and orders the
// request once the Yield has brought the list. Nothing is refused or tried again.

// tidy moves a channel's root, or forgets the channel, if that is due.
func (cs *channels) tidy(c *channel) {
	if c.touched = false; cs.byName[c.name] != c {
		return
	}
	if c.owed {
		if c.grantee != nil && !cs.recall(c) {
			return
		}
		cs.ports.sendUp(&Item{Kind: Yield, Channel: c.name, Members: c.list()})
		c.owed, c.covers, cs.stirred = false, false, true
	}
	switch {
	case c.grantee != nil:
	case len(c.members) == 0:
		// A parent that has not granted the channel has seen the last member leave.
		if delete(cs.byName, c.name); c.covers {
			cs.ports.sendUp(&Item{Kind: Prune, Channel: c.name})
		}
		cs.stirred = true
	case c.covers && len(c.routes) == 1 && c.routes[0].port.role == roleChild && c.routes[0].members == len(c.members):
		child := c.routes[0].port
		cs.ports.send(child, &Item{Kind: Grant, Channel: c.name}, 0)
		cs.clearList(c)
		c.grantee, c.granted, c.routes[0].members = child, child.last(), 0
	}
}

// recall asks for a granted channel back, and reports whether there is no need to wait.
func (cs *channels) recall(c *channel) bool {
	child := c.grantee
	if child.phase != live {
		cs.revoke(c)
		return true
	}
	if c.recalled == 0 {
		cs.ports.send(child, &Item{Kind: Recall, Channel: c.name}, 0)
		c.recalled = child.last()
		child.recalls++
	}
	return false
}

// revoke ends a grant. The channel then has no members.
func (cs *channels) revoke(c *channel) {
	if c.recalled != 0 {
		c.grantee.recalls--
	}
	c.unroute(c.grantee)
	c.grantee, c.granted, c.recalled, cs.stirred = nil, 0, 0, true
	cs.touch(c)
}

// fromParent takes a Gap, a Grant or a Recall.
func (cs *channels) fromParent(e Entry) {
	switch e.Kind {
	case Gap:
		if c := cs.byName[e.Channel]; c != nil {
			cs.lose(c)
		}
	case Grant:
		c := cs.ensure(e.Channel)
		c.covers, cs.stirred = true, true
		cs.touch(c)
	case Recall:
		c := cs.ensure(e.Channel)
		c.owed = true
		cs.touch(c)
	default:
	}
}

// fromGrantee takes a Yield or a Prune, unless it is about an earlier grant. A Prune
// that has crossed a Recall is ignored too, since an empty Yield follows.
func (cs *channels) fromGrantee(child *port, e Entry) {
	c := cs.byName[e.Channel]
	switch {
	case c == nil || c.grantee != child:
	case e.Kind == Prune && c.recalled == 0 && e.Ref >= c.granted:
		cs.revoke(c)
	case e.Kind == Yield && c.recalled != 0 && e.Ref >= c.recalled:
		cs.revoke(c)
		for _, who := range e.Members {
			cs.add(c, who, child)
		}
		c.root = commonSite(e.Members)
	}
}

// tidyTouched tidies the channels that have changed since it was last called.
func (cs *channels) tidyTouched() {
	touched := cs.touched
	cs.touched = nil
	for _, c := range touched {
		cs.tidy(c)
	}
}
