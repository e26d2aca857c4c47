package wire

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
	b = putNumber(putNumber(putNumber(putNumber(putFlags(b, m.Replies, len(m.Receipts) != 0), m.Now), m.Opened), m.Joined), uint64(len(m.Sessions)))
	for _, s := range m.Sessions {
		b = putNumber(putNumber(putBytes(putWord(putNumber(b, s.ID), s.Nonce), s.Name), s.Lifetime), s.ActiveAt)
		b = putNumber(putNumber(b, s.Done), uint64(len(s.Calls)))
		for _, c := range s.Calls {
			b = putNumber(putNumber(putFlags(putNumber(b, c.Seq), c.Request), c.Order), c.Consumer)
		}
	}
	b = putNumber(b, uint64(len(m.Queues)))
	for _, q := range m.Queues {
		b = putNumber(putBytes(putBytes(b, q.Name), q.Pattern), uint64(len(q.Consumers)))
		for _, consumer := range q.Consumers {
			b = putNumber(putNumber(b, consumer.ID), consumer.Session)
		}
	}
	return putReceipts(b, m.Receipts)
}

func (m *Table) read(r *reader) {
	*m = Table{}
	var hasReceipts bool
	r.flags(&m.Replies, &hasReceipts)
	m.Now, m.Opened, m.Joined = Ticks(r.number()), SessionID(r.number()), ConsumerID(r.number())
	for i := range r.count(MaxSessions) {
		s := &Session{ID: SessionID(r.number()), Nonce: Nonce(r.word()), Name: r.name()}
		s.Lifetime, s.ActiveAt, s.Done = Ticks(r.number()), Ticks(r.number()), Seq(r.number())
		for range r.count(MaxCalls) {
			c := Call{Seq: Seq(r.number())}
			r.flags(&c.Request)
			c.Order, c.Consumer = Order(r.number()), ConsumerID(r.number())
			s.Calls = append(s.Calls, c)
		}
		r.require(i == 0 || m.Sessions[i-1].ID < s.ID)
		m.Sessions = append(m.Sessions, s)
	}
	for range r.count(MaxQueues) {
		q := &Queue{Name: r.name(), Pattern: string(r.bytes(MaxText))}
		for range r.count(MaxConsumers) {
			q.Consumers = append(q.Consumers, Consumer{ConsumerID(r.number()), SessionID(r.number())})
		}
		r.require(len(q.Consumers) != 0)
		m.Queues = append(m.Queues, q)
	}
	if hasReceipts {
		m.Receipts = r.receipts()
	}
}
