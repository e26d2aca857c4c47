package wire

import "hash/crc32"

// joinAfter is how many pieces of one size it takes to make a table worth its making.
const joinAfter = 32

// CRCJoiner extends a CRC-32C over pieces whose own checksums are known, without reading
// them again. A CRC is linear: a piece of a given size does the same to any checksum
// before it, but for adding its own. So one table serves all full chunks.
//
// Its zero value is ready for use.
type CRCJoiner struct {
	size  int
	table *[4][256]uint32 // by byte, what a piece of that size makes of a checksum

	other, seen int // a size that has come so often in a row
}

// Update is crc32.Update for a piece whose checksum is sum.
func (j *CRCJoiner) Update(crc uint32, piece []byte, sum uint32) uint32 {
	if len(piece) != j.size || j.table == nil {
		if len(piece) != j.other {
			j.other, j.seen = len(piece), 0
		}
		if j.seen++; j.seen < joinAfter {
			return crc32.Update(crc, Castagnoli, piece)
		}
		j.learn(piece)
	}
	j.seen = 0
	return sum ^ j.table[0][byte(crc)] ^ j.table[1][byte(crc>>8)] ^ j.table[2][byte(crc>>16)] ^ j.table[3][crc>>24]
}

func (j *CRCJoiner) learn(piece []byte) {
	if j.size = len(piece); j.table == nil {
		j.table = new([4][256]uint32)
	}
	sum := crc32.Checksum(piece, Castagnoli)
	for bit := range 32 {
		row, low := &j.table[bit/8], 1<<(bit%8)
		effect := crc32.Update(1<<bit, Castagnoli, piece) ^ sum
		for i := range low {
			row[low+i] = row[i] ^ effect
		}
	}
}
