// Package locks is the built-in machine that keeps fair locks, and the encoding of
// the calls to it.
package locks

import (
	"github.com/urgc/urgc/internal/client/builtin"
	"github.com/urgc/urgc/internal/wire"
	"github.com/urgc/urgc/internal/wire/codec"
)

// MaxValue bounds what a holder tells observers.
const MaxValue = 1024

type (
	// Token rises with each grant. Zero stands for no holder.
	Token uint64
	// Ticket is a client's own number for one of its claims.
	Ticket uint64
)

// Verb says what an Op does, and so which of its fields count.
type Verb byte

// The verbs. All but the last two are answered with a Token, which is zero unless the
// claim holds the lock, or did until Release.
const (
	Acquire Verb = iota + 1 // Ticket, Embargo, Era, Value; it waits for its turn
	Try                     // likewise, but it does not wait
	Renew                   // Ticket
	Release                 // Ticket; it also withdraws a claim that waits
	Read                    // answered with the Holder
	Watch                   // Known; likewise, once the holder's token differs
)

// Op is the data of a wire.OpLock.
type Op struct {
	Verb    Verb
	Name    string
	Ticket  Ticket
	Embargo wire.Ticks // the longest that any holder counts on an answer
	Known   Token
	Value   string
	Era     Era
}

func (o *Op) claims() bool { return o.Verb == Acquire || o.Verb == Try }

// Append encodes the call.
func (o *Op) Append(b []byte) []byte {
	b = codec.PutNumber(codec.PutBytes(codec.PutNumber(b, uint64(o.Verb)), o.Name), o.Ticket)
	if b = codec.PutBytes(codec.PutNumber(codec.PutNumber(b, o.Embargo), o.Known), o.Value); o.claims() {
		b = o.Era.append(b)
	}
	return b
}

func (o *Op) decode(data []byte) error {
	r := codec.Reader{Rest: data}
	*o = Op{
		Verb(r.UpTo(uint64(Watch))), string(r.Bytes(builtin.MaxName)), Ticket(r.Number()),
		wire.Ticks(r.Number()), Token(r.Number()), string(r.Bytes(MaxValue)), Era{},
	}
	if o.claims() {
		o.Era = readEra(&r)
	}
	r.Require(o.Verb != 0 && o.Name != "")
	return r.Err()
}

// Holder is who has a lock. It is zero if nobody does.
type Holder struct {
	Token  Token
	Sender string
	Value  string
}

func (h *Holder) append(b []byte) []byte {
	return codec.PutBytes(codec.PutBytes(codec.PutNumber(b, h.Token), h.Sender), h.Value)
}

func readHolder(r *codec.Reader) Holder {
	return Holder{Token(r.Number()), string(r.Bytes(wire.MaxName)), string(r.Bytes(MaxValue))}
}

// ReadHolder decodes the answer to Read or Watch.
func ReadHolder(answer []byte) (Holder, error) {
	r := codec.Reader{Rest: answer}
	h := readHolder(&r)
	return h, r.Err()
}

// ReadToken decodes the answer to any other verb.
func ReadToken(answer []byte) (Token, error) {
	r := codec.Reader{Rest: answer}
	token := Token(r.Number())
	return token, r.Err()
}
