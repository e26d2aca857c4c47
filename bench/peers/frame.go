//go:build linux

package main

import (
	"bufio"
	"encoding/binary"
	"fmt"
	"io"
	"net"
	"slices"

	pb "go.etcd.io/raft/v3/raftpb"
	"google.golang.org/protobuf/proto"
)

// A frame is a header, a Raft message without its entries, and then each entry.
// Entries stay out of the protobuf so that the kernel reads and writes their
// data in place.
const (
	frameHeader = 4 + 4 + 8 // the message's length, the number of entries, stable
	entryHeader = 8 + 8 + 4 // term, index, the data's length
	// maxPart is far above any message or pack, and maxEntries above any window.
	maxPart    = 64 << 20
	maxEntries = 1 << 20
	// copyBelow is the size under which a copy is cheaper than another iovec.
	copyBelow = 2 << 10
)

type frame struct {
	*pb.Message
	// stable is an index that every live member's log has reached.
	stable uint64
}

// frameWriter gathers frames for one write.
type frameWriter struct {
	parts net.Buffers
	// scratch holds all but large data. What follows cut is not in parts yet.
	scratch   []byte
	cut, size int
}

func (w *frameWriter) add(f frame) (err error) {
	entries, start := f.Entries, len(w.scratch)
	f.Entries = nil
	b := slices.Grow(w.scratch, frameHeader)[:start+frameHeader]
	if b, err = (proto.MarshalOptions{}).MarshalAppend(b, f.Message); err != nil {
		return err
	}
	binary.LittleEndian.PutUint32(b[start:], uint32(len(b)-start-frameHeader))
	binary.LittleEndian.PutUint32(b[start+4:], uint32(len(entries)))
	binary.LittleEndian.PutUint64(b[start+8:], f.stable)
	for _, entry := range entries {
		if b = appendEntryHeader(b, entry); len(entry.Data) < copyBelow {
			b = append(b, entry.Data...)
			continue
		}
		w.parts, w.cut = append(w.parts, b[w.cut:], entry.Data), len(b)
		w.size += len(entry.Data)
	}
	w.scratch, w.size = b, w.size+len(b)-start
	return nil
}

// appendEntryHeader leaves out the type, since the group never changes.
func appendEntryHeader(b []byte, entry *pb.Entry) []byte {
	b = binary.LittleEndian.AppendUint64(b, entry.GetTerm())
	b = binary.LittleEndian.AppendUint64(b, entry.GetIndex())
	return binary.LittleEndian.AppendUint32(b, uint32(len(entry.Data)))
}

// finish returns what was added, which is valid until the next add.
func (w *frameWriter) finish() net.Buffers {
	w.parts = append(w.parts, w.scratch[w.cut:])
	parts := w.parts
	*w = frameWriter{parts: parts[:0], scratch: w.scratch[:0]}
	return parts
}

// errOversized is a fault of the benchmark, unlike the end of a connection.
var errOversized = fmt.Errorf("a frame has a part over %d bytes, or over %d entries", maxPart, maxEntries)

type frameReader struct {
	in      *bufio.Reader
	buffers *buffers
	scratch []byte
}

func (r *frameReader) next(n uint32) ([]byte, error) {
	if n > maxPart {
		return nil, errOversized
	}
	r.scratch = slices.Grow(r.scratch[:0], int(n))[:n]
	_, err := io.ReadFull(r.in, r.scratch)
	return r.scratch, err
}

func (r *frameReader) read() (frame, error) {
	b, err := r.next(frameHeader)
	if err != nil {
		return frame{}, err
	}
	f, count := frame{Message: &pb.Message{}, stable: binary.LittleEndian.Uint64(b[8:])}, binary.LittleEndian.Uint32(b[4:])
	if count > maxEntries {
		return f, errOversized
	}
	if b, err = r.next(binary.LittleEndian.Uint32(b)); err != nil {
		return f, err
	}
	if err := proto.Unmarshal(b, f.Message); err != nil {
		return f, err
	}
	f.Entries = make([]*pb.Entry, count)
	for i := range f.Entries {
		if f.Entries[i], err = r.readEntry(); err != nil {
			return f, err
		}
	}
	return f, nil
}

func (r *frameReader) readEntry() (*pb.Entry, error) {
	b, err := r.next(entryHeader)
	if err != nil {
		return nil, err
	}
	size := binary.LittleEndian.Uint32(b[16:])
	if size > maxPart {
		return nil, errOversized
	}
	entry := &pb.Entry{
		Term: new(binary.LittleEndian.Uint64(b)), Index: new(binary.LittleEndian.Uint64(b[8:])), Data: r.buffers.get(int(size)),
	}
	_, err = io.ReadFull(r.in, entry.Data)
	return entry, err
}
