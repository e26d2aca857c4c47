package wal

import (
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"syscall"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/urgc/urgc/internal/wire"
)

func TestNamesSortAsNumbersDo(t *testing.T) {
	var names []string
	for _, n := range []Number{-8192, -10, -9, -1, 0, 1, 10} {
		got, suffix, ok := parseName(n.name(logSuffix))
		assert.True(t, ok && got == n && suffix == logSuffix, n)
		names = append(names, n.name(logSuffix), n.name(checkpointSuffix))
	}
	assert.True(t, slices.IsSorted(names), names)
}

func TestTamperingWithAnIdleDirectoryEndsTheLog(t *testing.T) {
	if runtime.GOOS == "windows" {
		t.Skip("open files cannot be moved there")
	}
	const old, last = "000000000002.log", "000000000004.log"
	replace := func(path string) error {
		data, err := os.ReadFile(path)
		require.NoError(t, err)
		require.NoError(t, os.WriteFile(path+".new", data, 0o600))
		return os.Rename(path+".new", path)
	}
	move := func(path string) error { return os.Rename(path, filepath.Join(t.TempDir(), "moved")) }
	for _, c := range []struct {
		name, says string
		harm       func(path string) error
	}{
		{".", "the directory was deleted or moved", os.RemoveAll},
		{".", "the directory was deleted or moved", move},
		{".", "the directory was replaced", func(path string) error { require.NoError(t, move(path)); return os.Mkdir(path, 0o700) }},
		{lockName, "lock was deleted", os.Remove},
		{old, old + " was deleted", os.Remove},
		{"000000000002.state", ".state was deleted or moved", move},
		{old, old + " was replaced", replace},
		{last, last + " was replaced", replace},
		{last, last + " was cut short", func(path string) error { return os.Truncate(path, 30) }},
	} {
		w := write(t, true)
		l, err := Open(w.Dir, options())
		require.NoError(t, err)
		require.NoError(t, l.Found().State.Close())
		l.Roll(wire.Head{Self: self, Point: l.Found().Last.End}, func() {})
		drain(t, l)
		l.Backlog.AddVote(wire.Vote{Promised: 20})
		next := l.Scrubber.Care(0)
		drain(t, l)

		require.NoError(t, c.harm(filepath.Join(w.path, c.name)))
		l.Scrubber.Care(next)
		job := l.Take(LaneRead)
		job.Run()
		l.Finish(job)
		assert.ErrorIs(t, l.Err(), ErrDamaged)
		assert.ErrorContains(t, l.Err(), c.says)
		require.NoError(t, l.Close()())
	}
}

func TestAReadOnlyFileSystemIsNamedWithTheCureUnderSystemd(t *testing.T) {
	err := refusePath(&os.PathError{Op: "mkdir", Path: "/srv/urgc", Err: syscall.EROFS})
	require.ErrorIs(t, err, ErrRefused)
	assert.ErrorContains(t, err, "ReadWritePaths")
}
