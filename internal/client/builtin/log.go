package builtin

import (
	"bytes"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/urgc/urgc/internal/wire"
	"github.com/urgc/urgc/internal/wire/codec"
)

const (
	// SmallAnswer is the size up to which an answer always fits.
	SmallAnswer = 32
	// MaxAnswerBytes bounds the larger answers that clients have not released.
	MaxAnswerBytes = 64 << 20
)

// Refusal says why a call had no effect.
type Refusal byte

// The refusals.
const (
	Full    Refusal = iota + 1 // a table is at its bound
	Invalid                    // the call is malformed, or makes no sense now
)

// What a client makes of them.
var (
	ErrFull    = errors.New("no room")
	ErrInvalid = errors.New("the group refused the call")
)

// ReadAnswer takes apart the reply to a call.
func ReadAnswer(reply []byte) ([]byte, error) {
	switch {
	case len(reply) == 0:
		return nil, wire.ErrMalformed
	case reply[0] == 0:
		return reply[1:], nil
	case Refusal(reply[0]) == Full:
		return nil, fmt.Errorf("%w: %s", ErrFull, reply[1:])
	default:
		return nil, fmt.Errorf("%w: %s", ErrInvalid, reply[1:])
	}
}

// Log is what a machine knows of the log, and how it answers.
type Log struct {
	now   wire.Ticks
	order wire.Order
	ready func(CallID)

	// replies has an item for each call that is not released. It is empty while the
	// call waits, and otherwise a Refusal or zero, and then the answer.
	replies map[CallID]reply
	large   int // bytes

	calling   bool
	delivered *Message
}

type reply struct {
	kind  wire.OpKind
	bytes []byte
}

func (r reply) large() int {
	if size := len(r.bytes) - 1; size > SmallAnswer {
		return size
	}
	return 0
}

// Now is the log's clock.
func (l *Log) Now() wire.Ticks { return l.now }

// Order is that of the last event.
func (l *Log) Order() wire.Order { return l.order }

// Waiting reports whether a call is still to be answered.
func (l *Log) Waiting(id CallID) bool {
	r, ok := l.replies[id]
	return ok && len(r.bytes) == 0
}

// Fits reports whether there is room for an answer of this size.
func (l *Log) Fits(size int) bool {
	return size <= SmallAnswer || l.large+size <= MaxAnswerBytes && size < wire.MaxRecord-1024
}

// Answer joins copies of the parts into the answer to a call, if that still waits.
// One that does not fit becomes a refusal.
func (l *Log) Answer(id CallID, parts ...[]byte) {
	size := 0
	for _, part := range parts {
		size += len(part)
	}
	if !l.Fits(size) {
		l.Refuse(id, Full, "too many answers are unread")
		return
	}
	b := make([]byte, 1, 1+size)
	for _, part := range parts {
		b = append(b, part...)
	}
	l.settle(id, b)
}

// Refuse tells a call's client that it had no effect. The text names the cause and the cure.
func (l *Log) Refuse(id CallID, why Refusal, text string) {
	if !l.Fits(len(text)) {
		text = text[:SmallAnswer]
	}
	l.settle(id, append([]byte{byte(why)}, text...))
}

func (l *Log) settle(id CallID, b []byte) {
	if r, ok := l.replies[id]; ok && len(r.bytes) == 0 {
		r.bytes = b
		l.replies[id], l.large = r, l.large+r.large()
		l.ready(id)
	}
}

// Deliver makes the current call a message of its client too, and returns its order
// number. The subject may be empty. Data must stay as it is until Call returns.
func (l *Log) Deliver(subject string, data []byte) wire.Order {
	if !l.calling || l.delivered != nil {
		panic("builtin: only a call can deliver a message, and only one")
	}
	l.delivered = &Message{Order: l.order + 1, Subject: subject, Data: data}
	return l.order + 1
}

func (l *Log) drop(id CallID) (r reply, ok bool) {
	if r, ok = l.replies[id]; ok {
		l.large -= r.large()
		delete(l.replies, id)
	}
	return r, ok
}

func (l *Log) append(b []byte) []byte {
	b = codec.PutNumber(b, uint64(len(l.replies)))
	for _, id := range slices.SortedFunc(maps.Keys(l.replies), CallID.Compare) {
		b = codec.PutBytes(codec.PutNumber(id.Append(b), uint64(l.replies[id].kind)), l.replies[id].bytes)
	}
	return b
}

func (l *Log) read(r *codec.Reader) {
	for n := r.Count(wire.MaxSessions * wire.MaxCalls); n > 0 && r.Err() == nil; n-- {
		id := ReadCallID(r)
		item := reply{wire.OpKind(r.UpTo(255)), bytes.Clone(r.Bytes(wire.MaxRecord))}
		l.replies[id], l.large = item, l.large+item.large()
	}
}
