package wire

import (
	"encoding/binary"
	"errors"
)

var (
	// ErrMalformed is the error of every decoder.
	ErrMalformed = errors.New("malformed frame")
	// ErrUnknown is that of a record which only a later release can read.
	ErrUnknown = errors.New("unknown kind of record")
)

// maxNumber bounds every counter on the wire, so that sums cannot overflow.
const maxNumber = 1 << 60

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

func putNumber[T ~uint64](b []byte, v T) []byte { return binary.AppendUvarint(b, uint64(v)) }

func putWord[T ~uint64](b []byte, v T) []byte { return binary.BigEndian.AppendUint64(b, uint64(v)) }

func putBytes[T string | []byte](b []byte, s T) []byte {
	return append(putNumber(b, uint64(len(s))), s...)
}

func putFlags(b []byte, flags ...bool) []byte {
	var packed byte
	for i, on := range flags {
		if on {
			packed |= 1 << i
		}
	}
	return append(b, packed)
}

func putStamp(b []byte, s Stamp) []byte {
	return putNumber(putNumber(putNumber(b, s.Index), s.View), s.Subrun)
}

func putMember(b []byte, m Member) []byte { return putBytes(putWord(b, m.ID), m.Name) }

// reader consumes a frame. After a failure every read gives zero, so a decoder
// checks once, at its end. Bytes after the last known field are ignored: a
// later release may add fields there.
type reader struct {
	rest []byte
	bad  bool
}

func open(frame []byte, kind Kind) reader {
	if KindOf(frame) != kind {
		return reader{bad: true}
	}
	return reader{rest: frame[1:]}
}

func (r *reader) require(ok bool) {
	if !ok {
		r.rest, r.bad = nil, true
	}
}

func (r *reader) err() error {
	if r.bad {
		return ErrMalformed
	}
	return nil
}

func (r *reader) take(n int) []byte {
	if r.require(n <= len(r.rest)); r.bad {
		return nil
	}
	b := r.rest[:n:n]
	r.rest = r.rest[n:]
	return b
}

func (r *reader) upTo(limit uint64) uint64 {
	v, n := binary.Uvarint(r.rest)
	if r.require(n > 0 && v <= limit); r.bad {
		return 0
	}
	r.rest = r.rest[n:]
	return v
}

func (r *reader) number() uint64 { return r.upTo(maxNumber) }

func (r *reader) count(limit int) int { return int(r.upTo(uint64(limit))) }

func (r *reader) set() Set { return Set(r.upTo(1<<64 - 1)) }

func (r *reader) rank() Rank { return Rank(r.count(MaxMembers - 1)) }

func (r *reader) word() uint64 {
	if b := r.take(8); b != nil {
		return binary.BigEndian.Uint64(b)
	}
	return 0
}

func (r *reader) flags(flags ...*bool) {
	b := r.take(1)
	for i, f := range flags {
		*f = b != nil && b[0]&(1<<i) != 0
	}
}

func (r *reader) bytes(limit int) []byte { return r.take(r.count(limit)) }

func (r *reader) name() string {
	name := string(r.bytes(MaxName))
	r.require(ValidName(name))
	return name
}

func (r *reader) stamp() Stamp {
	return Stamp{Index(r.number()), ViewNumber(r.number()), Subrun(r.number())}
}

func (r *reader) member() Member {
	m := Member{MemberID(r.word()), r.name()}
	r.require(m.ID != 0)
	return m
}
