package calls

import (
	"cmp"
	"maps"
	"slices"

	"github.com/urgc/urgc/object/internal/precede"
)

// ledger decides transactions. It reads only ordered messages, so every member decides
// alike, and a caller that dies blocks nobody.
type ledger struct {
	*site
	open  map[Order]*transaction
	bytes int
}

// all returns the open transactions, oldest first.
func (l *ledger) all() []*transaction {
	return slices.SortedFunc(maps.Values(l.open), func(a, b *transaction) int { return cmp.Compare(a.order, b.order) })
}

// admit takes a call from outside any operation.
func (l *ledger) admit(order Order, sender string, c caller, m *message, id precede.ID, which reach) {
	if l.catalog.class(&m.call) == classReplicated {
		_, op := l.catalog.find(&m.call.Legs[0])
		l.replicate(&m.call.Legs[0], op, order, c)
		return
	}
	if len(l.open) == maxOpen || l.bytes+m.call.Size() > maxOpenBytes {
		l.origin.settle(c, Outcome{Failure: Fail(Full, "the group has %d transactions open, with %d bytes: try again later", len(l.open), l.bytes)})
		return
	}
	tx := newTransaction(order, sender, c, m)
	l.insert(tx)
	for _, refusal := range l.refusals(rootCall, &m.call) {
		if l.vote(tx, refusal, order); l.open[order] == nil {
			return
		}
	}
	l.dispatch(tx, rootCall, &m.call, nil, id, which)
}

func (l *ledger) insert(tx *transaction) {
	l.open[tx.order], l.bytes = tx, l.bytes+tx.request.call.Size()
}

// vote counts a response to a transaction's first call.
func (l *ledger) vote(tx *transaction, m *message, now Order) {
	tx.undo(m.undone...)
	switch tx.tally.add(m) {
	case pending:
	case secondRound:
		l.dispatch(tx, rootCall, tx.tally.call, tx.tally.heard, logID(now), agreed|direct)
	case succeeded, failed:
		parts := tx.tally.parts()
		if tangled(parts) {
			l.fail(tx, Fail(Undone, "one branch of the call read what another wrote and then undid: run branches that conflict one after the other"), now)
			return
		}
		l.commit(tx.jobs, parts)
		l.close(tx, now)
		l.origin.settle(tx.caller, tx.tally.outcome())
	}
}

// commit applies writes. Where every member runs operations, this one may be behind, so
// there the writes wait their turn in the queue.
func (l *ledger) commit(jobs []*Job, parts []part) {
	slices.SortStableFunc(parts, func(a, b part) int { return cmp.Compare(a.seq, b.seq) })
	for _, p := range parts {
		rep := l.runner.replicas[p.object]
		if rep == nil {
			continue
		}
		if at := slices.IndexFunc(jobs, func(j *Job) bool { return j.path == p.path }); at >= 0 && rep.schema.Everywhere {
			jobs[at].commit = p.writes
		} else {
			rep.rows.Apply(p.writes)
		}
	}
}

// commitDirect takes the response to a direct call.
func (l *ledger) commitDirect(m *message) {
	l.commit(nil, m.parts)
	if j := l.runner.direct[m.ticket]; j != nil {
		delete(l.runner.direct, m.ticket)
		l.runner.end(j)
	}
	l.origin.settleOne(caller{ticket: m.ticket}, m.answer)
}

func (l *ledger) fail(tx *transaction, why *Failure, now Order) {
	l.close(tx, now)
	l.origin.settle(tx.caller, Outcome{Failure: why})
}

func (l *ledger) close(tx *transaction, now Order) {
	delete(l.open, tx.order)
	l.bytes -= tx.request.call.Size()
	for _, j := range tx.jobs {
		if !j.here {
			j.id = logID(now) // which stands for all that its executor sent
		}
		l.runner.end(j)
	}
}

// restart drops what the open transactions have done, runs change, and admits them
// again. A member that has gone may have held part of their work.
func (l *ledger) restart(now Order, change func()) {
	open := l.all()
	for _, tx := range open {
		l.close(tx, now)
	}
	l.runner.endDirect()
	change()
	for _, tx := range open {
		l.admit(tx.order, tx.sender, tx.caller, tx.request, logID(now), agreed|direct)
	}
}
