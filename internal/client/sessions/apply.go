package sessions

import (
	"slices"

	"github.com/urgc/urgc/internal/client/builtin"
	"github.com/urgc/urgc/internal/wire"
)

// Outcome is what an ordered operation means to the application.
type Outcome struct {
	// Session is set if the operation is a request to be delivered.
	Session wire.SessionID
	Sender  string
	Subject string
	Data    []byte
	// Ended lists the sessions that are over from here on.
	Ended     []wire.SessionID
	Cancelled Cancellation
}

// Cancellation says that a session has given up a request, and will not see its reply.
type Cancellation struct {
	Session wire.SessionID
	Request wire.Order
}

// Apply runs the body of a RecordSession that follows the event last. If quiet is
// set, the application will not be shown a request.
func (st *State) Apply(body []byte, last wire.Order, quiet bool) (Outcome, error) {
	op, t := &st.op, &st.table
	if err := op.Decode(body); err != nil {
		return Outcome{}, err
	}
	s := t.find(op.Session)
	st.builtins.Advance(t.Now, last)
	switch {
	case op.Kind == wire.OpOpen:
		st.callers.opened(op.Nonce, t.open(op))
	case op.Kind == wire.OpTick:
		return Outcome{Ended: st.advance(op, last)}, nil
	case op.Kind > wire.OpTick && !op.Kind.Numbered():
		return Outcome{}, wire.ErrMalformed
	case s == nil:
	case op.Kind == wire.OpClose:
		return Outcome{Ended: st.end(func(other *wire.Session) bool { return other == s })}, nil
	case op.Kind == wire.OpRelease:
		st.releaseCalls(s, op.Released)
	case op.Seq == s.Done+1:
		// Anything else was relayed twice, or ran ahead of a relay that was lost
		// with its member. The client sends both again.
		return st.execute(s, op, last, quiet), nil
	}
	return Outcome{}, nil
}

func (st *State) advance(op *wire.Op, last wire.Order) []wire.SessionID {
	t := &st.table
	for _, id := range op.Alive {
		if s := t.find(id); s != nil {
			s.ActiveAt = t.Now
		}
	}
	if op.Ticks != t.Now+1 {
		return nil
	}
	t.Now++
	st.builtins.Advance(t.Now, last)
	ended := st.end(func(s *wire.Session) bool { return t.Now-s.ActiveAt > s.Lifetime })
	st.builtins.Tick()
	return ended
}

func (st *State) end(which func(*wire.Session) bool) (ended []wire.SessionID) {
	t := &st.table
	t.Sessions = slices.DeleteFunc(t.Sessions, func(s *wire.Session) bool {
		if !which(s) {
			return false
		}
		for _, c := range s.Calls {
			st.release(c)
			st.builtins.Drop(builtin.CallID{Session: s.ID, Seq: c.Seq})
		}
		delete(t.byNonce, s.Nonce)
		st.callers.ended(s.ID)
		ended = append(ended, s.ID)
		return true
	})
	if len(ended) != 0 {
		st.reviewRepeats()
		t.removeConsumers(func(consumer wire.Consumer) bool { return t.find(consumer.Session) == nil })
	}
	for _, id := range ended {
		st.builtins.End(id)
	}
	return ended
}

func (st *State) releaseCalls(s *wire.Session, released []wire.Seq) {
	// Calls are mostly released from the oldest on, and those leave the list together.
	n := 0
	for ; n < min(len(released), len(s.Calls)) && released[n] == s.Calls[n].Seq; n++ {
		st.forgetCall(s.ID, s.Calls[n])
	}
	s.Calls = slices.Delete(s.Calls, 0, n)
	for _, seq := range released[n:] {
		if i, ok := findCall(s, seq); ok {
			st.forgetCall(s.ID, s.Calls[i])
			s.Calls = slices.Delete(s.Calls, i, i+1)
		}
	}
}

func (st *State) forgetCall(id wire.SessionID, c wire.Call) {
	if st.release(c); !c.Request {
		st.builtins.Release(builtin.CallID{Session: id, Seq: c.Seq})
	}
	st.callers.released(id, c.Seq)
}

