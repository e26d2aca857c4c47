//go:build linux

package main

import (
	"encoding/binary"

	pb "go.etcd.io/raft/v3/raftpb"
)

// ticketSize is below packHeader, so a ticket is never taken for a pack.
const ticketSize = 4

// tickets spares the leader a copy of every pack. etcd/raft 3.7 clones what is
// proposed, which earlier versions did not, so it is given tickets to clone, and
// the packs are put back before its next Ready is acted on.
type tickets struct{ packs [][]byte }

func (t *tickets) issue(entries []*pb.Entry) {
	for _, entry := range entries {
		ticket := binary.LittleEndian.AppendUint32(nil, uint32(len(t.packs)))
		t.packs, entry.Data = append(t.packs, entry.Data), ticket
	}
}

// redeem takes the messages of a Ready, which hold every entry new since the last.
func (t *tickets) redeem(messages []*pb.Message) {
	if len(t.packs) == 0 {
		return
	}
	for _, m := range messages {
		for _, entry := range m.Entries {
			if len(entry.Data) == ticketSize {
				entry.Data = t.packs[binary.LittleEndian.Uint32(entry.Data)]
			}
		}
	}
	t.packs = t.packs[:0]
}
