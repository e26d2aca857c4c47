package wal

import (
	"slices"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/urgc/urgc/internal/wire"
)

// overtaken is a directory whose files lack some bytes at the first read, as if the writer
// had passed the reader there.
type overtaken struct {
	FS
	from, to int
}

func (o *overtaken) Open(name string) (File, int64, error) {
	file, size, err := o.FS.Open(name)
	return overtakenFile{file, o}, size, err
}

type overtakenFile struct {
	File
	dir *overtaken
}

func (f overtakenFile) ReadAt(p []byte, offset int64) (int, error) {
	n, err := f.File.ReadAt(p, offset)
	clear(p[f.dir.from:f.dir.to])
	f.dir.from, f.dir.to = 0, 0
	return n, err
}

func TestAWriteThatOvertakesAReaderIsNoDamage(t *testing.T) {
	w := write(t, false)
	v, err := readSegment(&overtaken{FS: w.Dir, from: w.lastSize[1], to: w.lastSize[2]}, 3, nil)
	require.NoError(t, err)
	assert.Len(t, v.Entries, 3)
}

// The cache would wait for ever for a segment of which it was given a part.
func TestADamagedSegmentHasNoContents(t *testing.T) {
	w := write(t, false)
	name := Number(3).name(logSuffix)
	data := slices.Clone(w.read(t, name))
	data[w.lastSize[1]+batchHeader] ^= 1
	w.put(t, name, data)
	for _, next := range []*wire.Head{nil, {}} {
		v, err := readSegment(w.Dir, 3, next)
		require.ErrorIs(t, err, ErrDamaged)
		assert.Nil(t, v)
	}
}
