package calls

import "slices"

// transaction is one attempt at a call from outside any operation, with all that it
// leads to. Its operations keep their places in the queues until the log decides it.
type transaction struct {
	// All members agree on these.
	order   Order
	sender  string
	caller  caller
	request *message
	tally   tally

	// These are what this member has seen of it.
	jobs     []*Job
	finished []*Job // that ran here and wrote, in order
	calls    map[path]*nested
	undone   []path // prefixes of operations that will not take effect
	seq      uint64
	nested   int // operations that were asked for, at any host
	aborting bool
}

func newTransaction(order Order, sender string, c caller, request *message) *transaction {
	return &transaction{order: order, sender: sender, caller: c, request: request, tally: tally{call: &request.call}, calls: map[path]*nested{}}
}

// executor chooses the host that runs the transaction's operations at an object. The
// sender is the least likely to have died.
func (t *transaction) executor(l *listing) string {
	if slices.Contains(l.hosts, t.sender) {
		return t.sender
	}
	return l.hosts[t.order%Order(len(l.hosts))]
}

func (t *transaction) undo(prefixes ...path) {
	for _, p := range prefixes {
		if at, found := slices.BinarySearch(t.undone, p); !found {
			t.undone = slices.Insert(t.undone, at, p)
		}
	}
}

func (t *transaction) isUndone(p path) bool {
	for n := step - 1; n < len(p); n += step {
		if _, found := slices.BinarySearch(t.undone, p[:n]); found {
			return true
		}
	}
	return false
}

// nextSeq numbers the operations that finish here. A direct call has only one.
func (t *transaction) nextSeq() uint64 {
	if t == nil {
		return 0
	}
	t.seq++
	return t.seq
}
