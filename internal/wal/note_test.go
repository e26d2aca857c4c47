package wal

import (
	"bytes"
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/urgc/urgc/internal/wire"
)

var tenth = wire.Stamp{Index: 10, View: 1, Subrun: 10}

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

// putOff is a log whose tenth entry is saved and final, with no record of that yet.
func putOff(t *testing.T) (written, *Log) {
	t.Helper()
	w := write(t, true)
	l := reopen(t, w)
	l.Backlog.AddEntry(&wire.Entry{Stamp: tenth, Parent: l.Segments.Last().Head.Final})
	l.Backlog.AddVote(wire.Vote{Promised: 11, Accepted: 10, Tip: tenth})
	drain(t, l)
	l.Backlog.AddFinalLater(tenth)
	require.True(t, l.Idle(), "the file may name only what is saved")
	l.Note.Show(tenth)
	require.Equal(t, wire.Index(9), l.Note.KnownFinal())
	return w, l
}

func kill(l *Log) {
	l.appender.writer.close()
	l.appender.writer = nil
	l.Note.close(true)
}

func (w written) requireEnd(t *testing.T, want wire.Index) {
	t.Helper()
	end, err := w.inspect()
	require.NoError(t, err)
	require.Equal(t, want, end)
}

func TestAFinalEntryOutlivesTheProcessWithNoSync(t *testing.T) {
	w, l := putOff(t)
	saved := l.Backlog.Saved()
	drain(t, l)
	assert.Equal(t, saved, l.Backlog.Saved())
	assert.Equal(t, wire.Index(10), l.Note.KnownFinal())
	kill(l)
	w.requireEnd(t, 10)
	assert.Equal(t, tenth, reopen(t, w).Found().Last.End.Final)
	assert.NoFileExists(t, filepath.Join(w.path, NoteName))
	w.requireEnd(t, 10)
}

func TestANoteThatDoesNotFitIsIgnored(t *testing.T) {
	w, l := putOff(t)
	drain(t, l)
	kill(l)
	whole, key := w.read(t, NoteName), l.Backlog.recorded.key
	require.Equal(t, ending{key, 1, tenth}.encode(), whole)
	misfits := [][]byte{
		ending{key + 1, 1, tenth}.encode(), // of another segment
		ending{key, 2, tenth}.encode(),
		ending{key, 1, wire.Stamp{Index: 10, View: 1, Subrun: 11}}.encode(),
		ending{key, 1, wire.Stamp{Index: 11, View: 1, Subrun: 11}}.encode(),
		ending{key, 1, wire.Stamp{Index: 8, View: 1, Subrun: 8}}.encode(),
		make([]byte, noteSize),
	}
	for i := range whole {
		flipped := bytes.Clone(whole)
		flipped[i] ^= 1
		misfits = append(misfits, flipped, whole[:i])
	}
	for _, data := range misfits {
		w.put(t, NoteName, data)
		w.requireEnd(t, 9)
	}
	assert.Len(t, reopen(t, w).Found().Last.Pending, 1)
}

func TestACleanStopLeavesNoNote(t *testing.T) {
	w, l := putOff(t)
	drain(t, l)
	require.NoError(t, l.Close()())
	assert.NoFileExists(t, filepath.Join(w.path, NoteName))
	w.requireEnd(t, 10)
}

func TestANoteThatCannotBeWrittenEndsTheLog(t *testing.T) {
	w, l := putOff(t)
	require.NoError(t, os.Mkdir(filepath.Join(w.path, NoteName), 0o700))
	job := l.Take(LaneNote)
	job.Run()
	l.Finish(job)
	require.ErrorContains(t, l.Err(), "cannot write to the data directory")
	assert.Equal(t, wire.Index(9), l.Note.KnownFinal())
}

func TestANoteThatIsDeletedIsNamed(t *testing.T) {
	w, l := putOff(t)
	drain(t, l)
	require.NoError(t, w.Verify())
	require.NoError(t, os.Remove(filepath.Join(w.path, NoteName)))
	assert.ErrorContains(t, w.Verify(), "final was deleted")
}
