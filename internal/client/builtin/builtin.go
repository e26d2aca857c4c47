// Package builtin lets small state machines stand on the log at every member. A
// client's call reaches its machine exactly once, and the machine answers then or
// later. Machines and answers depend on nothing but the log and travel in the
// checkpoint, so any member can give any answer.
package builtin

import (
	"cmp"
	"time"

	"github.com/urgc/urgc/internal/wire"
	"github.com/urgc/urgc/internal/wire/codec"
)

// TicksIn is the least number of ticks that surely last for a span.
func TicksIn(span, tick time.Duration) wire.Ticks { return wire.Ticks((span + tick - 1) / tick) }

// CallID names a numbered operation.
type CallID struct {
	Session wire.SessionID
	Seq     wire.Seq
}

// Compare orders calls by session, and then by number.
func (id CallID) Compare(other CallID) int {
	return cmp.Or(cmp.Compare(id.Session, other.Session), cmp.Compare(id.Seq, other.Seq))
}

// Append encodes the name.
func (id CallID) Append(b []byte) []byte {
	return codec.PutNumber(codec.PutNumber(b, id.Session), id.Seq)
}

// ReadCallID reads what CallID.Append wrote.
func ReadCallID(r *codec.Reader) CallID {
	return CallID{wire.SessionID(r.Number()), wire.Seq(r.Number())}
}

// Call is a client's operation. Subject and Data are only lent.
type Call struct {
	ID      CallID
	Kind    wire.OpKind
	Sender  string
	Subject []byte
	Data    []byte
}

// Message is one with a subject. Session is zero if a member sent it. Data is only lent.
type Message struct {
	Order   wire.Order
	Session wire.SessionID
	Sender  string
	Subject string
	Data    []byte
}

// Machine is a replicated state machine. It may answer waiting calls in any method
// but the last two.
type Machine interface {
	Call(c *Call)
	// Cancel says that the client has given up a call which had no answer.
	Cancel(id CallID)
	// End says that a session is over, and its calls with it.
	End(session wire.SessionID)
	// Tick says that Log.Now has gone up by one. Ticks come only while a session exists.
	Tick()
	Message(m *Message)

	// Append encodes the state, which may take no bytes. Read takes any other up,
	// in a new machine, and must copy what it keeps.
	Append(b []byte) []byte
	Read(r *codec.Reader)
}

// Base is embedded by a machine that has no use for some events.
type Base struct{}

// Cancel does nothing.
func (Base) Cancel(CallID) {}

// End does nothing.
func (Base) End(wire.SessionID) {}

// Tick does nothing.
func (Base) Tick() {}

// Message does nothing.
func (Base) Message(*Message) {}

// Spec gives a machine the operations from First to Last. First also names its
// state in the checkpoint.
type Spec struct {
	First, Last wire.OpKind
	New         func(*Log) Machine
}
