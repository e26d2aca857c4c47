package wire

import "github.com/urgc/urgc/internal/wire/codec"

// Table is what the log says of clients. It is the same at every member, and
// travels in the checkpoint.
type Table struct {
	Now      Ticks
	Opened   SessionID  // the last one
	Joined   ConsumerID // the last one
	Replies  bool       // requests are answered by an application
	Sessions []*Session
	Queues   []*Queue
	Receipts []Receipt // the oldest first
}

// Session is one client's part of a Table.
type Session struct {
	ID       SessionID
	Nonce    Nonce
	Name     string
	Lifetime Ticks
	ActiveAt Ticks
	Done     Seq
	Calls    []Call // not released yet, by rising Seq
}

// Call is the outcome of a numbered operation.
type Call struct {
	Seq      Seq
	Request  bool
	Repeat   bool       `json:",omitzero"` // of a key; Order is then the first request's, or zero if that differs
	Order    Order      // a request's own; otherwise that of the last event before it
	Consumer ConsumerID `json:"Taker"` // of an OpJoin that found room
}

// Queue hands each message that fits its pattern to one of its consumers.
type Queue struct {
	Name, Pattern string
	Consumers     []Consumer `json:"Seats"` // whose turn it is comes first
}

// Consumer is one subscriber's place in a queue.
type Consumer struct {
	ID      ConsumerID `json:"Taker"`
	Session SessionID
}

// Append encodes the table.
func (m *Table) Append(b []byte) []byte {
	b = codec.PutNumber(codec.PutNumber(codec.PutNumber(codec.PutNumber(codec.PutFlags(b, m.Replies, len(m.Receipts) != 0), m.Now), m.Opened), m.Joined), uint64(len(m.Sessions)))
	for _, s := range m.Sessions {
		b = codec.PutNumber(codec.PutNumber(codec.PutBytes(codec.PutWord(codec.PutNumber(b, s.ID), s.Nonce), s.Name), s.Lifetime), s.ActiveAt)
		b = codec.PutNumber(codec.PutNumber(b, s.Done), uint64(len(s.Calls)))
		for _, c := range s.Calls {
			b = codec.PutNumber(codec.PutNumber(codec.PutFlags(codec.PutNumber(b, c.Seq), c.Request, c.Repeat), c.Order), c.Consumer)
		}
	}
	b = codec.PutNumber(b, uint64(len(m.Queues)))
	for _, q := range m.Queues {
		b = codec.PutNumber(codec.PutBytes(codec.PutBytes(b, q.Name), q.Pattern), uint64(len(q.Consumers)))
		for _, consumer := range q.Consumers {
			b = codec.PutNumber(codec.PutNumber(b, consumer.ID), consumer.Session)
		}
	}
	return putReceipts(b, m.Receipts)
}

func (m *Table) read(r *reader) {
	*m = Table{}
	var hasReceipts bool
	r.Flags(&m.Replies, &hasReceipts)
	m.Now, m.Opened, m.Joined = Ticks(r.Number()), SessionID(r.Number()), ConsumerID(r.Number())
	for i := range r.Count(MaxSessions) {
		s := &Session{ID: SessionID(r.Number()), Nonce: Nonce(r.Word()), Name: r.name()}
		s.Lifetime, s.ActiveAt, s.Done = Ticks(r.Number()), Ticks(r.Number()), Seq(r.Number())
		for range r.Count(MaxCalls) {
			c := Call{Seq: Seq(r.Number())}
			r.Flags(&c.Request, &c.Repeat)
			c.Order, c.Consumer = Order(r.Number()), ConsumerID(r.Number())
			s.Calls = append(s.Calls, c)
		}
		r.Require(i == 0 || m.Sessions[i-1].ID < s.ID)
		m.Sessions = append(m.Sessions, s)
	}
	for range r.Count(MaxQueues) {
		q := &Queue{Name: r.name(), Pattern: string(r.Bytes(MaxText))}
		for range r.Count(MaxConsumers) {
			q.Consumers = append(q.Consumers, Consumer{ConsumerID(r.Number()), SessionID(r.Number())})
		}
		r.Require(len(q.Consumers) != 0)
		m.Queues = append(m.Queues, q)
	}
	if hasReceipts {
		m.Receipts = r.receipts()
	}
}
