package calls

import (
	"github.com/urgc/urgc/internal/wire/codec"
	"github.com/urgc/urgc/object/internal/precede"
	"github.com/urgc/urgc/object/internal/store"
)

// magic starts every message. No text has this byte.
const magic = 0xfe

type kind uint8

const (
	kindHello    kind = iota + 1 // a member is ready, and hosts these objects
	kindMuster                   // stop waiting for members that have sent no hello
	kindRequest                  // a call
	kindResponse                 // what one leg came to
	kindWaits                    // who waits for whom at the sender
	kindAbort                    // end a transaction
	kindOutcome                  // the reply to a client
)

// ticket names a call that a member has made from outside any operation.
type ticket struct {
	origin Nonce
	seq    Serial
}

// part is what one operation adds to its transaction.
type part struct {
	object string
	path   path
	seq    uint64 // its place among the transaction's operations at that object
	saw    []path // the operations whose uncommitted writes it could read
	writes []store.Write
}

type message struct {
	kind kind
	era  Order
	// An early message has no say in what members agree on, however it travels.
	early bool
	// logged, which is not sent, says that it has come through the log all the same, within its era.
	logged bool
	// count and after are its place in significant precedence. Count 0 is none.
	count uint64
	after precede.Clock

	tx     Order  // 0 for a call from outside any operation, and for a direct response
	ticket ticket // then, whose it is. A hello has only the origin.
	path   path   // of a request's call, or of a response's operation
	undone []path

	call    Call
	heard   []Answer // makes a request the second round
	answer  Answer   // of a response; an abort has only the failure
	parts   []part
	edges   []edge
	schemas []Schema
}

func (m *message) encode() []byte {
	b := append(make([]byte, 0, 64+m.call.Size()+len(m.answer.Result)), magic, byte(m.kind))
	b = codec.PutNumber(codec.PutFlags(b, m.early, m.call.ToAll), m.era)
	b = putList(codec.PutNumber(b, m.count), m.after, func(b []byte, n *uint64) []byte { return codec.PutNumber(b, *n) })
	b = putPath(putTicket(codec.PutNumber(b, m.tx), m.ticket), &m.path)
	b = putList(b, m.undone, putPath)
	switch m.kind {
	case kindHello:
		b = putList(b, m.schemas, putSchema)
	case kindRequest:
		b = putList(putList(putInt(b, m.call.Need), m.call.Legs, putLeg), m.heard, putAnswer)
	case kindResponse, kindAbort:
		b = putList(putAnswer(b, &m.answer), m.parts, putPart)
	case kindWaits:
		b = putList(b, m.edges, putEdge)
	default:
	}
	return b
}

// decode returns a message that points into data.
func decode(data []byte) (*message, error) {
	m := &message{}
	return m, m.read(&codec.Reader{Rest: data})
}

// read overwrites m, and reuses the room of its legs.
func (m *message) read(r *codec.Reader) error {
	legs := m.call.Legs[:0]
	*m = message{kind: readKind(r)}
	r.Flags(&m.early, &m.call.ToAll)
	m.era, m.count = Order(r.Number()), r.Number()
	m.after = readList(r, 1+2*maxMembers, (*codec.Reader).Number)
	m.tx, m.ticket, m.path = Order(r.Number()), readTicket(r), readPath(r)
	m.undone = readList(r, maxMessage, readPath)
	switch m.kind {
	case kindHello:
		m.schemas = readList(r, MaxObjects, readSchema)
	case kindRequest:
		m.call.Need, m.call.Legs = r.Count(MaxLegs), appendList(legs, r, MaxLegs, readLeg)
		m.heard = readList(r, MaxLegs, readAnswer)
		r.Require(m.call.Need >= 1 && m.call.Need <= len(m.call.Legs) && m.call.Size() <= MaxValue)
		r.Require(m.tx == 0 && m.heard == nil || m.tx != 0 && len(m.path)%step == len(rootCall))
		for _, a := range m.heard {
			r.Require(a.Leg < len(m.call.Legs))
		}
	case kindResponse, kindAbort:
		m.answer, m.parts = readAnswer(r), readList(r, maxMessage, readPart)
		r.Require(m.kind == kindAbort && m.answer.Failure != nil || m.kind == kindResponse && m.path != "" && len(m.path)%step == 0)
	case kindWaits:
		m.edges = readList(r, maxEdges, readEdge)
	default:
		r.Require(m.kind == kindMuster)
	}
	return r.Err()
}

func readKind(r *codec.Reader) kind {
	head := r.Take(2)
	if r.Require(head != nil && head[0] == magic); r.Err() != nil {
		return 0
	}
	return kind(head[1])
}

// Encode returns the request that a client sends for a call.
func (c *Call) Encode() []byte { return (&message{kind: kindRequest, call: *c}).encode() }

func (o *Outcome) encode() []byte {
	size := 8
	for i := range o.Answers {
		size += 8 + len(o.Answers[i].Result)
	}
	b := putInt(putFailure(append(make([]byte, 0, size), magic, byte(kindOutcome)), o.Failure), len(o.Answers))
	for i := range o.Answers { // putList would move them to the heap
		b = putAnswer(b, &o.Answers[i])
	}
	return b
}

// DecodeOutcome reads the reply to a client's call with that many legs.
func DecodeOutcome(data []byte, legs int) (Outcome, error) {
	r := &codec.Reader{Rest: data}
	r.Require(readKind(r) == kindOutcome)
	o := Outcome{readFailure(r), readList(r, MaxLegs, readAnswer)}
	r.Require(len(o.Answers) == legs || o.Answers == nil && o.Failure != nil)
	return o, r.Err()
}
