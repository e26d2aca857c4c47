package wire

import "github.com/urgc/urgc/internal/wire/codec"

// The operations that cancel, repeat and read. All need FeatureServices.
const (
	OpCancel OpKind = 11 // Session, Seq, Released, Target
	OpOnce   OpKind = 12 // as OpRequest, with Key and Digest
	OpReads  OpKind = 13 // begins a pipe for reads, which has no session
	OpRead   OpKind = 14 // Seq, Data; it stops at the member
)

// The answers to OpRead.
const (
	NoteRead    NoteKind = 7 // Seq, Order, Data, or Lost if the reply is too large
	NoteBusy    NoteKind = 8 // Seq; there is no room for it now
	NoteNoReads NoteKind = 9 // this member's application answers none
)

// MaxQuery bounds what a read asks, in bytes.
const MaxQuery = 64 << 10

// Gated reports whether operations of this kind need FeatureServices.
func (k OpKind) Gated() bool { return OpCancel <= k && k <= OpRead || k.Builtin() }

// putOwn adds the fields that only one kind has.
func (m *Op) putOwn(b []byte) []byte {
	switch m.Kind {
	case OpCancel:
		return codec.PutNumber(b, m.Target)
	case OpOnce:
		return codec.PutWord(codec.PutWord(codec.PutWord(b, m.Key[0]), m.Key[1]), m.Digest)
	default:
		return b
	}
}

func (m *Op) readOwn(r *reader) {
	switch m.Kind {
	case OpCancel:
		m.Target = Seq(r.Number())
	case OpOnce:
		m.Key, m.Digest = KeyHash{r.Word(), r.Word()}, r.Word()
	case OpRead:
		r.Require(len(r.Rest) <= MaxQuery)
	default:
	}
}
