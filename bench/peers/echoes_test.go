//go:build linux

package main

import (
	"bytes"
	"testing"

	"github.com/stretchr/testify/assert"
	pb "go.etcd.io/raft/v3/raftpb"
)

func TestAPackGoesBackToItsSenderAsAHeaderOnce(t *testing.T) {
	pack := []byte("\x01\x00\x00\x00" + "\x07\x00\x00\x00\x00\x00\x00\x00" + "payload")
	follower, leader := newEchoes(1, 0), newEchoes(0, 1)
	cross := func(from, to *echoes, kind pb.MessageType) (sent int) {
		log := []*pb.Entry{{Data: pack}}
		out := &pb.Message{Type: &kind, Entries: log}
		from.leaving(out)
		in := &pb.Message{Type: &kind, Entries: []*pb.Entry{{Data: bytes.Clone(out.Entries[0].Data)}}}
		to.arriving(in)
		assert.Equal(t, pack, in.Entries[0].Data)
		assert.Equal(t, pack, log[0].Data)
		return len(out.Entries[0].Data)
	}
	assert.Equal(t, len(pack), cross(leader, follower, pb.MsgApp), "it was proposed to an earlier leader")
	assert.Equal(t, len(pack), cross(follower, leader, pb.MsgProp))
	assert.Equal(t, packHeader, cross(leader, follower, pb.MsgApp))
	assert.Equal(t, len(pack), cross(leader, follower, pb.MsgApp), "the follower keeps it no longer")
	assert.Empty(t, follower.kept)
}
