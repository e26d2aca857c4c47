//go:build linux

package main

import (
	"encoding/binary"
	"errors"
	"hash/crc32"
	"os"
	"path/filepath"
	"strconv"

	pb "go.etcd.io/raft/v3/raftpb"
	"golang.org/x/sys/unix"

	"github.com/urgc/urgc/bench/internal/worker"
)

const (
	walSegment = 16 << 20
	// walPrepared segments are filled before the run, as they would be in any
	// log that has been in use for a second.
	walPrepared = 3
	walBlock    = 4096
	// A record's header is its checksum, its length, its segment's generation,
	// the term and the vote.
	walHeader = 4 + 4 + 8 + 8 + 8
)

// wal is the fastest honest log that we know for etcd/raft: for each batch one
// CRC-32C, one direct write of whole blocks, and one fdatasync. It overwrites
// segments whose entries are compacted, so a sync has no metadata to commit.
type wal struct {
	dir         string
	segmentSize int
	// segments is ordered by age, and the last is written at offset.
	segments []segment
	offset   int
	// generation tells a segment's records from those of its earlier uses.
	generation uint64
	term, vote uint64
	buf        []byte
}

type segment struct {
	file      *os.File
	lastIndex uint64
}

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

func openWAL(dir string, segmentSize int) (*wal, error) {
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return nil, err
	}
	buf, err := worker.DirectBuffer(segmentSize)
	if err != nil {
		return nil, err
	}
	w := &wal{dir: dir, segmentSize: segmentSize, generation: 1, buf: buf}
	for range walPrepared {
		if err := w.grow(); err != nil {
			return nil, err
		}
		if err := w.write(w.buf); err != nil {
			return nil, err
		}
		w.offset = 0
	}
	return w, nil
}

func (w *wal) grow() error {
	file, err := worker.OpenDirect(filepath.Join(w.dir, strconv.Itoa(len(w.segments))))
	if err != nil {
		return err
	}
	w.segments = append(w.segments, segment{file: file})
	dir, err := os.Open(w.dir)
	if err != nil {
		return err
	}
	return errors.Join(dir.Sync(), dir.Close())
}

func (w *wal) roll(compacted uint64) error {
	w.offset, w.generation = 0, w.generation+1
	if w.segments[0].lastIndex > compacted {
		return w.grow()
	}
	w.segments = append(w.segments[1:], w.segments[0])
	return nil
}

func (w *wal) write(blocks []byte) error {
	file := w.segments[len(w.segments)-1].file
	if _, err := file.WriteAt(blocks, int64(w.offset)); err != nil {
		return err
	}
	w.offset += len(blocks)
	return unix.Fdatasync(int(file.Fd()))
}

// save makes a batch of MsgStorageAppend durable. A commit index alone need not be.
func (w *wal) save(batch []*pb.Message, compacted uint64) error {
	size, voted := walHeader, false
	for _, m := range batch {
		if m.Term != nil && (m.GetTerm() != w.term || m.GetVote() != w.vote) {
			w.term, w.vote, voted = m.GetTerm(), m.GetVote(), true
		}
		for _, entry := range m.Entries {
			size += entryHeader + len(entry.Data)
		}
	}
	if size == walHeader && !voted {
		return nil
	}
	padded := (size + walBlock - 1) &^ (walBlock - 1)
	if padded > len(w.buf) {
		buf, err := worker.DirectBuffer(2 * padded)
		if err != nil {
			return err
		}
		w.buf = buf
	}
	if w.offset > 0 && w.offset+padded > w.segmentSize {
		if err := w.roll(compacted); err != nil {
			return err
		}
	}
	b := binary.LittleEndian.AppendUint32(w.buf[:4], uint32(size))
	for _, v := range [...]uint64{w.generation, w.term, w.vote} {
		b = binary.LittleEndian.AppendUint64(b, v)
	}
	current := &w.segments[len(w.segments)-1]
	for _, m := range batch {
		for _, entry := range m.Entries {
			b = append(appendEntryHeader(b, entry), entry.Data...)
			current.lastIndex = max(current.lastIndex, entry.GetIndex())
		}
	}
	binary.LittleEndian.PutUint32(b, crc32.Checksum(b[4:], castagnoli))
	return w.write(b[:padded])
}
