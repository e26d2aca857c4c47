// Package codec writes and reads the fields that every frame, record and snapshot
// is made of.
package codec

import (
	"encoding/binary"
	"errors"
)

// ErrMalformed is the error of every decoder.
var ErrMalformed = errors.New("malformed frame")

// MaxNumber bounds every counter, so that sums cannot overflow.
const MaxNumber = 1 << 60

// PutNumber adds a number in as few bytes as it needs.
func PutNumber[T ~uint64](b []byte, v T) []byte { return binary.AppendUvarint(b, uint64(v)) }

// PutWord adds eight bytes, for a value that is random.
func PutWord[T ~uint64](b []byte, v T) []byte { return binary.BigEndian.AppendUint64(b, uint64(v)) }

// PutBytes adds a length and that many bytes.
func PutBytes[T ~string | ~[]byte](b []byte, s T) []byte {
	return append(PutNumber(b, uint64(len(s))), s...)
}

// PutFlags adds up to eight flags in one byte.
func PutFlags(b []byte, flags ...bool) []byte {
	var packed byte
	for i, on := range flags {
		if on {
			packed |= 1 << i
		}
	}
	return append(b, packed)
}

// Reader consumes what the Put functions wrote. After a failure every read gives
// zero, so a decoder checks once, at its end. Bytes after the last known field are
// ignored: a later release may add fields there.
type Reader struct {
	Rest []byte
	bad  bool
}

// Require fails the reader unless ok holds.
func (r *Reader) Require(ok bool) {
	if !ok {
		r.Rest, r.bad = nil, true
	}
}

// Err returns ErrMalformed if any read has failed.
func (r *Reader) Err() error {
	if r.bad {
		return ErrMalformed
	}
	return nil
}

// Take returns the next n bytes, without copying them.
func (r *Reader) Take(n int) []byte {
	if r.Require(n <= len(r.Rest)); r.bad {
		return nil
	}
	b := r.Rest[:n:n]
	r.Rest = r.Rest[n:]
	return b
}

// UpTo reads a number that may not exceed limit.
func (r *Reader) UpTo(limit uint64) uint64 {
	v, n := binary.Uvarint(r.Rest)
	if r.Require(n > 0 && v <= limit); r.bad {
		return 0
	}
	r.Rest = r.Rest[n:]
	return v
}

// Number reads a number of up to MaxNumber.
func (r *Reader) Number() uint64 { return r.UpTo(MaxNumber) }

// Count reads a length that may not exceed limit.
func (r *Reader) Count(limit int) int { return int(r.UpTo(uint64(limit))) }

// Word reads what PutWord wrote.
func (r *Reader) Word() uint64 {
	if b := r.Take(8); b != nil {
		return binary.BigEndian.Uint64(b)
	}
	return 0
}

// Flags reads what PutFlags wrote.
func (r *Reader) Flags(flags ...*bool) {
	b := r.Take(1)
	for i, f := range flags {
		*f = b != nil && b[0]&(1<<i) != 0
	}
}

// Bytes reads what PutBytes wrote, without copying it.
func (r *Reader) Bytes(limit int) []byte { return r.Take(r.Count(limit)) }
