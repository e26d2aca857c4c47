package wal

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"slices"
	"strconv"
	"strings"

	"github.com/urgc/urgc/internal/wire"
)

// Every file is a preamble and a run of batches. A batch is what one write adds.

// format is the version that a file states.
type format uint32

const (
	format1 format = 1
	// format2 is that of a segment whose writer has pledged a feature. Its only
	// purpose is to keep the first release from opening the directory.
	format2 format = 2

	latestFormat = format2

	// leadsOn is a flag beside the format of a copied segment. The next one continues
	// it, whatever that one's head says, which was written before there was a copy.
	leadsOn format = 1 << 16
)

const (
	magic        = "urgcdata"
	preambleSize = len(magic) + 12 // version, salt, checksum
	batchHeader  = 16              // offset, size, the body's checksum, its own
	// maxBatch bounds a batch, and so what a reader sets aside for one.
	maxBatch = 1 << 30
	// blobBatch is the size of the batches that a checkpoint or snapshot is cut into.
	blobBatch = 1 << 20
	// blockSize is the unit in which a segment is written, where the system allows that.
	blockSize = 4096
)

var (
	// ErrDamaged marks a file that does not hold what was written to it.
	ErrDamaged = errors.New("the data directory is damaged")
	// ErrRefused marks a directory that is whole, but is not this member's to use.
	ErrRefused = errors.New("cannot use the data directory")
)

// Number counts the segments of one directory from 1. Those that are copied from
// other members count down from the first, to zero and beyond.
type Number int64

// A segment's files share its number.
const (
	logSuffix        = ".log"
	checkpointSuffix = ".mark"
	stateSuffix      = ".state"
	tempSuffix       = ".tmp"
	numberWidth      = 12
	// A negative number is written as its distance from -numberRange, after
	// belowZero, so that names sort as numbers do.
	belowZero   = "000000000000-"
	numberRange = 1e12
)

func (n Number) name(suffix string) string {
	if n < 0 {
		return belowZero + (n + numberRange).name(suffix)
	}
	return fmt.Sprintf("%0*d%s", numberWidth, n, suffix)
}

func parseName(name string) (n Number, suffix string, ok bool) {
	name, negative := strings.CutPrefix(name, belowZero)
	digits, _, _ := strings.Cut(name, ".")
	v, err := strconv.ParseUint(digits, 10, 60)
	if n = Number(v); negative {
		n -= numberRange
	}
	return n, name[len(digits):], err == nil && len(digits) == numberWidth
}

// salt keys the checksums of one file, so that neither a payload nor a stale
// block of another file can pass for one of its batches.
type salt uint32

func (s salt) sum(b []byte) uint32 { return crc32.Update(uint32(s), wire.Castagnoli, b) }

func (s salt) preamble(f format) []byte {
	b := binary.BigEndian.AppendUint32(binary.BigEndian.AppendUint32([]byte(magic), uint32(f)), uint32(s))
	return binary.BigEndian.AppendUint32(b, salt(0).sum(b))
}

func formatOf(preamble []byte) format { return format(binary.BigEndian.Uint32(preamble[len(magic):])) }

func readPreamble(name string, b []byte) (salt, error) {
	const sumAt = preambleSize - 4
	if len(b) < preambleSize || string(b[:len(magic)]) != magic || binary.BigEndian.Uint32(b[sumAt:]) != salt(0).sum(b[:sumAt]) {
		return 0, damaged(name, 0, "it does not begin as a data file does")
	}
	if v := formatOf(b) &^ leadsOn; v > latestFormat {
		return 0, fmt.Errorf("%w: %s has format %d, and this release reads up to %d: run the newer release that wrote it", ErrRefused, name, v, latestFormat)
	}
	return salt(binary.BigEndian.Uint32(b[len(magic)+4:])), nil
}

