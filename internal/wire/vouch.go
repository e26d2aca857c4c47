package wire

import (
	"hash/crc32"

	"github.com/urgc/urgc/internal/wire/codec"
)

// KindVouch is a source's word for its own chunks. Only a member that has pledged sends it.
const KindVouch Kind = 21

// StreamSum stands for a run of one source's chunks. It is the sum of their ChunkSums,
// so the sum of a run is the difference of two running totals.
type StreamSum uint64

// Castagnoli is the table of every CRC-32C, on the wire and on disk.
var Castagnoli = crc32.MakeTable(crc32.Castagnoli)

// ChunkSum depends on a chunk's place, size and CRC-32C.
func ChunkSum(seq Seq, size int, crc uint32) StreamSum {
	return StreamSum(2*seq+1) * (StreamSum(crc)<<16 + StreamSum(size) + 1)
}

// Vouch gives the sum of its sender's chunks, from the last that it knows to be final.
type Vouch struct {
	After, UpTo Seq
	Sum         StreamSum
}

// Append encodes the frame.
func (m *Vouch) Append(b []byte) []byte {
	return codec.PutWord(codec.PutNumber(codec.PutNumber(append(b, byte(KindVouch)), m.After), m.UpTo), m.Sum)
}

// Decode reads the frame.
func (m *Vouch) Decode(frame []byte) error {
	r := open(frame, KindVouch)
	m.After, m.UpTo, m.Sum = Seq(r.Number()), Seq(r.Number()), StreamSum(r.Word())
	r.Require(m.After < m.UpTo)
	return r.Err()
}
