package wal

import (
	"bufio"
	"encoding/binary"
	"hash/crc32"
	"io"

	"github.com/urgc/urgc/internal/wire"
)

// skimBuffer is how much of a segment skim reads at a time. It holds any record.
const skimBuffer = 256 << 10

// skim reports whether readSegment would accept a segment that is not the last, and holds
// only a little of it at a time. To read each whole would let a member's heap grow to twice
// its size. If it reports false, readSegment has the last word, and names the damage.
func skim(fs FS, n Number, next *wire.Head) bool {
	name := n.name(logSuffix)
	file, size, err := fs.Open(name)
	if err != nil {
		return false
	}
	defer file.Close()
	s := skimmer{in: bufio.NewReaderSize(io.NewSectionReader(file, 0, size), int(min(size, skimBuffer)))}
	if s.salt, err = readPreamble(name, s.take(preambleSize)); err != nil {
		return false
	}
	for count := 0; s.offset < size || count < bornWith; count++ {
		if !s.batch(count == 0) {
			return false
		}
	}
	return next.Fresh || next.Final == s.contents.End.Final
}

type skimmer struct {
	in       *bufio.Reader
	salt     salt
	offset   int64
	contents Contents // whose payloads are not to be read, since the buffer moves on
}

// take returns the next bytes, which last until the next read, or nil.
func (s *skimmer) take(n int) []byte {
	b, err := s.in.Peek(n)
	if err != nil {
		return nil
	}
	_, _ = s.in.Discard(n) // they are in the buffer
	s.offset += int64(n)
	return b
}

func (s *skimmer) batch(isHead bool) bool {
	at := s.offset
	header := s.take(batchHeader)
	left, ok := s.salt.header(header, at)
	if !ok {
		return false
	}
	stated, sum := binary.BigEndian.Uint32(header[8:]), uint32(s.salt)
	if isHead {
		head := s.take(left)
		return s.salt.sum(head) == stated && s.contents.begin(head)
	}
	for left != 0 {
		record := s.record(left)
		if record == nil || !s.contents.apply(record) {
			return false
		}
		left, sum = left-len(record), crc32.Update(sum, wire.Castagnoli, record)
	}
	return sum == stated
}

// record returns the next record, or nil unless it ends within so many bytes.
func (s *skimmer) record(within int) []byte {
	start, err := s.in.Peek(min(within, 1+binary.MaxVarintLen64))
	if err != nil {
		return nil
	}
	size, n := binary.Uvarint(start[1:])
	if n <= 0 || size > uint64(within-1-n) {
		return nil
	}
	return s.take(1 + n + int(size))
}
