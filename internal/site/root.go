package site

// How a root moves. It goes down by a Grant. It comes up when an entry or a departure
// reaches a site that has granted the channel: that sends a Recall, and orders the
// request once the Yield has brought the list. Nothing is refused or tried again.

// tidy moves a channel's root, or forgets the channel, if that is due.
func (s *Site) tidy(c *channel) {
	if c.touched = false; s.channels.byName[c.name] != c {
		return
	}
	if c.owed {
		if c.grantee != nil && !s.recall(c) {
			return
		}
		s.pushUp(&Item{Kind: Yield, Channel: c.name, Members: c.list()})
		c.owed, c.covers, s.stirred = false, false, true
	}
	switch {
	case c.grantee != nil:
	case len(c.members) == 0:
		// A parent that has not granted the channel has seen the last member leave.
		if delete(s.channels.byName, c.name); c.covers {
			s.pushUp(&Item{Kind: Prune, Channel: c.name})
		}
		s.stirred = true
	case c.covers && len(c.routes) == 1 && c.routes[0].port.role == roleChild && c.routes[0].members == len(c.members):
		child := c.routes[0].port
		s.push(child, &Item{Kind: Grant, Channel: c.name}, 0)
		s.channels.clearList(c)
		c.grantee, c.granted, c.routes[0].members = child, child.last(), 0
	}
}

// recall asks for a granted channel back, and reports whether there is no need to wait.
func (s *Site) recall(c *channel) bool {
	child := c.grantee
	if child.phase != live {
		s.revoke(c)
		return true
	}
	if c.recalled == 0 {
		s.push(child, &Item{Kind: Recall, Channel: c.name}, 0)
		c.recalled = child.last()
		child.recalls++
	}
	return false
}

// revoke ends a grant. The channel then has no members.
func (s *Site) revoke(c *channel) {
	if c.recalled != 0 {
		c.grantee.recalls--
	}
	c.unroute(c.grantee)
	c.grantee, c.granted, c.recalled, s.stirred = nil, 0, 0, true
	s.channels.touch(c)
}

// fromGrantee takes a Yield or a Prune, unless it is about an earlier grant. A Prune
// that has crossed a Recall is ignored too, since an empty Yield follows.
func (s *Site) fromGrantee(child *port, e Entry) {
	c := s.channels.byName[e.Channel]
	switch {
	case c == nil || c.grantee != child:
	case e.Kind == Prune && c.recalled == 0 && e.Ref >= c.granted:
		s.revoke(c)
	case e.Kind == Yield && c.recalled != 0 && e.Ref >= c.recalled:
		s.revoke(c)
		for _, who := range e.Members {
			s.channels.add(c, who, child)
		}
		c.root = commonSite(e.Members)
	}
}
