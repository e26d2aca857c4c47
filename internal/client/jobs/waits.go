package jobs

import (
	"github.com/urgc/urgc/internal/client/builtin"
	"github.com/urgc/urgc/internal/wire"
)

type wait struct {
	call builtin.CallID
	all  bool
	open int // queues that have yet to settle the message
}

// waits has the publishers that wait for acknowledgements.
type waits struct {
	answer  func(builtin.CallID, Outcome)
	byOrder map[wire.Order]wait
	byCall  builtin.ByCall[wire.Order]
}

func (t *waits) add(order wire.Order, w wait) {
	t.byOrder[order] = w
	t.byCall.Put(w.call, order)
}

func (t *waits) remove(call builtin.CallID) {
	if order, ok := t.byCall.Get(call); ok {
		delete(t.byOrder, order)
		t.byCall.Delete(call)
	}
}

func (t *waits) end(session wire.SessionID) {
	for order := range t.byCall.End(session) {
		delete(t.byOrder, order)
	}
}

// settle counts a job's end in one queue: an acknowledgement, unless there is a problem.
func (t *waits) settle(j *Job, q *queue, problem Problem) {
	if !j.awaited {
		return
	}
	j.awaited = false // an operator's retry must not count it again
	w, ok := t.byOrder[j.Order]
	if !ok {
		return
	}
	if w.open--; w.open != 0 && w.all == (problem == 0) {
		t.byOrder[j.Order] = w
		return
	}
	t.remove(w.call)
	outcome := Outcome{Problem: problem, Order: j.Order}
	if problem != 0 {
		outcome.Text = q.name
	}
	t.answer(w.call, outcome)
}
