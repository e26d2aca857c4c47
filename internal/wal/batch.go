package wal

import (
	"hash/crc32"

	"github.com/urgc/urgc/internal/wire"
)

const (
	// maxPage is the size of the pages in which a batch gathers, unless segments are smaller.
	maxPage = 256 << 10
	// A log that needs more than quietPages at once is busy, and gets busyPages in one buffer.
	// They hold a full backlog, and only those that it comes to use take memory.
	quietPages = 4
	busyPages  = (maxBacklog + 2<<20) / maxPage
	// After so many batches of one page it gives that buffer up. The collector counts all of
	// it as in use, and would let as much garbage pile up.
	calmBatches = 256
)

// batch gathers records, behind room for its header. They lie in its pages as they will
// in the blocks of the file, so that a disk can take them from there.
type batch struct {
	pages [][]byte // all but the last are full
	skip  int      // the first begins here
	size  int      // with the header
	sum   uint32   // of the body, from the file's salt
}

// pieces gives the bytes of the batch.
func (b *batch) pieces() [][]byte { return append([][]byte{b.pages[0][b.skip:]}, b.pages[1:]...) }

// pagePool recycles the memory of batches, so that a busy log makes no garbage.
type pagePool struct {
	size int // in whole blocks
	idle [][]byte
	made int // one by one
	busy bool
	calm int // batches in a row
}

func newPagePool(segmentSize int64) pagePool {
	return pagePool{size: wholeBlocks(int(min(segmentSize, maxPage)))}
}

func (p *pagePool) get() []byte {
	if len(p.idle) == 0 && p.made >= quietPages && !p.busy {
		p.becomeBusy()
	}
	last := len(p.idle) - 1
	if last < 0 {
		p.made++
		return make([]byte, 0, p.size)
	}
	page := p.idle[last]
	p.idle = p.idle[:last]
	return page
}

// becomeBusy cuts a buffer into pages. Their capacity reaches beyond their size, by which
// free tells them from the others.
func (p *pagePool) becomeBusy() {
	p.busy = true
	buffer := hugeBuffer(busyPages*p.size + blockSize)
	for i := busyPages - 1; i >= 0; i-- {
		p.idle = append(p.idle, buffer[i*p.size:][:0])
	}
}

// begin returns an empty batch for a place in a file.
func (p *pagePool) begin(offset int64, s salt) batch {
	skip := int(offset % blockSize)
	b := batch{pages: [][]byte{p.get()[:skip]}, skip: skip, sum: uint32(s)}
	var header [batchHeader]byte
	p.copy(&b, header[:])
	return b
}

// add appends bytes to the body.
func (p *pagePool) add(b *batch, data []byte) {
	b.sum = crc32.Update(b.sum, wire.Castagnoli, data)
	p.copy(b, data)
}

// copy leaves the checksum to its caller.
func (p *pagePool) copy(b *batch, data []byte) {
	for b.size += len(data); len(data) != 0; {
		if len(b.pages[len(b.pages)-1]) == p.size {
			b.pages = append(b.pages, p.get())
		}
		page := &b.pages[len(b.pages)-1]
		n := min(len(data), p.size-len(*page))
		*page, data = append(*page, data[:n]...), data[n:]
	}
}

func (p *pagePool) free(b *batch) {
	for _, page := range b.pages {
		if !p.busy || cap(page) > p.size {
			p.idle = append(p.idle, page[:0])
		}
	}
	if p.calm++; len(b.pages) > 1 {
		p.calm = 0
	} else if p.busy && p.calm >= calmBatches && len(p.idle) == busyPages {
		*p = pagePool{size: p.size}
	}
}

func wholeBlocks(n int) int { return (n + blockSize - 1) &^ (blockSize - 1) }
