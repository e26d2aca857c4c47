package wal

import (
	"bufio"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"slices"

	"github.com/urgc/urgc/internal/wire"
)

// A backup is a preamble and a run of frames. It holds the final log and not the
// files, so it has no votes, and outlives a change of the directory's format.
// docs/design/storage.md describes it.

const (
	backupMagic   = "urgcback"
	backupVersion = 1
	frameHeader   = 5 // kind, size
	// maxFrame bounds the body of a frame.
	maxFrame = 1 << 20
	// maxFailure bounds what is shown of a frameFailure.
	maxFailure = 1000
)

// ErrBadBackup marks a backup that does not hold what was written to it.
var ErrBadBackup = errors.New("the backup is not whole")

type frameKind byte

// The frames of one segment, from its head to its entries, come in this order.
const (
	frameSummary frameKind = iota + 1
	frameHead
	frameCheckpoint
	frameState
	frameChunk
	frameEntry
	frameEnd
	frameFailure // the member says why no more follows
)

// Summary opens a backup.
type Summary struct {
	// It holds the events from First to Last, and perhaps a few more.
	First, Last wire.Order
	Segments    uint64
}

func backupPreamble(version uint32) []byte {
	b := binary.BigEndian.AppendUint32([]byte(backupMagic), version)
	return binary.BigEndian.AppendUint32(b, crc32.Checksum(b, wire.Castagnoli))
}

// frameWriter keeps its first error, as its buffer does, and then does nothing.
type frameWriter struct {
	out *bufio.Writer
	sum uint32 // of all frames so far, so that none can be lost or moved
	buf []byte
	err error
}

func newFrameWriter(w io.Writer) *frameWriter {
	f := &frameWriter{out: bufio.NewWriterSize(w, 256<<10)}
	_, f.err = f.out.Write(backupPreamble(backupVersion))
	return f
}

func (f *frameWriter) frame(kind frameKind, parts ...[]byte) {
	f.buf = append(f.buf[:0], byte(kind), 0, 0, 0, 0)
	for _, p := range parts {
		f.buf = append(f.buf, p...)
	}
	binary.BigEndian.PutUint32(f.buf[1:], uint32(len(f.buf)-frameHeader))
	f.sum = crc32.Update(f.sum, wire.Castagnoli, f.buf)
	f.buf = binary.BigEndian.AppendUint32(f.buf, f.sum)
	_, f.err = f.out.Write(f.buf)
}

func (f *frameWriter) summary(s Summary) {
	b := binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint64(nil, uint64(s.First)), uint64(s.Last))
	f.frame(frameSummary, binary.BigEndian.AppendUint64(b, s.Segments))
}

// blob cuts all that r holds into frames, and returns r's error.
func (f *frameWriter) blob(kind frameKind, r io.Reader) error {
	for buf := make([]byte, 64<<10); f.err == nil; {
		n, err := r.Read(buf)
		if n != 0 {
			f.frame(kind, buf[:n])
		}
		if errors.Is(err, io.EOF) {
			break
		} else if err != nil {
			return err
		}
	}
	return nil
}

// frameReader checks each frame, and its place among the others, before it hands it out.
type frameReader struct {
	in     *bufio.Reader
	offset int64
	sum    uint32
	buf    []byte

	kind     frameKind // of the latest frame
	summary  Summary
	segments uint64
	head     wire.Head  // the latest
	entry    wire.Entry // the latest
}

func newFrameReader(r io.Reader) (*frameReader, error) {
	f := &frameReader{in: bufio.NewReaderSize(r, 256<<10)}
	b, err := f.take(len(backupPreamble(0)))
	if err != nil {
		return nil, err
	}
	switch version := binary.BigEndian.Uint32(b[len(backupMagic):]); {
	case version == 0 || !slices.Equal(b, backupPreamble(version)):
		return nil, f.bad("it does not begin as a backup does")
	case version > backupVersion:
		return nil, fmt.Errorf("%w: the backup has format %d, and this release reads up to %d: use the newer release that wrote it", wire.ErrTooOld, version, backupVersion)
	}
	return f, nil
}

func (f *frameReader) bad(what string) error {
	return fmt.Errorf("%w: near byte %d, %s", ErrBadBackup, f.offset, what)
}

func (f *frameReader) take(n int) ([]byte, error) {
	f.buf = slices.Grow(f.buf[:0], n)[:n]
	got, err := io.ReadFull(f.in, f.buf)
	if f.offset += int64(got); errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
		return nil, f.bad("it is cut short")
	}
	return f.buf, err
}

// next returns the body of the next frame, which lasts until the next call.
func (f *frameReader) next() ([]byte, error) {
	b, err := f.take(frameHeader)
	if err != nil {
		return nil, err
	}
	kind, size := frameKind(b[0]), binary.BigEndian.Uint32(b[1:])
	if f.sum = crc32.Update(f.sum, wire.Castagnoli, b); size > maxFrame {
		return nil, f.bad("a frame is too large")
	}
	if b, err = f.take(int(size) + crc32.Size); err != nil {
		return nil, err
	}
	body := b[:size]
	switch f.sum = crc32.Update(f.sum, wire.Castagnoli, body); {
	case f.sum != binary.BigEndian.Uint32(b[size:]):
		return nil, f.bad("a frame fails its checksum")
	case kind == frameFailure:
		return nil, fmt.Errorf("%w: the member broke it off: %.*s", ErrBadBackup, maxFailure, body)
	case !f.accept(kind, body):
		return nil, f.bad("a frame does not follow from those before it")
	}
	if f.kind = kind; kind == frameEnd {
		if _, err := f.in.ReadByte(); err == nil {
			return nil, f.bad("something follows its end")
		} else if !errors.Is(err, io.EOF) {
			return nil, err
		}
	}
	return body, nil
}

func (f *frameReader) accept(kind frameKind, body []byte) bool {
	switch {
	case f.kind == 0:
		if kind != frameSummary || len(body) != 24 {
			return false
		}
		f.summary = Summary{wire.Order(binary.BigEndian.Uint64(body)), wire.Order(binary.BigEndian.Uint64(body[8:])), binary.BigEndian.Uint64(body[16:])}
		return true
	case kind == frameHead:
		f.segments++
		return f.head.Decode(body) == nil && f.head.View != 0 && (!f.head.Fresh || f.segments == 1) && f.segments <= f.summary.Segments
	case f.segments == 0:
		return false
	case kind == frameCheckpoint:
		return f.kind == frameHead || f.kind == frameCheckpoint
	case kind == frameState:
		return f.kind == frameHead || f.kind == frameCheckpoint || f.kind == frameState
	case kind == frameChunk:
		return len(body) != 0 && int(body[0]) < len(f.head.Members)
	case kind == frameEntry:
		return (&wire.Log{Entries: body}).Next(&f.entry) == nil
	default:
		return kind == frameEnd && len(body) == 0 && f.segments == f.summary.Segments
	}
}

// CheckBackup reads a backup to its end. As each segment begins, it tells progress
// how many are done.
func CheckBackup(r io.Reader, progress func(done uint64, of Summary)) (Summary, error) {
	f, err := newFrameReader(r)
	if err != nil {
		return Summary{}, err
	}
	for f.kind != frameEnd {
		if _, err := f.next(); err != nil {
			return Summary{}, err
		}
		if f.kind == frameHead {
			progress(f.segments-1, f.summary)
		}
	}
	return f.summary, nil
}
