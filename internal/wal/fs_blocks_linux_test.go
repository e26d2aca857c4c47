package wal

import (
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/urgc/urgc/internal/wire"
)

func blocksOf(t *testing.T, file File) *blockFile {
	b, ok := file.(*blockFile)
	require.True(t, ok)
	return b
}

func TestABlockFileHoldsWhatWasWritten(t *testing.T) {
	for _, direct := range []bool{true, false} {
		path, r := t.TempDir(), rand.New(rand.NewPCG(1, 2))
		dir, err := OpenDir(path)
		require.NoError(t, err)
		t.Cleanup(func() { assert.NoError(t, dir.Close()) })
		want := []byte("a start that is no whole block")
		require.NoError(t, os.WriteFile(filepath.Join(path, "f"), want, 0o600))
		file, err := dir.Edit("f")
		require.NoError(t, err)
		file, err = inBlocks(file, int64(len(want)), true)
		require.NoError(t, err)
		blocksOf(t, file).setDirect(direct)

		for range 40 {
			toBlock := blockSize - len(want)%blockSize
			sizes := []int{1, 100, toBlock, smallWrite + 1, toBlock + 16*blockSize, blockBuffer + 5}
			// Half of them lie in memory as they will in the file.
			skip := (len(want) + r.IntN(2)) % blockSize
			p := make([]byte, blockBuffer+2*blockSize)[skip:][:sizes[r.IntN(len(sizes))]]
			for i := range p {
				p[i] = byte(1 + r.IntN(255))
			}
			pieces := [][]byte{p}
			if cut := toBlock + r.IntN(2)*blockSize; cut < len(p) && r.IntN(2) == 0 {
				pieces = [][]byte{p[:cut], p[cut:]}
			}
			require.NoError(t, blocksOf(t, file).writePieces(pieces, int64(len(want))))
			if want = append(want, p...); r.IntN(3) == 0 {
				continue
			}
			require.NoError(t, file.Sync())
			got, err := os.ReadFile(filepath.Join(path, "f"))
			require.NoError(t, err)
			require.True(t, slices.Equal(append(slices.Clone(want), make([]byte, len(got)-len(want))...), got), "only zeros may follow")
		}
		require.NoError(t, file.Sync())
		require.NoError(t, file.Close())
		got, err := os.ReadFile(filepath.Join(path, "f"))
		require.NoError(t, err)
		assert.True(t, slices.Equal(want, got), "the zeros are cut off")
	}
}

func TestTheZerosThatAKilledMemberLeavesAreNoTornWrite(t *testing.T) {
	w := write(t, true)
	l, err := Open(w.Dir, options())
	require.NoError(t, err)
	head := l.Segments.Last().Head
	head.Point, head.Fresh = l.Found().Last.End, false
	l.Roll(head, func() {})
	drain(t, l)
	name, vote := l.Segments.Last().Number.name(logSuffix), wire.Vote{Promised: 99}
	l.Backlog.AddVote(vote)
	drain(t, l)
	size := len(w.read(t, name))
	require.Greater(t, size, int(l.Segments.Last().Size)+padding/2)
	vote.Promised++
	l.Backlog.AddVote(vote)
	drain(t, l)
	assert.Len(t, w.read(t, name), size, "a small write has changed the length")
	require.NoError(t, blocksOf(t, l.appender.writer.file).dataFile.Close())

	l, err = Open(w.Dir, options())
	require.NoError(t, err)
	assert.Zero(t, l.Found().Torn)
	assert.Equal(t, vote, l.Found().Last.Vote)
	assert.Len(t, w.read(t, name), int(l.Segments.Last().Size))
}

func TestALargeBatchLiesInMemoryAsInItsFile(t *testing.T) {
	pool := newPagePool(maxSegment)
	for _, offset := range []int64{20, blockSize - 1, 5 * blockSize} {
		b := pool.begin(offset, 0)
		for range 1000 {
			pool.add(&b, make([]byte, 1400))
		}
		assert.True(t, inPlace(b.pieces(), offset))
		pool.free(&b)
	}
}
