package sessions

import (
	"cmp"
	"slices"

	"github.com/urgc/urgc/internal/wire"
)

// A request with an idempotency key may be repeated from another session. So its reply
// is kept for as long as the table has its receipt, whether or not it was released.

// repeat is a call that waits for the reply to the first request with its key.
type repeat struct {
	session wire.SessionID
	seq     wire.Seq
}

// keyed reports whether the table has a receipt for the message with an order number.
func (a *Agent) keyed(order wire.Order) bool {
	_, ok := slices.BinarySearchFunc(a.table.Receipts, order, func(r wire.Receipt, order wire.Order) int { return cmp.Compare(r.Order, order) })
	return ok
}

// dropReply follows the release of a call, or the end of its session.
func (a *Agent) dropReply(c wire.Call) {
	if c.Request && a.keyed(c.Order) {
		r := a.replies.byOrder[c.Order]
		r.released = true
		a.replies.byOrder[c.Order] = r
	} else if c.Request {
		a.replies.drop(c.Order)
	}
}

// repeats reports whether an OpOnce has a key that is taken, and then gives it its call.
// One whose message differs from the first has no order number.
func (a *Agent) repeats(s *wire.Session, op *wire.Op, last wire.Order) bool {
	first, fresh := a.Claim(&wire.Once{Key: op.Key, Digest: op.Digest}, last)
	if fresh {
		return false
	}
	if first.Digest != op.Digest {
		first.Order = 0
	}
	s.Calls = append(s.Calls, wire.Call{Seq: op.Seq, Repeat: true, Order: first.Order})
	a.replies.repeats = append(a.replies.repeats, repeat{s.ID, op.Seq})
	a.reviewRepeats()
	return true
}

// firstReply completes the answer to a repeat, and reports whether that is settled. Once the
// first request's session has ended, the service has dropped it and may never reply.
func (a *Agent) firstReply(note *wire.Note) (settled bool) {
	r := a.replies.byOrder[note.Order]
	if r.made {
		note.Data, note.Lost = r.data, r.lost
		return true
	}
	note.Lost = note.Order != 0 && a.table.Replies
	return a.table.find(r.session) == nil
}

// reviewRepeats answers the repeats that need wait no longer.
func (a *Agent) reviewRepeats() {
	a.replies.repeats = slices.DeleteFunc(a.replies.repeats, func(r repeat) bool {
		_, settled := a.outcome(r.session, r.seq)
		if settled {
			a.ready(r.session, r.seq)
		}
		return settled
	})
}

// isNew reports whether an operation is a message that has not been delivered before.
func (a *Agent) isNew(op *wire.Op) bool {
	return op.Kind == wire.OpRequest || op.Kind == wire.OpOnce && !a.Claimed(op.Key)
}
