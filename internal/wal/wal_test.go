package wal

import (
	"bytes"
	"encoding/binary"
	"io"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/urgc/urgc/internal/wire"
)

var self = wire.Member{ID: 7, Name: "a"}

func options() Options {
	return Options{Cluster: "urgc", Self: self, Founders: 5, Stateful: true, Salt: 99}
}

func drain(t testing.TB, l *Log) {
	t.Helper()
	for !l.Idle() {
		for lane := range Lanes {
			if job := l.Take(lane); job != nil {
				job.Run()
				l.Finish(job)
			}
		}
	}
	require.NoError(t, l.Err())
}

// written is a directory of three segments, each with three entries in a write of
// their own. The second has a checkpoint and a snapshot.
type written struct {
	*Dir
	path     string
	lastSize []int // of the last segment, after each write
}

func write(t testing.TB, closed bool) written {
	w := written{path: t.TempDir()}
	var err error
	w.Dir, err = OpenDir(w.path)
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, w.Close()) })
	l, err := Open(w.Dir, options())
	require.NoError(t, err)
	at := wire.Point{View: 1, Members: []wire.Member{self}, Frontier: []wire.Seq{0}}
	for n := range 3 {
		l.Roll(wire.Head{Self: self, Group: 1, Founders: 5, Admitted: true, Fresh: n == 0, Point: at}, func() {})
		if n == 1 {
			l.Checkpoints.Save(l.Segments.Last(), 4, (&wire.Checkpoint{Point: at, Order: 4, Partials: make([][]byte, 1)}).Append(nil))
			l.Checkpoints.SaveState(l.Segments.Last(), bytes.NewBufferString("the state"), func() {})
		}
		drain(t, l)
		w.lastSize = []int{int(l.Segments.Last().Size)}
		for range 3 {
			at.Frontier[0]++
			next := wire.Stamp{Index: at.Final.Index + 1, View: 1, Subrun: at.Final.Subrun + 1}
			l.Backlog.AddChunk(0, at.Frontier[0], wire.AppendMessage(nil, []byte("hello")))
			l.Backlog.AddEntry(&wire.Entry{Stamp: next, Parent: at.Final, Cuts: []wire.Cut{{UpTo: at.Frontier[0]}}})
			l.Backlog.AddVote(wire.Vote{Promised: next.Subrun + 1, Accepted: next.Subrun, Tip: next})
			l.Backlog.AddFinal(next)
			drain(t, l)
			at.Final, w.lastSize = next, append(w.lastSize, int(l.Segments.Last().Size))
		}
	}
	if closed {
		require.NoError(t, l.Close()())
	} else {
		l.appender.writer.close()
	}
	return w
}

func (w written) read(t testing.TB, name string) []byte {
	data, err := os.ReadFile(filepath.Join(w.path, name))
	require.NoError(t, err)
	return data
}

func (w written) put(t testing.TB, name string, data []byte) {
	require.NoError(t, os.WriteFile(filepath.Join(w.path, name), data, 0o600))
}

func (w written) inspect() (end wire.Index, err error) {
	err = Inspect(w.Dir, func(_ *Segment, _ *wire.Checkpoint, v *Contents) error {
		end = v.End.Final.Index
		return nil
	})
	return end, err
}

const lastName = "000000000003.log"

func TestOpenFindsTheVoteAndTheSnapshot(t *testing.T) {
	opt := options()
	opt.Self.ID = 8
	l, err := Open(write(t, true).Dir, opt)
	require.NoError(t, err)
	found := l.Found()
	defer found.State.Close()
	assert.Equal(t, self, found.Self)
	assert.Equal(t, wire.Vote{Promised: 10, Accepted: 9, Tip: wire.Stamp{Index: 9, View: 1, Subrun: 9}}, found.Last.Vote)
	assert.Equal(t, wire.Order(4), found.Start.Order)
	state, err := io.ReadAll(found.State)
	require.NoError(t, err)
	assert.Equal(t, "the state", string(state))
}

func TestDamageToAnyByteIsNamed(t *testing.T) {
	w := write(t, true)
	names, err := w.List()
	require.NoError(t, err)
	require.Len(t, names, 6)
	for _, name := range names {
		whole := w.read(t, name)
		for i := range whole {
			data := bytes.Clone(whole)
			data[i] ^= 0x10
			w.put(t, name, data)
			end, err := w.inspect()
			if name == lastName && i >= len(whole)-batchHeader {
				require.NoError(t, err, "the batch at the very end is empty")
				require.Equal(t, wire.Index(9), end)
				continue
			}
			require.ErrorIs(t, err, ErrDamaged, "byte %d of %s", i, name)
			require.ErrorContains(t, err, name)
		}
		w.put(t, name, whole)
	}
}

