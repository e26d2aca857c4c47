package sessions

import (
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

// release follows the release of a call, or the end of its session.
func (rs *replies) release(c wire.Call) {
	if c.Request && rs.table.keyed(c.Order) {
		r := rs.byOrder[c.Order]
		r.released = true
		rs.byOrder[c.Order] = r
	} else if c.Request {
		rs.drop(c.Order)
	}
}

// firstReply completes the answer to a repeat, and reports whether that is settled. Once the
// first request's session has ended, the service has dropped it and may never reply.
func (rs *replies) firstReply(note *wire.Note) (settled bool) {
	r := rs.byOrder[note.Order]
	if r.made {
		note.Data, note.Lost = r.data, r.lost
		return true
	}
	note.Lost = note.Order != 0 && rs.table.Replies
	return rs.table.find(r.session) == nil
}

// reviewRepeats answers the repeats that need wait no longer.
func (rs *replies) reviewRepeats() {
	rs.repeats = slices.DeleteFunc(rs.repeats, func(r repeat) bool {
		_, settled := rs.outcome(r.session, r.seq)
		if settled {
			rs.callers.ready(r.session, r.seq)
		}
		return settled
	})
}

// forgetKey follows the end of a receipt.
func (rs *replies) forgetKey(order wire.Order) {
	if rs.byOrder[order].released {
		rs.drop(order)
		rs.reviewRepeats()
	}
}
