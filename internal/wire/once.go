package wire

import (
	"slices"

	"github.com/urgc/urgc/internal/wire/codec"
)

// RecordOnce is a member's message that is delivered only if its key is new.
const RecordOnce RecordKind = 3

// MaxReceipts bounds the idempotency keys that a group remembers.
const MaxReceipts = 100_000

// KeyHash stands for an idempotency key.
type KeyHash [2]uint64

// Receipt says where the message with a key was delivered.
type Receipt struct {
	Key    KeyHash
	Digest uint64 // of the subject and the payload
	Order  Order
}

// Once is the body of a RecordOnce.
type Once struct {
	Key    KeyHash
	Digest uint64
	// Caller names the sending process, which must not take a record from before
	// its restart for one that it is waiting on.
	Caller  Nonce
	Subject []byte
	Data    []byte
}

// Append adds the whole record to a stream.
func (m *Once) Append(b []byte) []byte {
	head := codec.PutBytes(codec.PutWord(codec.PutWord(codec.PutWord(codec.PutWord(nil, m.Key[0]), m.Key[1]), m.Digest), m.Caller), m.Subject)
	return append(append(AppendRecordHeader(b, RecordOnce, len(head)+len(m.Data)), head...), m.Data...)
}

// Decode reads a record's body, into which the subject and the data then point.
func (m *Once) Decode(body []byte) error {
	r := read(body)
	*m = Once{Key: KeyHash{r.Word(), r.Word()}, Digest: r.Word(), Caller: Nonce(r.Word()), Subject: r.Bytes(MaxText)}
	m.Data = slices.Clip(r.Rest)
	return r.Err()
}

func putReceipts(b []byte, receipts []Receipt) []byte {
	if len(receipts) != 0 {
		b = codec.PutNumber(b, uint64(len(receipts)))
	}
	for _, c := range receipts {
		b = codec.PutNumber(codec.PutWord(codec.PutWord(codec.PutWord(b, c.Key[0]), c.Key[1]), c.Digest), c.Order)
	}
	return b
}

func (r *reader) receipts() (list []Receipt) {
	for range r.Count(MaxReceipts) {
		c := Receipt{KeyHash{r.Word(), r.Word()}, r.Word(), Order(r.Number())}
		if r.Err() != nil {
			break
		}
		list = append(list, c)
	}
	return list
}
