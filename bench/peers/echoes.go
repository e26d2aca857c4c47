//go:build linux

package main

import (
	"encoding/binary"
	"slices"
	"sync"

	pb "go.etcd.io/raft/v3/raftpb"
)

// echoes keeps a leader from sending a follower's packs back to it, as urgc sends
// no member its own messages. The follower keeps what it forwards over a link, and the
// first append of such a pack carries only its header. Raft sees whole entries at
// both ends. It is safe for concurrent use.
type echoes struct {
	self, peer uint32

	mu sync.Mutex
	// kept holds own packs that went to the peer, and heard the peer's that came
	// from it, by number. Only a proposal that an election drops stays for good.
	kept  map[uint64][]byte
	heard map[uint64]bool
}

func newEchoes(self, peer int) *echoes {
	return &echoes{self: uint32(self), peer: uint32(peer), kept: map[uint64][]byte{}, heard: map[uint64]bool{}}
}

// packOf returns the number of a pack, if it is that sender's.
func packOf(sender uint32, data []byte) (number uint64, ok bool) {
	if len(data) < packHeader || binary.LittleEndian.Uint32(data) != sender {
		return 0, false
	}
	return binary.LittleEndian.Uint64(data[4:]), true
}

// leaving takes a message before it is written.
func (e *echoes) leaving(m *pb.Message) {
	e.mu.Lock()
	defer e.mu.Unlock()
	m.Entries = slices.Clone(m.Entries) // The log has them too.
	for i, entry := range m.Entries {
		if number, ok := packOf(e.self, entry.Data); ok && m.GetType() == pb.MsgProp {
			e.kept[number] = entry.Data
		} else if number, ok := packOf(e.peer, entry.Data); ok && m.GetType() == pb.MsgApp && e.heard[number] {
			delete(e.heard, number)
			header := binary.LittleEndian.AppendUint64(binary.LittleEndian.AppendUint32(make([]byte, 0, packHeader), e.peer), number)
			m.Entries[i] = &pb.Entry{Term: entry.Term, Index: entry.Index, Data: header}
		}
	}
}

// arriving takes a message that was read. A header whose pack is not kept stays
// as it is, and the members then disagree.
func (e *echoes) arriving(m *pb.Message) {
	e.mu.Lock()
	defer e.mu.Unlock()
	for _, entry := range m.Entries {
		if number, ok := packOf(e.peer, entry.Data); ok && m.GetType() == pb.MsgProp {
			e.heard[number] = true
		} else if number, ok := packOf(e.self, entry.Data); ok && len(entry.Data) == packHeader && e.kept[number] != nil {
			entry.Data = e.kept[number]
			delete(e.kept, number)
		}
	}
}
