package wire

import "github.com/urgc/urgc/internal/wire/codec"

// KindCopy carries stretches of the log between members' disks.
const KindCopy Kind = 15

// CopyHeader is what a Copy frame adds to the Piece in it.
const CopyHeader = 2

// CopyStep says what a Copy frame is.
type CopyStep uint64

const (
	// CopyAsk has a Stretch and a Pull.
	CopyAsk CopyStep = iota
	// CopyPiece has a Piece.
	CopyPiece
	// CopyAbsent has the Attempt of a Pull whose stretch the sender cannot give.
	CopyAbsent
)

// Stretch names final entries of one view, with the checkpoint before them. Members
// cut their segments at different places, so it names no file.
type Stretch struct {
	// The entries are those after Floor, up to To.
	Floor, To Index
	// Size, unless it is zero, lets them begin later than Floor: where the view or the
	// donor's log does, or at the first of its segments that makes them this many bytes.
	Size uint64
	// Founding asks for the checkpoint from before the first view, if they begin there.
	Founding bool
}

// Copy is one frame of the transfer of a stretch.
type Copy struct {
	Step    CopyStep
	Stretch Stretch
	Pull    Pull
	Piece   Piece
}

// AppendHeader encodes all but the bytes of a piece, which follow it to the frame's end.
func (m *Copy) AppendHeader(b []byte) []byte {
	switch b = codec.PutNumber(append(b, byte(KindCopy)), m.Step); m.Step {
	case CopyAsk:
		s := &m.Stretch
		return m.Pull.Append(codec.PutFlags(codec.PutNumber(codec.PutNumber(codec.PutNumber(b, s.Floor), s.To), s.Size), s.Founding))
	case CopyPiece:
		return m.Piece.AppendHeader(b)
	default:
		return codec.PutNumber(b, m.Pull.Attempt)
	}
}

// Decode reads the frame. The bytes of a piece point into it.
func (m *Copy) Decode(frame []byte) error {
	r := open(frame, KindCopy)
	switch *m = (Copy{Step: CopyStep(r.UpTo(uint64(CopyAbsent)))}); m.Step {
	case CopyAsk:
		s := &m.Stretch
		s.Floor, s.To, s.Size = Index(r.Number()), Index(r.Number()), r.Number()
		r.Flags(&s.Founding)
		r.Require(s.Floor <= s.To)
		return m.Pull.Decode(r.Rest) // nothing is left after a failure
	case CopyPiece:
		return m.Piece.Decode(r.Rest)
	default:
		m.Pull.Attempt = Attempt(r.Number())
		return r.Err()
	}
}
