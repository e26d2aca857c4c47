package wire

import "github.com/urgc/urgc/internal/wire/codec"

const (
	// RecordSubject is a member's message with a subject: one byte of length, the
	// subject, and the payload.
	RecordSubject RecordKind = 1
	// RecordSession is an Op in a member's stream or going up a pipe, and a Note
	// coming down one.
	RecordSession RecordKind = 2
)

const (
	// MaxSessions bounds the sessions of a group.
	MaxSessions = 4096
	// MaxCalls bounds the operations of one session whose outcome is kept.
	MaxCalls = 256
	// MaxQueues and MaxConsumers bound a group's queues, and their subscribers together.
	MaxQueues    = 256
	MaxConsumers = 4096
	// MaxTable bounds an encoded Table.
	MaxTable = MaxSessions*(MaxCalls*32+128) + MaxQueues*512 + MaxConsumers*32 + MaxReceipts*36
	// MaxOrder bounds an order number.
	MaxOrder = codec.MaxNumber
	// MaxText bounds a subject or a pattern.
	MaxText = 255
)

type (
	// Ticks measure time in the log.
	Ticks uint64
	// ConsumerID counts the subscriptions to queues, from 1.
	ConsumerID uint64
)

// AppendSubjectMessage adds a whole message record with a subject to a stream.
func AppendSubjectMessage(b []byte, subject string, payload []byte) []byte {
	b = append(AppendRecordHeader(b, RecordSubject, 1+len(subject)+len(payload)), byte(len(subject)))
	return append(append(b, subject...), payload...)
}

// SplitSubject reads the body of a RecordSubject.
func SplitSubject(body []byte) (subject, payload []byte, err error) {
	if len(body) == 0 || int(body[0]) >= len(body) || body[0] == 0 || body[1] != '/' {
		return nil, nil, ErrMalformed
	}
	return body[1 : 1+int(body[0])], body[1+int(body[0]):], nil
}

// OpKind says what an Op does, and so which of its fields count.
type OpKind byte

// The operations. Those up to OpTick are ordered; the rest stop at the member.
const (
	OpOpen    OpKind = iota + 1 // Nonce, Name, Ticks
	OpRequest                   // Session, Seq, Released, Subject, Data
	OpJoin                      // Session, Seq, Released, Subject as a pattern, Name of the queue
	OpLeave                     // Session, Seq, Released, Consumer
	OpRelease                   // Session, Released
	OpClose                     // Session
	OpTick                      // Ticks, Alive; made by members only
	OpAttach                    // Session
	OpAsk                       // Seq
	OpFollow                    // Subject as a pattern or none for every message, From, Consumer
)

// Numbered reports whether operations of this kind run once each, in the order
// of their Seq.
func (k OpKind) Numbered() bool {
	return OpRequest <= k && k <= OpLeave || k == OpCancel || k == OpOnce || k.Builtin()
}

// RefusableBit carries Op.Refusable in the byte of the kind.
const RefusableBit = 1 << 7

// Op is what a client says.
type Op struct {
	Kind OpKind
	// Refusable is set by the member that relays the operation, with FeatureServices.
	// It says that the client understands an answer which refuses a request.
	Refusable bool `json:",omitzero"`
	Session   SessionID
	Seq       Seq
	Released  []Seq // the client needs their outcomes no more
	Alive     []SessionID
	Nonce     Nonce
	Ticks     Ticks
	Consumer  ConsumerID `json:"Taker"`
	From      Order
	Name      string
	Subject   []byte
	Data      []byte

	Target Seq     `json:",omitzero"`
	Key    KeyHash `json:",omitzero"`
	Digest uint64  `json:",omitzero"`
}

// AppendHead encodes a record up to Data, which follows it to the record's end.
func (m *Op) AppendHead(b []byte) []byte {
	var room [64]byte
	h := putNumbers(codec.PutNumber(codec.PutNumber(append(room[:0], byte(m.Kind)), m.Session), m.Seq), m.Released)
	if m.Refusable {
		h[0] |= RefusableBit
	}
	h = codec.PutBytes(h, m.Subject)
	if m.Kind != OpRequest {
		h = codec.PutNumber(codec.PutNumber(codec.PutNumber(codec.PutWord(putNumbers(h, m.Alive), m.Nonce), m.Ticks), m.Consumer), m.From)
		h = m.putOwn(codec.PutBytes(h, m.Name))
	}
	return append(AppendRecordHeader(b, RecordSession, len(h)+len(m.Data)), h...)
}

