package sessions

import "github.com/urgc/urgc/internal/wire"

// Cancellation says that a session has given up a request, and will not see its reply.
type Cancellation struct {
	Session wire.SessionID
	Request wire.Order
}

// cancel releases the target of an OpCancel, whose own call so always has room. Whether the
// reply is made already differs from member to member, so the application is told regardless.
func (a *Agent) cancel(s *wire.Session, op *wire.Op) (c Cancellation) {
	if op.Kind != wire.OpCancel {
		return c
	}
	if i, ok := findCall(s, op.Target); ok && s.Calls[i].Request {
		c = Cancellation{s.ID, s.Calls[i].Order}
	}
	a.release(s, []wire.Seq{op.Target})
	return c
}
