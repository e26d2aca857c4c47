package core

import (
	"errors"

	"github.com/urgc/urgc/internal/wire"
	"github.com/urgc/urgc/internal/wire/codec"
)

// Subject marks a member's message as a Record. Every other message is a request.
const Subject = "/urgc/primary"

// MaxResult bounds the bytes of one Result together, so that its record is one message.
const MaxResult = wire.MaxMessage - 1024

// ErrUnknown is a record or a snapshot from a later release.
var ErrUnknown = errors.New("another replica runs a later release of package primary: upgrade this one")

type (
	// Epoch counts the changes of primary.
	Epoch uint64
	// ID is drawn at random for each working copy, so it stands for one line of updates.
	ID uint64
)

// Kind says what a Record does.
type Kind uint64

// The kinds of record.
const (
	// KindEnlist puts its author at the end of the line for being primary.
	KindEnlist Kind = iota + 1
	// KindUpdate is the Result of the request Order.
	KindUpdate
	// KindProbe asks the primary for a sign of life after the one at Order.
	KindProbe
	// KindAlive is such a sign.
	KindAlive
	// KindDepose makes its author the primary, if the last sign is still that at Order.
	KindDepose
)

// Record is what replicas say to one another through the log.
type Record struct {
	Kind   Kind
	Author ID
	Epoch  Epoch
	Order  wire.Order
	// Pass makes the next in line the primary after this update.
	Pass bool
	Result
}

// Result is what one execution of a request gave.
type Result struct {
	Update, Reply []byte
	// Call, if set, leaves the request open until it is executed with the answer.
	Call *Call
}

// Call is a request to another group.
type Call struct {
	Group, Subject string
	Data, Memo     []byte
	Timeout        wire.Micros
}

// Size counts the bytes that MaxResult bounds.
func (r *Result) Size() int {
	size := len(r.Update) + len(r.Reply)
	if c := r.Call; c != nil {
		size += len(c.Group) + len(c.Subject) + len(c.Data) + len(c.Memo)
	}
	return size
}

// Encode gives the data of the record's message.
func (m *Record) Encode() []byte {
	b := codec.PutNumber(make([]byte, 0, m.Size()+48), m.Kind)
	b = codec.PutNumber(codec.PutNumber(codec.PutWord(b, m.Author), m.Epoch), m.Order)
	b = codec.PutBytes(codec.PutBytes(codec.PutFlags(b, m.Pass, m.Call != nil), m.Update), m.Reply)
	if m.Call != nil {
		b = m.Call.put(b)
	}
	return b
}

// Decode reads what Encode wrote, into which the record then points.
func (m *Record) Decode(data []byte) error {
	r := codec.Reader{Rest: data}
	*m = Record{Kind: Kind(r.Number()), Author: ID(r.Word()), Epoch: Epoch(r.Number()), Order: wire.Order(r.Number())}
	var calls bool
	r.Flags(&m.Pass, &calls)
	if m.Update, m.Reply = r.Bytes(MaxResult), r.Bytes(MaxResult); calls {
		m.Call = readCall(&r)
	}
	if r.Require(m.Kind != 0 && m.Author != 0); r.Err() == nil && m.Kind > KindDepose {
		return ErrUnknown
	}
	return r.Err()
}

func (c *Call) put(b []byte) []byte {
	b = codec.PutBytes(codec.PutBytes(b, c.Group), c.Subject)
	return codec.PutNumber(codec.PutBytes(codec.PutBytes(b, c.Data), c.Memo), c.Timeout)
}

func readCall(r *codec.Reader) *Call {
	return &Call{
		Group: string(r.Bytes(MaxResult)), Subject: string(r.Bytes(MaxResult)),
		Data: r.Bytes(MaxResult), Memo: r.Bytes(MaxResult), Timeout: wire.Micros(r.Number()),
	}
}
