//go:build linux

package main

import (
	"bytes"
	"encoding/binary"
	"hash/crc32"
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	pb "go.etcd.io/raft/v3/raftpb"
)

// recovered returns the entries that a restart would find, and the last vote.
func recovered(t *testing.T, dir string) (entries map[uint64][]byte, vote uint64) {
	t.Helper()
	paths, err := filepath.Glob(filepath.Join(dir, "*"))
	require.NoError(t, err)
	entries = map[uint64][]byte{}
	for _, path := range paths {
		b, err := os.ReadFile(path)
		require.NoError(t, err)
		for generation := binary.LittleEndian.Uint64(b[8:]); generation > 0 && len(b) > 0 && binary.LittleEndian.Uint64(b[8:]) == generation; {
			size := int(binary.LittleEndian.Uint32(b[4:]))
			require.Equal(t, binary.LittleEndian.Uint32(b), crc32.Checksum(b[4:size], castagnoli))
			vote = max(vote, binary.LittleEndian.Uint64(b[24:]))
			for rest := b[walHeader:size]; len(rest) > 0; {
				end := entryHeader + binary.LittleEndian.Uint32(rest[16:])
				entries[binary.LittleEndian.Uint64(rest[8:])], rest = rest[entryHeader:end], rest[end:]
			}
			b = b[(size+walBlock-1)&^(walBlock-1):]
		}
	}
	return entries, vote
}

func TestTheLogOverwritesOnlyWhatIsCompacted(t *testing.T) {
	const last = 40
	data := func(index uint64) []byte { return bytes.Repeat([]byte{byte(index)}, 500*int(index)) }
	for _, kept := range []uint64{1, 10, last} {
		dir := t.TempDir()
		w, err := openWAL(dir, 4*walBlock)
		require.NoError(t, err)
		for index := uint64(1); index <= last; index++ {
			m := &pb.Message{Entries: []*pb.Entry{{Index: new(index), Data: data(index)}}}
			require.NoError(t, w.save([]*pb.Message{m}, index-min(index, kept)))
		}
		require.NoError(t, w.save([]*pb.Message{{Term: new(uint64(2)), Vote: new(uint64(3))}}, last-kept))

		entries, vote := recovered(t, dir)
		assert.EqualValues(t, 3, vote)
		for index := last - kept + 1; index <= last; index++ {
			assert.True(t, bytes.Equal(data(index), entries[index]), "entry %d of the last %d", index, kept)
		}
		assert.LessOrEqual(t, len(w.segments), walPrepared+int(kept))
	}
}
