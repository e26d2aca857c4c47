package calls

// nested is a call that a running operation has made. That operation runs at one host
// only, so the call is made once, and this member alone counts its responses.
type nested struct {
	parent *Job
	path   path
	tally  tally
	waiter Waiter // nil once it is settled
}

var tooManyNested = Fail(Full, "one call led to more than %d nested operations: split the work", maxNested)

func (n *nested) begin() {
	n.parent.tx.calls[n.path] = n
	for _, refusal := range n.parent.site.refusals(n.path, n.tally.call) {
		n.count(refusal)
	}
	if n.waiter != nil {
		n.request(nil)
	}
}

func (n *nested) request(heard []Answer) {
	j, call := n.parent, n.tally.call
	s := j.site
	m := &message{kind: kindRequest, early: s.catalog.early(call), tx: j.tx.order, path: n.path, undone: j.tx.undone, call: *call, heard: heard}
	if !s.post.send(m, j.trace.Send(s.catalog.requestType(call), s.post.next(m.early))) {
		// The trace has the message, so nothing more may be sent that follows it.
		s.abort(j.tx, Fail(TooLarge, "the responses to a call to all have more than %d bytes together", maxMessage))
	}
}

func (n *nested) receive(a arrival) {
	if n.waiter != nil {
		n.parent.trace.Receive(responseType(&a.answer), a.id)
		n.count(a.message)
	}
}

func (n *nested) count(response *message) {
	if n.waiter == nil {
		return
	}
	switch n.tally.add(response) {
	case pending:
	case secondRound:
		n.request(n.tally.heard)
	case succeeded, failed:
		for leg := range n.tally.call.Legs {
			if !n.tally.kept(leg) {
				n.parent.tx.undo(n.path.leg(leg))
			}
		}
		n.parent.parts = append(n.parent.parts, n.tally.parts()...)
		n.settle(n.tally.outcome())
	}
}

func (n *nested) settle(o Outcome) {
	if w := n.waiter; w != nil {
		n.waiter = nil
		w.Settle(o)
	}
}
