package sessions

import (
	"cmp"
	"slices"

	"github.com/urgc/urgc/internal/client/builtin"
	"github.com/urgc/urgc/internal/client/subject"
	"github.com/urgc/urgc/internal/wire"
)

// table is the replicated state. Only Apply, Claim and Publish change it, and what they
// do to it depends on nothing but the log.
type table struct {
	wire.Table
	byNonce   map[wire.Nonce]*wire.Session
	byKey     map[wire.KeyHash]wire.Receipt // made when it is first needed
	consumers int
}

func (t *table) restore(from *wire.Table) {
	*t = table{Table: *from, byNonce: map[wire.Nonce]*wire.Session{}}
	for _, s := range t.Sessions {
		t.byNonce[s.Nonce] = s
	}
	for _, q := range t.Queues {
		t.consumers += len(q.Consumers)
	}
}

func (t *table) find(id wire.SessionID) *wire.Session {
	// A search misses the cache at every step, and sessions that began together mostly end together.
	if i := len(t.Sessions) - 1 - int(t.Opened-id); 0 <= i && i < len(t.Sessions) && t.Sessions[i].ID == id {
		return t.Sessions[i]
	}
	i, ok := slices.BinarySearchFunc(t.Sessions, id, func(s *wire.Session, id wire.SessionID) int { return cmp.Compare(s.ID, id) })
	if !ok {
		return nil
	}
	return t.Sessions[i]
}

// ended tells a session that is over from one that this member has yet to reach.
// Numbers are never used again, so nothing can revive it.
func (t *table) ended(id wire.SessionID) bool { return id <= t.Opened && t.find(id) == nil }

func findCall(s *wire.Session, seq wire.Seq) (int, bool) {
	return slices.BinarySearchFunc(s.Calls, seq, func(c wire.Call, seq wire.Seq) int { return cmp.Compare(c.Seq, seq) })
}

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

// Apply runs the body of a RecordSession that follows the event last. If quiet is
// set, the application will not be shown a request.
func (a *Agent) Apply(body []byte, last wire.Order, quiet bool) (Outcome, error) {
	op, t := &a.op, &a.table
	if err := op.Decode(body); err != nil {
		return Outcome{}, err
	}
	s := t.find(op.Session)
	a.builtins.Advance(t.Now, last)
	switch {
	case op.Kind == wire.OpOpen:
		a.open(op)
	case op.Kind == wire.OpTick:
		return Outcome{Ended: a.advance(op, last)}, nil
	case op.Kind > wire.OpTick && !op.Kind.Numbered():
		return Outcome{}, wire.ErrMalformed
	case s == nil:
	case op.Kind == wire.OpClose:
		return Outcome{Ended: a.end(func(other *wire.Session) bool { return other == s })}, nil
	case op.Kind == wire.OpRelease:
		a.release(s, op.Released)
	case op.Seq == s.Done+1:
		// Anything else was relayed twice, or ran ahead of a relay that was lost
		// with its member. The client sends both again.
		return a.execute(s, op, last, quiet), nil
	}
	return Outcome{}, nil
}

func (a *Agent) open(op *wire.Op) {
	t := &a.table
	s := t.byNonce[op.Nonce]
	if s == nil && len(t.Sessions) < wire.MaxSessions {
		t.Opened++
		s = &wire.Session{ID: t.Opened, Nonce: op.Nonce, Name: op.Name, Lifetime: op.Ticks, ActiveAt: t.Now}
		t.Sessions, t.byNonce[s.Nonce] = append(t.Sessions, s), s
	}
	a.opened(op.Nonce, s)
}

func (a *Agent) advance(op *wire.Op, last wire.Order) []wire.SessionID {
	t := &a.table
	for _, id := range op.Alive {
		if s := t.find(id); s != nil {
			s.ActiveAt = t.Now
		}
	}
	if op.Ticks != t.Now+1 {
		return nil
	}
	t.Now++
	a.builtins.Advance(t.Now, last)
	ended := a.end(func(s *wire.Session) bool { return t.Now-s.ActiveAt > s.Lifetime })
	a.builtins.Tick()
	return ended
}

