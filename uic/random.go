package uic

import (
	"crypto/rand"
	"encoding/binary"
)

// random never returns zero, which stands for no identity.
func random[T ~uint64]() T {
	var b [8]byte
	for b == [8]byte{} {
		_, _ = rand.Read(b[:]) // it never fails
	}
	return T(binary.BigEndian.Uint64(b[:]))
}