func (st *State) execute(s *wire.Session, op *wire.Op, last wire.Order, quiet bool) (out Outcome) {
	out.Cancelled = st.cancel(s, op)
	if st.releaseCalls(s, op.Released); len(s.Calls) == wire.MaxCalls || st.isNew(op) && st.refuses(s, op) {
		return out
	}
	s.Done, s.ActiveAt = op.Seq, st.table.Now
	if op.Kind.Builtin() {
		return st.callBuiltin(s, op, last)
	}
	if op.Kind == wire.OpOnce && st.isRepeat(s, op, last) {
		return out
	}
	call := wire.Call{Seq: op.Seq, Order: last}
	switch op.Kind {
	case wire.OpCancel:
	case wire.OpJoin:
		call.Consumer = st.table.addConsumer(s.ID, op.Name, string(op.Subject))
	case wire.OpLeave:
		st.table.removeConsumers(func(consumer wire.Consumer) bool { return consumer == wire.Consumer{ID: op.Consumer, Session: s.ID} })
	default:
		call.Request, call.Order = true, last+1
		st.await(s.ID, call, quiet, !quiet)
		out = Outcome{Session: s.ID, Sender: s.Name, Data: op.Data}
		if len(op.Subject) != 0 {
			out.Subject = st.Publish(call.Order, s.ID, s.Name, op.Subject, op.Data)
		}
	}
	s.Calls = append(s.Calls, call)
	if !call.Request || !st.expected || quiet {
		st.callers.ready(s.ID, call.Seq)
	}
	return out
}

// cancel releases the target of an OpCancel, whose own call so always has room. Whether the
// reply is made already differs from member to member, so the application is told regardless.
func (st *State) cancel(s *wire.Session, op *wire.Op) (c Cancellation) {
	if op.Kind != wire.OpCancel {
		return c
	}
	if i, ok := findCall(s, op.Target); ok && s.Calls[i].Request {
		c = Cancellation{s.ID, s.Calls[i].Order}
	}
	st.releaseCalls(s, []wire.Seq{op.Target})
	return c
}

// isNew reports whether an operation is a message that has not been delivered before.
func (st *State) isNew(op *wire.Op) bool {
	return op.Kind == wire.OpRequest || op.Kind == wire.OpOnce && !st.Claimed(op.Key)
}

// refuses reports whether a request fits a full queue, and so is not to be delivered.
//
// A client of the first release would take any answer for a confirmation. Its request is
// left undone, and the client sends it again until there is room.
func (st *State) refuses(s *wire.Session, op *wire.Op) bool {
	refusal := st.jobs.Admit(s.Name, op.Subject, op.Data)
	if refusal.Problem != 0 && op.Refusable {
		s.Done, s.ActiveAt, s.Calls = op.Seq, st.table.Now, append(s.Calls, wire.Call{Seq: op.Seq})
		st.builtins.Reject(builtin.CallID{Session: s.ID, Seq: op.Seq}, refusal.Append(nil))
	}
	return refusal.Problem != 0
}

// isRepeat reports whether an OpOnce has a key that is taken, and then gives it its call.
// One whose message differs from the first has no order number.
func (st *State) isRepeat(s *wire.Session, op *wire.Op, last wire.Order) bool {
	first, fresh := st.Claim(&wire.Once{Key: op.Key, Digest: op.Digest}, last)
	if fresh {
		return false
	}
	if first.Digest != op.Digest {
		first.Order = 0
	}
	s.Calls = append(s.Calls, wire.Call{Seq: op.Seq, Repeat: true, Order: first.Order})
	st.repeats = append(st.repeats, repeat{s.ID, op.Seq})
	st.reviewRepeats()
	return true
}

func (st *State) callBuiltin(s *wire.Session, op *wire.Op, last wire.Order) (out Outcome) {
	s.Calls = append(s.Calls, wire.Call{Seq: op.Seq, Order: last})
	id := builtin.CallID{Session: s.ID, Seq: op.Seq}
	m := st.builtins.Call(builtin.Call{ID: id, Kind: op.Kind, Sender: s.Name, Subject: op.Subject, Data: op.Data})
	if m == nil {
		return out
	}
	s.Calls[len(s.Calls)-1].Order = m.Order
	out = Outcome{Session: s.ID, Sender: s.Name, Data: m.Data}
	if m.Subject != "" {
		out.Subject = st.Publish(m.Order, s.ID, s.Name, []byte(m.Subject), m.Data)
	}
	return out
}