// header reads the start of the batch at an offset, and gives the size of its body.
func (s salt) header(b []byte, offset int64) (size int, ok bool) {
	if len(b) < batchHeader || binary.BigEndian.Uint32(b) != uint32(offset) || binary.BigEndian.Uint32(b[12:]) != s.sum(b[:12]) {
		return 0, false
	}
	n := binary.BigEndian.Uint32(b[4:])
	return int(n), n <= maxBatch
}

func (s salt) vouches(header, body []byte) bool {
	return binary.BigEndian.Uint32(header[8:]) == s.sum(body)
}

// batchAt returns the body of the batch at an offset of a whole file.
func (s salt) batchAt(file []byte, offset int) (body []byte, ok bool) {
	b := file[offset:]
	size, ok := s.header(b, int64(offset))
	if !ok || size > len(b)-batchHeader {
		return nil, false
	}
	body = b[batchHeader : batchHeader+size]
	return body, s.vouches(b, body)
}

// begunAfter reports whether any batch begins after an offset. A batch is written
// only once the one before it is synced, so that one cannot be merely torn.
// A good header shows that, and so does anything but zeros beyond this one's end.
func (s salt) begunAfter(file []byte, offset int) bool {
	rest := file[offset:]
	if size, ok := s.header(rest, int64(offset)); ok && len(bytes.TrimRight(rest, "\x00")) > batchHeader+size {
		return true
	}
	for at := offset + 1; at+batchHeader <= len(file); at++ {
		if _, ok := s.header(file[at:], int64(at)); ok {
			return true
		}
	}
	return false
}

// writer adds batches to a file. It keeps its first error, and then does nothing.
type writer struct {
	fs     FS
	name   string
	file   File
	salt   salt
	offset int64
	err    error
}

// create starts a file, which has its name only once it is published.
func create(fs FS, name string, s salt, f format) *writer {
	w := &writer{fs: fs, name: name, salt: s}
	w.file, w.err = fs.Create(name + tempSuffix)
	w.write(s.preamble(f))
	return w
}

// inBlocks suits the file to a segment's writes. Grows says that many syncs will follow.
func (w *writer) inBlocks(grows bool) {
	if w.err == nil {
		w.file, w.err = inBlocks(w.file, w.offset, grows)
	}
}

func (w *writer) write(b []byte) {
	if w.err == nil {
		_, w.err = w.file.WriteAt(b, w.offset)
		w.offset += int64(len(b))
	}
}

// header fills in the header of the next batch.
func (w *writer) header(b []byte, size int, sum uint32) {
	binary.BigEndian.PutUint32(b, uint32(w.offset))
	binary.BigEndian.PutUint32(b[4:], uint32(size-batchHeader))
	binary.BigEndian.PutUint32(b[8:], sum)
	binary.BigEndian.PutUint32(b[12:], w.salt.sum(b[:12]))
}

// batch writes a batch whose first batchHeader bytes were left free.
func (w *writer) batch(b []byte) {
	w.header(b, len(b), w.salt.sum(b[batchHeader:]))
	w.write(b)
}

// blockWriter is a File that inBlocks has taken over.
type blockWriter interface {
	// writePieces is faster than a WriteAt for each.
	writePieces(pieces [][]byte, offset int64) error
	// expectEnd says that the next sync is the last, which spares Close one.
	expectEnd()
}

func (w *writer) expectEnd() {
	if file, ok := w.file.(blockWriter); ok {
		file.expectEnd()
	}
}

func (w *writer) records(b *batch) {
	var header [batchHeader]byte
	w.header(header[:], b.size, b.sum)
	pieces := b.pieces()
	if n := copy(pieces[0], header[:]); n < batchHeader {
		copy(pieces[1], header[n:])
	}
	if file, ok := w.file.(blockWriter); ok && w.err == nil {
		w.err = file.writePieces(pieces, w.offset)
		w.offset += int64(b.size)
		return
	}
	for _, piece := range pieces {
		w.write(piece)
	}
}