func TestAZeroedBatchIsNotTheEndOfTheLog(t *testing.T) {
	w := write(t, false)
	data := w.read(t, lastName)
	clear(data[w.lastSize[0]:w.lastSize[2]])
	w.put(t, lastName, data)
	_, err := Open(w.Dir, options())
	require.ErrorIs(t, err, ErrDamaged)
	assert.Equal(t, data, w.read(t, lastName), "a damaged file must stay as it is")
}

func TestGarbageOverSeveralWritesIsNotATornOne(t *testing.T) {
	w := write(t, false)
	data := w.read(t, lastName)
	for i := w.lastSize[1] + batchHeader; i < len(data); i++ {
		data[i] ^= 0x55
	}
	w.put(t, lastName, data)
	_, err := Open(w.Dir, options())
	require.ErrorIs(t, err, ErrDamaged)
	assert.Equal(t, data, w.read(t, lastName))
}

func TestATornWriteIsDroppedWhole(t *testing.T) {
	w := write(t, false)
	whole, opt := w.read(t, lastName), options()
	opt.Stateful = false
	require.Len(t, whole, w.lastSize[3])
	start := w.lastSize[2]
	for at := start + 1; at < len(whole); at += 5 {
		for _, data := range [][]byte{
			whole[:at],
			slices.Concat(whole[:at], make([]byte, 4096)),
			slices.Concat(whole[:start], make([]byte, at-start+3), whole[min(at+3, len(whole)):]),
		} {
			w.put(t, lastName, data)
			l, err := Open(w.Dir, opt)
			require.NoError(t, err)
			require.Equal(t, wire.Index(8), l.Found().Last.End.Final.Index)
			require.Equal(t, wire.Subrun(8), l.Found().Last.Vote.Accepted)
			require.Equal(t, whole[:start], w.read(t, lastName))
		}
	}
}

func TestAMissingOrShortSegmentIsDamage(t *testing.T) {
	const middle = "000000000002.log"
	w := write(t, true)
	data := w.read(t, middle)
	w.put(t, middle, data[:len(data)-(w.lastSize[3]-w.lastSize[2])])
	_, err := w.inspect()
	assert.ErrorContains(t, err, "ends before the next")

	require.NoError(t, os.Remove(filepath.Join(w.path, middle)))
	l, err := Open(w.Dir, options())
	require.NoError(t, err)
	require.NoError(t, l.Found().State.Close())
	assert.ErrorContains(t, l.Health.Damage(), middle)
	need, _ := l.Mender.NextMend()
	assert.Equal(t, wire.Stretch{Floor: 3, To: 6}, need.Stretch)

	// Nobody else has the votes in the last.
	require.NoError(t, os.Remove(filepath.Join(w.path, lastName)))
	_, err = Open(w.Dir, options())
	assert.ErrorIs(t, err, ErrDamaged)
	assert.ErrorContains(t, err, middle)
	assert.ErrorContains(t, err, "keep this directory")
}

func TestRefusals(t *testing.T) {
	w := write(t, true)
	for phrase, change := range map[string]func(*Options){
		`the member "a", not to "b"`:     func(o *Options) { o.Self.Name = "b" },
		`the cluster "urgc", not of "x"`: func(o *Options) { o.Cluster = "x" },
		"other founders":                 func(o *Options) { o.Founders++ },
	} {
		opt := options()
		change(&opt)
		_, err := Open(w.Dir, opt)
		assert.ErrorIs(t, err, ErrRefused)
		assert.ErrorContains(t, err, phrase)
	}
	for _, open := range []func(string) (*Dir, error){OpenDir, ReadDir} {
		_, err := open(w.path)
		assert.ErrorContains(t, err, "another process is using")
	}

	data := w.read(t, lastName)
	binary.BigEndian.PutUint32(data[len(magic):], uint32(latestFormat)+1)
	binary.BigEndian.PutUint32(data[preambleSize-4:], salt(0).sum(data[:preambleSize-4]))
	w.put(t, lastName, data)
	_, err := Open(w.Dir, options())
	assert.ErrorIs(t, err, ErrRefused)
	assert.ErrorContains(t, err, "newer release")
}

// FuzzSegment gets past the checksums, to the records.
func FuzzSegment(f *testing.F) {
	w := write(f, false)
	data := w.read(f, lastName)
	s, err := readPreamble(lastName, data)
	require.NoError(f, err)
	head, _ := s.batchAt(data, preambleSize)
	batch, _ := s.batchAt(data, w.lastSize[0])
	f.Add(head, batch)
	f.Fuzz(func(t *testing.T, head, batch []byte) {
		var v Contents
		if !v.begin(head) || !v.apply(batch) {
			return
		}
		for _, entry := range v.Entries {
			for _, c := range entry.Cuts {
				if c.UpTo > v.Head.Frontier[c.Source] {
					require.NotNil(t, v.Chunk(v.Head.Members[c.Source].ID, c.UpTo))
				}
			}
		}
	})
}
