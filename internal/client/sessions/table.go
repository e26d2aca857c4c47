package sessions

import (
	"cmp"
	"slices"

	"github.com/urgc/urgc/internal/client/subject"
	"github.com/urgc/urgc/internal/wire"
)

// table holds the sessions, the keys and the queues. Only State changes it, and what that
// does to it depends on nothing but the log.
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

// silent reports whether a session has gone unheard for half of its lifetime.
func (t *table) silent(id wire.SessionID) bool {
	s := t.find(id)
	return s == nil || 2*(t.Now-s.ActiveAt) > s.Lifetime
}

func findCall(s *wire.Session, seq wire.Seq) (int, bool) {
	// The latest calls mostly have no holes between them.
	if i := len(s.Calls) - 1 - int(s.Done-seq); 0 <= i && i < len(s.Calls) && s.Calls[i].Seq == seq {
		return i, true
	}
	return slices.BinarySearchFunc(s.Calls, seq, func(c wire.Call, seq wire.Seq) int { return cmp.Compare(c.Seq, seq) })
}

// open gives the session with the nonce of an OpOpen, or nil if there is no room for it.
func (t *table) open(op *wire.Op) *wire.Session {
	s := t.byNonce[op.Nonce]
	if s == nil && len(t.Sessions) < wire.MaxSessions {
		t.Opened++
		s = &wire.Session{ID: t.Opened, Nonce: op.Nonce, Name: op.Name, Lifetime: op.Ticks, ActiveAt: t.Now}
		t.Sessions, t.byNonce[s.Nonce] = append(t.Sessions, s), s
	}
	return s
}

func (t *table) receipt(key wire.KeyHash) (wire.Receipt, bool) {
	if t.byKey == nil {
		t.byKey = make(map[wire.KeyHash]wire.Receipt, len(t.Receipts))
		for _, c := range t.Receipts {
			t.byKey[c.Key] = c
		}
	}
	first, taken := t.byKey[key]
	return first, taken
}

// keyed reports whether the table has a receipt for the message with an order number.
func (t *table) keyed(order wire.Order) bool {
	_, ok := slices.BinarySearchFunc(t.Receipts, order, func(r wire.Receipt, order wire.Order) int { return cmp.Compare(r.Order, order) })
	return ok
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
