package wal

import (
	"errors"
	"io"
	"os"
	"slices"
	"sync"
	"unsafe"

	"golang.org/x/sys/unix"
)

const (
	// blockBuffer is what a blockFile gathers before it writes.
	blockBuffer = 256 << 10
	// A write of up to smallWrite bytes that lengthens the file is followed by padding zeros.
	smallWrite = 32 << 10
	padding    = 128 << 10
	// maxPieces is what Linux takes in one call.
	maxPieces = 1024
)

// blockMemory is a blockFile's buffer, its tail and the slack to align them.
type blockMemory [blockBuffer + 2*blockSize]byte

var blockMemories sync.Pool

// blockFile appends to a segment in whole blocks, past the page cache if the file system
// allows that. This saves the kernel's copy of every byte, and pushes nothing out of memory.
//
// A sync takes about twice as long if it must also save a file's length. So small writes
// go over zeros that were written ahead, which Close cuts off again.
type blockFile struct {
	*dataFile
	grows bool // it is synced many times

	lent  *blockMemory
	buf   []byte // the file from base on
	base  int64
	dirty bool
	tail  []byte // one block
	end   int64  // of the file, with the zeros
}

// inBlocks takes over a file that has a size, and is only appended to from now on.
func inBlocks(file File, size int64, grows bool) (File, error) {
	f, real := file.(*dataFile)
	if !real {
		return file, nil
	}
	lent, used := blockMemories.Get().(*blockMemory)
	if !used {
		lent = new(blockMemory)
	}
	memory := lent[-address(lent[:])%blockSize:]
	b := &blockFile{
		dataFile: f, lent: lent, grows: grows, base: size &^ (blockSize - 1), end: size,
		buf: memory[: size%blockSize : blockBuffer], tail: memory[blockBuffer:][:blockSize],
	}
	if _, err := f.ReadAt(b.buf, b.base); err != nil {
		return file, err
	}
	b.setDirect(true)
	return b, nil
}

func address(p []byte) uintptr { return uintptr(unsafe.Pointer(unsafe.SliceData(p))) }

// setDirect reports whether it has changed anything. The same writes work either way.
func (b *blockFile) setDirect(on bool) bool {
	flags, err := unix.FcntlInt(b.Fd(), unix.F_GETFL, 0)
	if err != nil || on == (flags&unix.O_DIRECT != 0) {
		return false
	}
	_, err = unix.FcntlInt(b.Fd(), unix.F_SETFL, flags^unix.O_DIRECT)
	return err == nil
}

func (b *blockFile) length() int64 { return b.base + int64(len(b.buf)) }

func (b *blockFile) WriteAt(p []byte, offset int64) (int, error) {
	if err := b.writePieces([][]byte{p}, offset); err != nil {
		return 0, err
	}
	return len(p), nil
}

func (b *blockFile) writePieces(pieces [][]byte, offset int64) error {
	if offset != b.length() {
		return &os.PathError{Op: "write", Path: b.Name(), Err: errors.ErrUnsupported}
	}
	if inPlace(pieces, offset) {
		return b.writeInPlace(pieces)
	}
	for _, p := range pieces {
		if err := b.gather(p); err != nil {
			return err
		}
	}
	return nil
}

// inPlace reports whether pieces lie in memory as they will in the file, meet only at the
// ends of blocks, and are too large to copy.
func inPlace(pieces [][]byte, offset int64) bool {
	at := offset
	for i, p := range pieces {
		if (address(p)-uintptr(at))%blockSize != 0 || i != 0 && at%blockSize != 0 {
			return false
		}
		at += int64(len(p))
	}
	return at-offset > smallWrite
}

func (b *blockFile) gather(p []byte) error {
	for len(p) != 0 {
		if len(b.buf) == cap(b.buf) {
			if err := b.flush(0); err != nil {
				return err
			}
		}
		n := min(len(p), cap(b.buf)-len(b.buf))
		b.buf, p, b.dirty = append(b.buf, p[:n]...), p[n:], true
	}
	return nil
}

// writeInPlace copies only the first and the last block. It uses pieces up.
func (b *blockFile) writeInPlace(pieces [][]byte) error {
	first, last := &pieces[0], &pieces[len(pieces)-1]
	fill := wholeBlocks(len(b.buf)) - len(b.buf)
	b.buf = append(b.buf, (*first)[:fill]...)
	*first = (*first)[fill:]
	rest := (*last)[len(*last)&^(blockSize-1):]
	*last = (*last)[:len(*last)-len(rest)]
	clear(b.tail[copy(b.tail, rest):])
	whole := len(b.buf)
	for _, p := range pieces {
		whole += len(p)
	}
	err := b.write(slices.Concat([][]byte{b.buf}, pieces, [][]byte{b.tail[:wholeBlocks(len(rest))]})...)
	b.advance(whole, rest)
	return err
}

// flush writes what is gathered, and then at least so many zeros, if they fit the buffer.
func (b *blockFile) flush(zeros int) error {
	blocks := b.buf[:min(wholeBlocks(len(b.buf)+zeros), cap(b.buf))]
	clear(blocks[len(b.buf):])
	err := b.write(blocks)
	whole := len(b.buf) &^ (blockSize - 1)
	b.advance(whole, b.buf[whole:])
	return err
}

// advance keeps the last block's start, which the next write must repeat.
func (b *blockFile) advance(whole int, rest []byte) {
	b.base, b.buf, b.dirty = b.base+int64(whole), append(b.buf[:0], rest...), false
	b.written = b.length()
}

// write puts whole blocks at base.
func (b *blockFile) write(parts ...[]byte) error {
	for at := b.base; len(parts) != 0; {
		if len(parts[0]) == 0 {
			parts = parts[1:]
			continue
		}
		n, err := unix.Pwritev(int(b.Fd()), parts[:min(len(parts), maxPieces)], at)
		switch {
		case errors.Is(err, unix.EINTR), errors.Is(err, unix.EINVAL) && b.setDirect(false): // its blocks may be larger
			continue
		case err == nil && n == 0:
			return &os.PathError{Op: "write", Path: b.Name(), Err: io.ErrShortWrite}
		case err != nil:
			return &os.PathError{Op: "write", Path: b.Name(), Err: err}
		}
		at += int64(n)
		b.end = max(b.end, at)
		for i := range parts {
			done := min(n, len(parts[i]))
			parts[i], n = parts[i][done:], n-done
		}
	}
	return nil
}

func (b *blockFile) Sync() error {
	var err error
	switch {
	case !b.dirty:
	case b.grows && len(b.buf) <= smallWrite && b.length() > b.end:
		err = b.flush(padding)
	default:
		err = b.flush(0)
	}
	if err == nil && !b.grows {
		err = b.trim()
	}
	if err != nil {
		return err
	}
	b.size.Store(b.written)
	return b.dataFile.Sync()
}

func (b *blockFile) expectEnd() { b.grows = false }

func (b *blockFile) trim() error {
	if b.end <= b.length() {
		return nil
	}
	b.end = b.length()
	return b.Truncate(b.end)
}

// Close saves the file's true length, since only the last segment may end in zeros.
func (b *blockFile) Close() error {
	var err error
	if b.expectEnd(); b.end > b.length() {
		err = b.Sync()
	}
	blockMemories.Put(b.lent)
	return errors.Join(err, b.dataFile.Close())
}
