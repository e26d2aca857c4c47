package wal

import "encoding/binary"

const (
	// Buffers of up to maxSpare bytes are kept for later batches: one that is
	// written, one that gathers, and one for the start of a segment.
	maxSpare  = 8 << 20
	maxSpares = 3
	// minPlaced is a size from which Go begins a buffer at a page.
	minPlaced = 64 << 10
)

// batch gathers records. Once it is large it lies in memory as it will in the blocks
// of its file, so that a disk can take it from there.
type batch struct {
	memory []byte
	bytes  []byte // in memory, beginning with room for the header
	offset int64  // in the file
}

func (b *batch) place(memory, bytes []byte) {
	var skip int64
	if len(memory) >= minPlaced {
		skip = b.offset % blockSize
	}
	b.memory, b.bytes = memory, append(memory[skip:skip], bytes...)
}

// add adds a record whose body is head+body, and returns its size.
func (b *batch) add(kind recordKind, head, body []byte) int {
	before := len(b.bytes)
	if need := before + 1 + binary.MaxVarintLen32 + len(head) + len(body); need > cap(b.bytes) {
		size := max(need, 2*len(b.memory))
		if size >= minPlaced {
			size = max(size, need+blockSize)
		}
		b.place(make([]byte, size), b.bytes)
	}
	b.bytes = appendRecord(b.bytes, kind, head, body)
	return len(b.bytes) - before
}

// batchPool recycles the memory of batches.
type batchPool struct{ idle [][]byte }

// get returns an empty batch for a place in a file.
func (p *batchPool) get(offset int64) batch {
	var header [batchHeader]byte
	var memory []byte
	if last := len(p.idle) - 1; last >= 0 {
		memory, p.idle = p.idle[last], p.idle[:last]
	}
	b := batch{offset: offset}
	b.place(memory, header[:])
	return b
}

func (p *batchPool) put(b batch) {
	if len(b.memory) <= maxSpare && len(p.idle) < maxSpares {
		p.idle = append(p.idle, b.memory)
	}
}
