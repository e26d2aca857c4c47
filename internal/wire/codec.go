package wire

import (
	"errors"

	"github.com/urgc/urgc/internal/wire/codec"
)

var (
	// ErrMalformed is the error of every decoder.
	ErrMalformed = codec.ErrMalformed
	// ErrUnknown is that of a record which only a later release can read.
	ErrUnknown = errors.New("unknown kind of record")
)

// Kind is the first byte of a frame.
type Kind byte

// The kinds of frame. Their numbers are part of the wire format.
const (
	KindData Kind = iota + 1
	KindRequest
	KindDecision
	KindHold
	KindFetch
	KindLog
	KindWant
	KindHello
	KindBase
	KindRefuse
	KindLearn
	KindPull
	KindPiece
	KindPart
)

// KindOf returns the kind of a frame, or zero if it is empty.
func KindOf(frame []byte) Kind {
	if len(frame) == 0 {
		return 0
	}
	return Kind(frame[0])
}

func putStamp(b []byte, s Stamp) []byte {
	return codec.PutNumber(codec.PutNumber(codec.PutNumber(b, s.Index), s.View), s.Subrun)
}

func putMember(b []byte, m Member) []byte { return codec.PutBytes(codec.PutWord(b, m.ID), m.Name) }

// reader adds the fields that only frames and records have.
type reader struct{ codec.Reader }

func read(b []byte) reader { return reader{codec.Reader{Rest: b}} }

func open(frame []byte, kind Kind) reader {
	r := openAny(frame)
	r.Require(KindOf(frame) == kind)
	return r
}

func (r *reader) set() Set { return Set(r.UpTo(1<<64 - 1)) }

func (r *reader) rank() Rank { return Rank(r.Count(MaxMembers - 1)) }

func (r *reader) name() string {
	name := string(r.Bytes(MaxName))
	r.Require(ValidName(name))
	return name
}

func (r *reader) stamp() Stamp {
	return Stamp{Index(r.Number()), ViewNumber(r.Number()), Subrun(r.Number())}
}

func (r *reader) member() Member {
	m := Member{MemberID(r.Word()), r.name()}
	r.Require(m.ID != 0)
	return m
}
