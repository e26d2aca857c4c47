package uic

// confirmations matches a member's delivered messages with their tickets, which
// works because they are ordered as they were accepted. It gathers a step's worth,
// so that the send queue's lock is taken once for all of them.
type confirmations struct {
	last Ticket // of the last message that is settled
	runs []run  // in this step
}

// run is a row of our own messages whose order numbers are in a row too.
type run struct {
	first, last Ticket
	order       Order // of the first
}

func (r *run) orderOf(t Ticket) Order { return r.order + Order(t-r.first) }

// add settles our next messages, and returns the ticket of the first.
func (c *confirmations) add(first, last Order) Ticket {
	ticket := c.last + 1
	c.last = ticket + Ticket(last-first)
	if i := len(c.runs) - 1; i >= 0 && c.runs[i].orderOf(ticket) == first {
		c.runs[i].last = c.last
	} else {
		c.runs = append(c.runs, run{ticket, c.last, first})
	}
	return ticket
}

// take lends the runs until the next add.
func (c *confirmations) take() []run {
	runs := c.runs
	c.runs = runs[:0]
	return runs
}
