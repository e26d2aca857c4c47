package clag

import (
	"bytes"
	"encoding/binary"
	"hash/crc32"
	"io/fs"
	"maps"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/urgc/urgc/internal/wal"
	"github.com/urgc/urgc/internal/wire"
)

// memoryDir is a directory that costs no sync.
type memoryDir map[string]*memoryFile

type memoryFile struct{ data []byte }

func (d memoryDir) List() ([]string, error) { return slices.Sorted(maps.Keys(d)), nil }
func (d memoryDir) Sync() error             { return nil }

func (d memoryDir) Create(name string) (wal.File, error) {
	d[name] = &memoryFile{}
	return d[name], nil
}

func (d memoryDir) Open(name string) (wal.File, int64, error) {
	if f := d[name]; f != nil {
		return f, int64(len(f.data)), nil
	}
	return nil, 0, fs.ErrNotExist
}

func (d memoryDir) Edit(name string) (wal.File, error) { return d[name], nil }

func (d memoryDir) Rename(from, to string) error {
	d[to] = d[from]
	return d.Remove(from)
}

func (d memoryDir) Remove(name string) error {
	delete(d, name)
	return nil
}

func (f *memoryFile) ReadAt(p []byte, at int64) (int, error) {
	return bytes.NewReader(f.data).ReadAt(p, at)
}
func (f *memoryFile) Close() error { return nil }
func (f *memoryFile) Sync() error  { return nil }

func (f *memoryFile) WriteAt(p []byte, at int64) (int, error) {
	f.data = append(f.data[:at], p...)
	return len(p), nil
}

func (f *memoryFile) Truncate(size int64) error {
	f.data = f.data[:size]
	return nil
}

// smallBackup has two segments, a checkpoint and a snapshot.
func smallBackup(t testing.TB) []byte {
	dir, members := memoryDir{}, []wire.Member{{ID: 7, Name: "a"}, {ID: 8, Name: "b"}}
	log, err := wal.Open(dir, wal.Options{Cluster: "urgc", Self: members[0]})
	require.NoError(t, err)
	at := wire.Point{View: 1, Members: members, Frontier: []wire.Seq{0, 0}}
	for n := range 2 {
		log.Roll(wire.Head{Self: members[0], Group: 1, Admitted: true, Fresh: n == 0, Point: at}, func() {})
		if n == 1 {
			log.Checkpoints.Save(log.Segments.Last(), 2, (&wire.Checkpoint{Point: at, Order: 2, Partials: make([][]byte, 2)}).Append(nil))
			log.Checkpoints.SaveState(log.Segments.Last(), bytes.NewBufferString("the state"), func() {})
		}
		at.Frontier[n]++
		next := wire.Stamp{Index: at.Final.Index + 1, View: 1, Subrun: at.Final.Subrun + 1}
		log.Backlog.AddChunk(wire.Rank(n), 1, wire.AppendMessage(nil, []byte("hello")))
		log.Backlog.AddEntry(&wire.Entry{Stamp: next, Parent: at.Final, Cuts: []wire.Cut{{Source: wire.Rank(n), UpTo: 1}}})
		log.Backlog.AddFinal(next)
		at.Final = next
	}
	for !log.Idle() {
		for lane := range wal.Lanes {
			if job := log.Take(lane); job != nil {
				job.Run()
				log.Finish(job)
			}
		}
	}
	backup, err := log.Archive.Backup(at.Final, 3)
	require.NoError(t, err)
	require.NoError(t, backup.Open(dir))
	var file bytes.Buffer
	require.NoError(t, backup.Write(&file))
	return file.Bytes()
}

// withChecksums mends those of the frames, so that a change reaches what lies behind them.
func withChecksums(file []byte) []byte {
	file = slices.Clone(file)
	var sum uint32
	for at := 16; at+5 <= len(file); {
		end := int64(at) + 5 + int64(binary.BigEndian.Uint32(file[at+1:]))
		if end+4 > int64(len(file)) {
			break
		}
		sum = crc32.Update(sum, crc32.MakeTable(crc32.Castagnoli), file[at:end])
		binary.BigEndian.PutUint32(file[end:], sum)
		at = int(end) + 4
	}
	return file
}

// restoreOrRefuse requires a whole directory, or none.
func restoreOrRefuse(t *testing.T, file []byte) error {
	dir, self := memoryDir{}, wire.Member{ID: 1 << 60, Name: "a"}
	_, refusal := Restore(dir, bytes.NewReader(file), NewGroup{ID: 1<<60 + 1, Cluster: "new", Self: self, Founders: []string{"a"}, Features: wire.Supported})
	if refusal != nil {
		require.Empty(t, dir)
		return refusal
	}
	var replay replayed
	require.NoError(t, wal.Inspect(dir, replay.visit))
	log, err := wal.Open(dir, wal.Options{Cluster: "new", Self: wire.Member{ID: 1, Name: "a"}, Stateful: true})
	require.NoError(t, err)
	require.NotNil(t, log.Found().Start)
	require.Equal(t, []wire.Member{self}, log.Found().Last.End.Members)
	return nil
}

func TestEveryDamagedByteOfABackupIsFound(t *testing.T) {
	file := smallBackup(t)
	require.NoError(t, restoreOrRefuse(t, file))
	for i := range file {
		require.ErrorIs(t, restoreOrRefuse(t, file[:i]), wal.ErrBadBackup)
		for bit := range 8 {
			flipped := slices.Clone(file)
			flipped[i] ^= 1 << bit
			require.ErrorIs(t, restoreOrRefuse(t, flipped), wal.ErrBadBackup)
			_ = restoreOrRefuse(t, withChecksums(flipped))
		}
	}
}

func FuzzRestore(f *testing.F) {
	f.Add(smallBackup(f))
	f.Fuzz(func(t *testing.T, file []byte) { _ = restoreOrRefuse(t, withChecksums(file)) })
}