func newBatch(body []byte) []byte {
	return append(make([]byte, batchHeader, batchHeader+len(body)), body...)
}

// Write adds p in batches of a bounded size.
func (w *writer) Write(p []byte) (int, error) {
	for part := range slices.Chunk(p, blobBatch) {
		w.batch(newBatch(part))
	}
	return len(p), w.err
}

func (w *writer) sync() {
	if w.err == nil {
		w.err = w.file.Sync()
	}
}

func (w *writer) close() {
	if w.file != nil {
		w.err, w.file = errors.Join(w.err, w.file.Close()), nil
	}
}

// publish ends the file with an empty batch, and names it once it is all on disk.
func (w *writer) publish() error {
	w.batch(newBatch(nil))
	w.sync()
	if w.close(); w.err == nil {
		w.err = w.fs.Rename(w.name+tempSuffix, w.name)
	}
	if w.err == nil {
		w.err = w.fs.Sync()
	}
	return w.err
}

// Blob reads the batches of a file up to the first empty one, and checks each
// before it hands out any of it.
type Blob struct {
	name   string
	file   File
	salt   salt
	format format
	offset int64
	size   int64
	buf    []byte
	rest   []byte
	err    error
}

func openBlob(fs FS, name string) (*Blob, error) {
	file, size, err := fs.Open(name)
	if err != nil {
		return nil, err
	}
	b := &Blob{name: name, file: file, size: size}
	if preamble := b.take(preambleSize); b.err == nil {
		b.salt, b.err = readPreamble(name, preamble)
		b.format = formatOf(preamble)
	}
	if b.err != nil {
		return nil, errors.Join(b.err, b.Close())
	}
	return b, nil
}

func (b *Blob) take(n int) []byte {
	if int64(n) > b.size-b.offset {
		b.err = damaged(b.name, b.offset, "it is cut short")
		return nil
	}
	b.buf = slices.Grow(b.buf[:0], n)[:n]
	if got, err := b.file.ReadAt(b.buf, b.offset); got < n {
		b.err = unreadable(b.name, b.offset, err)
	}
	b.offset += int64(n)
	return b.buf
}

// next returns the body of the next batch, which lasts until the next call.
func (b *Blob) next() []byte {
	var header [batchHeader]byte
	at := b.offset
	copy(header[:], b.take(batchHeader))
	size, ok := b.salt.header(header[:], at)
	var body []byte
	if b.err == nil && ok {
		body = b.take(size)
	}
	switch {
	case b.err != nil:
	case !ok || !b.salt.vouches(header[:], body):
		b.err = damaged(b.name, at, "a batch fails its checksum")
	case size == 0:
		b.err = io.EOF
	default:
		return body
	}
	return nil
}

func (b *Blob) Read(p []byte) (int, error) {
	if len(b.rest) == 0 && b.err == nil {
		b.rest = b.next()
	}
	n := copy(p, b.rest)
	if b.rest = b.rest[n:]; n == 0 {
		return 0, b.err
	}
	return n, nil
}

// Err is why reading failed, if it did.
func (b *Blob) Err() error {
	if errors.Is(b.err, io.EOF) {
		return nil
	}
	return b.err
}

// Close frees the file.
func (b *Blob) Close() error { return b.file.Close() }

// firstBatch reads only the start of a file.
func firstBatch(fs FS, name string) (body []byte, size int64, err error) {
	b, err := openBlob(fs, name)
	if err != nil {
		return nil, 0, err
	}
	defer b.Close()
	return b.next(), b.size, b.Err()
}

// isLeadingOn reports whether a segment's file can be opened, and has the flag leadsOn.
func isLeadingOn(fs FS, n Number) bool {
	b, err := openBlob(fs, n.name(logSuffix))
	if err != nil {
		return false
	}
	defer b.Close()
	return b.format&leadsOn != 0
}
