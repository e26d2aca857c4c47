package uic

import (
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"os"
	"slices"
	"strings"

	"github.com/urgc/urgc/clag"
	"github.com/urgc/urgc/internal/wire"
)

// maxSpool bounds a spool file, in bytes.
const maxSpool int64 = 8 << 30

var (
	errSpoolFull    = errors.New("more than 8 GiB arrived: join at a quieter time, or make the snapshot smaller")
	errSpoolDamaged = errors.New("the temporary file is damaged: check the disk")
)

// tempFile is a file that outlives neither its Close nor, where the system
// allows, its process.
type tempFile struct {
	file     *os.File
	size     int64
	unlinked bool
}

func newTempFile(dir string) (*tempFile, error) {
	file, err := os.CreateTemp(dir, "urgc-*")
	if err != nil {
		return nil, fmt.Errorf("state transfer needs a writable directory, so set TempDir to one: %w", err)
	}
	return &tempFile{file: file, unlinked: os.Remove(file.Name()) == nil}, nil
}

func (f *tempFile) Write(p []byte) (int, error) {
	n, err := f.file.WriteAt(p, f.size)
	if err == nil {
		f.size += int64(n)
	}
	return n, err
}

func (f *tempFile) ReadAt(p []byte, offset int64) (int, error) { return f.file.ReadAt(p, offset) }

func (f *tempFile) Size() int64 { return f.size }

func (f *tempFile) Close() error {
	err := f.file.Close()
	if !f.unlinked {
		err = errors.Join(err, os.Remove(f.file.Name()))
	}
	return err
}

// snapshotSource is a snapshot to restore from.
type snapshotSource interface {
	io.ReadCloser
	// Err is the damage that a read has met, if any.
	Err() error
}

// tempSource reads a tempFile from its start.
type tempSource struct {
	file   *tempFile
	offset int64
}

func (s *tempSource) Read(p []byte) (int, error) {
	n, err := s.file.ReadAt(p, s.offset)
	s.offset += int64(n)
	return n, err
}

func (s *tempSource) Err() error   { return nil }
func (s *tempSource) Close() error { return s.file.Close() }

// spool is a queue of batches on disk. Only the process that wrote it reads it.
type spool struct {
	file    *tempFile // nil while it is empty
	offset  int64
	extents []extent
	buf     []byte
}

type extent struct {
	size int
	sum  uint32
}

func (s *spool) empty() bool { return len(s.extents) == 0 }

func (s *spool) close() {
	if s.file != nil {
		_ = s.file.Close() // nothing in it is needed
	}
	*s = spool{}
}

func (s *spool) push(dir string, b *batch) (err error) {
	if s.file == nil {
		if s.file, err = newTempFile(dir); err != nil {
			return err
		}
	}
	if s.file.size >= maxSpool {
		return errSpoolFull
	}
	s.buf = s.buf[:0]
	for i := range b.items {
		s.buf = appendSpooled(s.buf, &b.items[i])
	}
	if _, err = s.file.Write(s.buf); err == nil {
		s.extents = append(s.extents, extent{len(s.buf), crc32.ChecksumIEEE(s.buf)})
	} else if s.empty() {
		s.close()
	}
	return err
}

func (s *spool) pop(b *batch) error {
	next := s.extents[0]
	b.arena = slices.Grow(b.arena[:0], next.size)[:next.size]
	if _, err := s.file.ReadAt(b.arena, s.offset); err != nil {
		return err
	}
	if crc32.ChecksumIEEE(b.arena) != next.sum {
		return errSpoolDamaged
	}
	for r := (spoolReader{rest: b.arena}); len(r.rest) != 0; {
		b.items = append(b.items, r.item())
	}
	if s.offset, s.extents = s.offset+int64(next.size), s.extents[1:]; s.empty() {
		s.close()
	}
	return nil
}

// The first byte of a spooled item.
const (
	spooledIndication = iota
	spooledRow
	spooledSnapshotRequest
)

func appendSpooled(b []byte, it *item) []byte {
	switch {
	case it.snapshot != nil:
		b = binary.AppendUvarint(append(b, spooledSnapshotRequest), uint64(it.snapshot.asker))
		return binary.AppendUvarint(b, uint64(it.snapshot.id))
	case it.row:
		return appendIndication(append(b, spooledRow), &it.Indication)
	}
	return appendIndication(append(b, spooledIndication), &it.Indication)
}

// appendIndication writes a view's number as its ticket, and its names as its sender.
func appendIndication(b []byte, ind *Indication) []byte {
	number, text := uint64(ind.Ticket), ind.Sender
	if ind.Kind == KindCancelled {
		number = uint64(ind.Request)
	} else if ind.View != nil {
		number, text = uint64(ind.View.Number), strings.Join(ind.View.Members, ",")
	}
	b = append(binary.AppendUvarint(b, uint64(len(ind.Subject))), ind.Subject...)
	for _, v := range [...]uint64{uint64(ind.Kind), uint64(ind.Order), uint64(ind.GapFrom), uint64(ind.Session), number, uint64(len(text))} {
		b = binary.AppendUvarint(b, v)
	}
	return append(binary.AppendUvarint(append(b, text...), uint64(len(ind.Data))), ind.Data...)
}

type spoolReader struct {
	rest []byte
	text string // the last one read, since a sender's messages come in rows
}

func (r *spoolReader) number() uint64 {
	v, n := binary.Uvarint(r.rest)
	r.rest = r.rest[n:]
	return v
}

func (r *spoolReader) bytes() []byte {
	n := r.number()
	b := r.rest[:n:n]
	r.rest = r.rest[n:]
	return b
}

func (r *spoolReader) item() item {
	form := r.number()
	if form == spooledSnapshotRequest {
		return item{snapshot: &snapshotRequest{asker: wire.MemberID(r.number()), id: clag.SnapshotID(r.number())}}
	}
	return item{Indication: r.indication(), row: form == spooledRow}
}

func (r *spoolReader) indication() Indication {
	ind := Indication{Subject: string(r.bytes()), Kind: Kind(r.number()), Order: Order(r.number()), GapFrom: Order(r.number())}
	ind.Session, ind.Early = SessionID(r.number()), ind.Kind == KindOrdered || ind.Kind == KindMessage && ind.Order == 0
	number := r.number()
	if text := r.bytes(); string(text) != r.text {
		r.text = string(text)
	}
	if data := r.bytes(); ind.Kind == KindView {
		ind.View = &View{ViewNumber(number), strings.Split(r.text, ",")}
	} else if ind.Kind == KindCancelled {
		ind.Request = Order(number)
	} else {
		ind.Ticket, ind.Sender, ind.Data = Ticket(number), r.text, data
	}
	return ind
}