// Decode reads a record's body, reusing m's storage. Subject and Data point into it.
func (m *Op) Decode(body []byte) error {
	r := openAny(body)
	*m = Op{Kind: OpKind(KindOf(body) &^ RefusableBit), Refusable: KindOf(body)&RefusableBit != 0, Released: m.Released[:0], Alive: m.Alive[:0]}
	m.Session, m.Seq = SessionID(r.Number()), Seq(r.Number())
	m.Released, m.Subject = readNumbers(&r, m.Released, MaxCalls), r.Bytes(MaxText)
	if m.Kind != OpRequest {
		m.Alive, m.Nonce = readNumbers(&r, m.Alive, MaxSessions), Nonce(r.Word())
		m.Ticks, m.Consumer, m.From = Ticks(r.Number()), ConsumerID(r.Number()), Order(r.Number())
		m.Name = string(r.Bytes(MaxName))
		m.readOwn(&r)
	}
	if m.Kind > OpFollow && !m.Kind.Gated() {
		return ErrUnknown
	}
	r.Require(OpOpen <= m.Kind && len(r.Rest) <= MaxMessage)
	r.Require(m.Kind != OpOpen && m.Kind != OpJoin || ValidName(m.Name))
	r.Require(len(m.Subject) == 0 || m.Subject[0] == '/')
	m.Data = r.Rest
	return r.Err()
}

// Greets reports whether operations of this kind begin a pipe. Their Data is the
// client's features.
func (k OpKind) Greets() bool { return k == OpOpen || k == OpAttach || k == OpFollow || k == OpReads }

// SetFeatures fills in the Data of an operation that greets.
func (m *Op) SetFeatures(has Features) { m.Data = putFeatures(nil, has) }

// Features reads what SetFeatures wrote.
func (m *Op) Features() Features {
	r := read(m.Data)
	return r.features()
}

// openAny passes over the first byte, whatever kind it is.
func openAny(body []byte) reader {
	r := read(body)
	r.Take(1)
	return r
}

func putNumbers[T ~uint64](b []byte, list []T) []byte {
	b = codec.PutNumber(b, uint64(len(list)))
	for _, v := range list {
		b = codec.PutNumber(b, v)
	}
	return b
}

func readNumbers[T ~uint64](r *reader, list []T, limit int) []T {
	for range r.Count(limit) {
		list = append(list, T(r.Number()))
	}
	return list
}

// NoteKind says what a Note tells, and so which of its fields count.
type NoteKind byte

// The notes.
const (
	NoteOpened  NoteKind = iota + 1 // Session, which is zero if there was no room
	NoteEnded                       // the session is over, at or before Order
	NoteAnswer                      // Seq, Order, Consumer, Inherited, Lost, Data
	NoteMessage                     // Order, Session, Sender, Subject, Data
	NoteMark                        // every match up to Order has been sent
	NoteGap                         // what was due up to Order is gone
)

// Note is what a member tells a client.
type Note struct {
	Kind      NoteKind
	Inherited bool // the member joined after the request was delivered
	Lost      bool // it does not have the reply
	Session   SessionID
	Seq       Seq
	Order     Order
	Consumer  ConsumerID `json:"Taker"`
	Sender    string
	Subject   string
	Data      []byte
}

// AppendHead encodes a record up to Data, which follows it to the record's end.
func (m *Note) AppendHead(b []byte) []byte {
	var room [128]byte
	h := codec.PutNumber(codec.PutNumber(codec.PutFlags(append(room[:0], byte(m.Kind)), m.Inherited, m.Lost), m.Session), m.Seq)
	h = codec.PutBytes(codec.PutBytes(codec.PutNumber(codec.PutNumber(h, m.Order), m.Consumer), m.Sender), m.Subject)
	return append(AppendRecordHeader(b, RecordSession, len(h)+len(m.Data)), h...)
}

// Decode reads a record's body. Data points into it.
func (m *Note) Decode(body []byte) error {
	r := openAny(body)
	m.Kind = NoteKind(KindOf(body))
	r.Flags(&m.Inherited, &m.Lost)
	m.Session, m.Seq, m.Order, m.Consumer = SessionID(r.Number()), Seq(r.Number()), Order(r.Number()), ConsumerID(r.Number())
	// Notes come in rows with the same texts, which then need no new strings.
	for _, text := range [...]*string{&m.Sender, &m.Subject} {
		if b := r.Bytes(MaxText); string(b) != *text {
			*text = string(b)
		}
	}
	m.Data = r.Rest
	return r.Err()
}
