package wire

import "github.com/urgc/urgc/internal/wire/codec"

// Blob says which of a transfer's two parts a frame is about.
type Blob uint64

// A joiner pulls the checkpoint, and then the application's snapshot.
const (
	BlobCheckpoint Blob = iota
	BlobSnapshot
)

// maxPiece bounds the piece size that a Pull can ask for.
const maxPiece = 9000

// Pull asks a donor for the pieces of a blob that start at Offset + i*Size.
type Pull struct {
	Attempt Attempt
	Blob    Blob
	Offset  uint64
	Size    int
	Mask    Mask
}

// Append encodes the frame.
func (m *Pull) Append(b []byte) []byte {
	b = codec.PutNumber(codec.PutNumber(append(b, byte(KindPull)), m.Attempt), m.Blob)
	return m.Mask.put(codec.PutNumber(codec.PutNumber(b, m.Offset), uint64(m.Size)))
}

// Decode reads the frame.
func (m *Pull) Decode(frame []byte) error {
	r := open(frame, KindPull)
	m.Attempt, m.Blob = Attempt(r.Number()), Blob(r.UpTo(uint64(BlobSnapshot)))
	m.Offset, m.Size = r.Number(), r.Count(maxPiece)
	m.Mask.read(&r)
	r.Require(m.Size != 0)
	return r.Err()
}

// PieceHeader is the most that a Piece frame adds to its bytes.
const PieceHeader = 37

// Piece answers a Pull.
type Piece struct {
	Attempt Attempt
	Blob    Blob
	// Snapshot tells apart two checkpoints made for one attempt, as a late
	// Learn can cause. A joiner must not mix them.
	Snapshot uint64 `json:"Donation"`
	Pending  bool   // the blob is still being made; there are no bytes
	Total    uint64 // the size of the blob
	Offset   uint64
	Bytes    []byte
}

// AppendHeader encodes all but the bytes, which follow it to the frame's end.
func (m *Piece) AppendHeader(b []byte) []byte {
	b = codec.PutFlags(codec.PutNumber(codec.PutNumber(append(b, byte(KindPiece)), m.Attempt), m.Blob), m.Pending)
	return codec.PutWord(codec.PutWord(codec.PutNumber(b, m.Total), m.Offset), m.Snapshot)
}

// Decode reads the frame. Bytes points into it.
func (m *Piece) Decode(frame []byte) error {
	r := open(frame, KindPiece)
	m.Attempt, m.Blob = Attempt(r.Number()), Blob(r.UpTo(uint64(BlobSnapshot)))
	r.Flags(&m.Pending)
	m.Total, m.Offset, m.Snapshot = r.Number(), r.Word(), r.Word()
	m.Bytes = r.Rest
	r.Require(m.Offset <= m.Total && m.Offset+uint64(len(m.Bytes)) <= m.Total)
	return r.Err()
}
