package wal

import (
	"bytes"
	"runtime"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/urgc/urgc/internal/wire"
)

// oneFile is a directory in memory, in which every name stands for the same bytes.
type oneFile struct {
	FS
	File
	data []byte
}

func (f oneFile) Open(string) (File, int64, error) { return f, int64(len(f.data)), nil }
func (f oneFile) ReadAt(p []byte, at int64) (int, error) {
	return bytes.NewReader(f.data).ReadAt(p, at)
}
func (oneFile) Sync() error  { return nil }
func (oneFile) Close() error { return nil }

func TestSkimmingAgreesWithReading(t *testing.T) {
	whole := write(t, true).read(t, "000000000002.log")
	next := &wire.Head{Point: wire.Point{Final: wire.Stamp{Index: 6, View: 1, Subrun: 6}}}
	require.True(t, skim(oneFile{data: whole}, 2, next))
	for i := range whole {
		flipped := bytes.Clone(whole)
		flipped[i] ^= 1 << (i % 8)
		for _, data := range [][]byte{flipped, whole[:i], append(bytes.Clone(whole), make([]byte, i+1)...)} {
			_, err := readSegment(oneFile{data: data}, 2, next)
			require.Equal(t, err == nil, skim(oneFile{data: data}, 2, next), "byte %d: %v", i, err)
		}
	}
}

func TestTheScrubberHoldsLittleOfASegment(t *testing.T) {
	const size = 4 << 20
	l := reopen(t, write(t, true))
	s, chunk := l.Segments.Last(), make([]byte, 1400)
	for i := range size / len(chunk) {
		l.Backlog.AddChunk(0, s.Head.Frontier[0]+1+wire.Seq(i), chunk)
	}
	l.Roll(s.Head, func() {})
	drain(t, l)

	check := l.Scrubber.segmentCheck(s, new(Job))
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	require.NoError(t, check())
	runtime.ReadMemStats(&after)
	require.Less(t, after.TotalAlloc-before.TotalAlloc, uint64(size/4))
}

func reopen(t *testing.T, w written) *Log {
	t.Helper()
	opt := options()
	opt.Stateful = false
	l, err := Open(w.Dir, opt)
	require.NoError(t, err)
	l.Roll(wire.Head{Self: self, Group: 1, Founders: 5, Admitted: true, Point: l.Found().Last.End}, func() {})
	drain(t, l)
	t.Cleanup(func() { _ = l.Close()() }) // some tests have broken it
	return l
}