func (a *Agent) end(which func(*wire.Session) bool) (ended []wire.SessionID) {
	t := &a.table
	t.Sessions = slices.DeleteFunc(t.Sessions, func(s *wire.Session) bool {
		if !which(s) {
			return false
		}
		for _, c := range s.Calls {
			a.dropReply(c)
			a.builtins.Drop(builtin.CallID{Session: s.ID, Seq: c.Seq})
		}
		delete(t.byNonce, s.Nonce)
		a.touch(a.attached[s.ID])
		ended = append(ended, s.ID)
		return true
	})
	if len(ended) != 0 {
		a.reviewRepeats()
		t.removeConsumers(func(consumer wire.Consumer) bool { return t.find(consumer.Session) == nil })
	}
	for _, id := range ended {
		a.builtins.End(id)
	}
	return ended
}

func (a *Agent) release(s *wire.Session, released []wire.Seq) {
	for _, seq := range released {
		if i, ok := findCall(s, seq); ok {
			a.dropReply(s.Calls[i])
			s.Calls = slices.Delete(s.Calls, i, i+1)
			a.builtins.Release(builtin.CallID{Session: s.ID, Seq: seq})
			if g := a.attached[s.ID]; g != nil {
				delete(g.caller.wanted, seq)
			}
		}
	}
}

func (a *Agent) execute(s *wire.Session, op *wire.Op, last wire.Order, quiet bool) (out Outcome) {
	out.Cancelled = a.cancel(s, op)
	if a.release(s, op.Released); len(s.Calls) == wire.MaxCalls || a.isNew(op) && a.refuses(s, op) {
		return out
	}
	s.Done, s.ActiveAt = op.Seq, a.table.Now
	if op.Kind.Builtin() {
		return a.callBuiltin(s, op, last)
	}
	if op.Kind == wire.OpOnce && a.repeats(s, op, last) {
		return out
	}
	call := wire.Call{Seq: op.Seq, Order: last}
	switch op.Kind {
	case wire.OpCancel:
	case wire.OpJoin:
		call.Consumer = a.table.addConsumer(s.ID, op.Name, string(op.Subject))
	case wire.OpLeave:
		a.table.removeConsumers(func(consumer wire.Consumer) bool { return consumer == wire.Consumer{ID: op.Consumer, Session: s.ID} })
	default:
		call.Request, call.Order = true, last+1
		a.await(s.ID, call, quiet, !quiet)
		out = Outcome{Session: s.ID, Sender: s.Name, Data: op.Data}
		if len(op.Subject) != 0 {
			out.Subject = a.Publish(call.Order, s.ID, s.Name, op.Subject, op.Data)
		}
	}
	s.Calls = append(s.Calls, call)
	if !call.Request || !a.cfg.Replies || quiet {
		a.ready(s.ID, call.Seq)
	}
	return out
}

// addConsumer adds a subscriber at the end of a queue's rotation, or gives zero.
func (t *table) addConsumer(session wire.SessionID, name, pattern string) wire.ConsumerID {
	i := slices.IndexFunc(t.Queues, func(q *wire.Queue) bool { return q.Name == name && q.Pattern == pattern })
	if t.consumers == wire.MaxConsumers || i < 0 && len(t.Queues) == wire.MaxQueues {
		return 0
	}
	if i < 0 {
		i, t.Queues = len(t.Queues), append(t.Queues, &wire.Queue{Name: name, Pattern: pattern})
	}
	t.Joined++
	t.consumers++
	t.Queues[i].Consumers = append(t.Queues[i].Consumers, wire.Consumer{ID: t.Joined, Session: session})
	return t.Joined
}

func (t *table) removeConsumers(which func(wire.Consumer) bool) {
	t.consumers = 0
	t.Queues = slices.DeleteFunc(t.Queues, func(q *wire.Queue) bool {
		q.Consumers = slices.DeleteFunc(q.Consumers, which)
		t.consumers += len(q.Consumers)
		return len(q.Consumers) == 0
	})
}

// deal turns every queue that a subject fits, and returns whose turn it was.
func (t *table) deal(name string) (consumers []wire.ConsumerID) {
	for _, q := range t.Queues {
		if subject.Match(q.Pattern, name) {
			consumers = append(consumers, q.Consumers[0].ID)
			q.Consumers = append(q.Consumers[1:], q.Consumers[0])
		}
	}
	return consumers
}
