//go:build linux

package main

import (
	"bufio"
	"bytes"
	"io"
	"net"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	pb "go.etcd.io/raft/v3/raftpb"
	"golang.org/x/sys/unix"
)

type tappedConn struct {
	net.Conn
	seen bytes.Buffer
}

func (c *tappedConn) Read(b []byte) (int, error) { return io.TeeReader(c.Conn, &c.seen).Read(b) }

func TestFramesArriveAndOnlyTLSHidesThem(t *testing.T) {
	secure, err := encrypted([32]byte{1})
	require.NoError(t, err)
	small, large := []byte("a small entry"), bytes.Repeat([]byte("large"), 20_000)
	for name, wrap := range map[string]wrapper{"plain": plain, "tls": secure} {
		near, far := net.Pipe()
		sent := make(chan error, 1)
		go func() {
			var out frameWriter
			s, err := wrap(near, true)
			for i := uint64(0); i < 2 && err == nil; i++ {
				err = out.add(frame{&pb.Message{Commit: new(i), Entries: []*pb.Entry{{Data: large}, {Index: new(i), Data: small}}}, 7})
			}
			if err == nil {
				err = s.send(out.finish())
			}
			sent <- err
		}()
		tap := &tappedConn{Conn: far}
		s, err := wrap(tap, false)
		require.NoError(t, err)
		in := frameReader{in: bufio.NewReader(s), buffers: newBuffers(len(large))}
		for i := range uint64(2) {
			f, err := in.read()
			require.NoError(t, err)
			assert.Equal(t, []uint64{i, i, 7}, []uint64{f.GetCommit(), f.Entries[1].GetIndex(), f.stable})
			assert.True(t, bytes.Equal(large, f.Entries[0].Data) && bytes.Equal(small, f.Entries[1].Data))
		}
		require.NoError(t, <-sent)
		assert.Equal(t, name == "plain", bytes.Contains(tap.seen.Bytes(), small), name)
	}
}

func TestUDPBuffersAreCappedAndNeverRaised(t *testing.T) {
	fd, err := unix.Socket(unix.AF_INET, unix.SOCK_DGRAM, 0)
	require.NoError(t, err)
	defer unix.Close(fd)
	for _, limit := range []int{8192, 16384} {
		room, err := capUDPBuffers(unix.Getpid(), limit)
		require.NoError(t, err)
		assert.Equal(t, 2*8192, room)
		for _, option := range []int{unix.SO_RCVBUF, unix.SO_SNDBUF} {
			size, err := unix.GetsockoptInt(fd, unix.SOL_SOCKET, option)
			require.NoError(t, err)
			assert.Equal(t, 2*8192, size)
		}
	}
}
