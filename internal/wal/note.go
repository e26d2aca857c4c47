package wal

import (
	"encoding/binary"
	"errors"
	"fmt"
	iofs "io/fs"
	"slices"

	"github.com/urgc/urgc/internal/wire"
)

// NoteName is the file that names the last final entry while the log does not say so yet.
// It is never synced, so it outlives a crash of the process and perhaps not a power cut.
const NoteName = "final"

// noteSize has room for a group, a stamp and a checksum.
const noteSize = 64

// ending says how far one group's log is final.
type ending struct {
	key   salt // noteKey of the segment that says so
	group wire.GroupID
	final wire.Stamp
}

// noteKey ties a note to one segment, and so to one run of one incarnation. A rolled-back
// disk can give the same stamp to another entry.
func noteKey(s salt, head []byte) salt { return salt(s.sum(head)) }

func (e ending) encode() []byte {
	b := e.final.AppendStamp(binary.BigEndian.AppendUint64(make([]byte, 0, noteSize), uint64(e.group)))[:noteSize-4]
	return binary.BigEndian.AppendUint32(b, e.key.sum(b))
}

// note keeps that file. Its owner delivers only what a restart or Inspect would find final.
type note struct {
	shown   wire.Stamp // the last final entry that is saved, though its record may not be
	written wire.Stamp
	file    File // belongs to the job of LaneNote
}

// Show says that the entries up to a final one are saved, so that readers must get them.
func (l *Log) Show(final wire.Stamp) { l.note.shown = final }

// KnownFinal is the last entry that the directory says to be final.
func (l *Log) KnownFinal() wire.Index { return max(l.recorded.final.Index, l.note.written.Index) }

func (l *Log) wantsNote() bool { return l.note.shown.Index > l.KnownFinal() }

func (l *Log) noteJob() *Job {
	n, end := &l.note, ending{l.recorded.key, l.recorded.group, l.note.shown}
	return &Job{lane: LaneNote, fs: l.fs, run: func() (err error) {
		if n.file == nil {
			if n.file, err = l.fs.Create(NoteName); err != nil {
				return err
			}
		}
		_, err = n.file.WriteAt(end.encode(), 0)
		return err
	}, done: func() {
		if n.shown.Index >= end.final.Index && l.recorded.group == end.group { // unless the log has begun anew
			n.written = end.final
		}
	}}
}

// close removes the file too, unless it is needed.
func (n *note) close(fs FS, needed bool) {
	if n.file == nil {
		return
	}
	// Nothing rests on either: a note that stays behind is true, and the next start removes it.
	if _ = n.file.Close(); !needed {
		_ = fs.Remove(NoteName)
	}
}

// noted finds the pending entry of the last segment that the note names. A note that is
// missing, torn or out of date names none.
func noted(fs FS, v *Contents) (at wire.Stamp, err error) {
	file, _, err := fs.Open(NoteName)
	if errors.Is(err, iofs.ErrNotExist) {
		return at, nil
	} else if err != nil {
		return at, fmt.Errorf("%w: %w: let this user read it", ErrRefused, err)
	}
	defer file.Close()
	b := make([]byte, noteSize)
	_, _ = file.ReadAt(b, 0)
	for _, e := range v.Pending {
		if slices.Equal(b, ending{v.key, v.Head.Group, e.Stamp}.encode()) {
			at = e.Stamp
		}
	}
	return at, nil
}

// takeNote moves what the note says into the last segment, which is synced.
func (l *Log) takeNote() error {
	s, v := l.Last(), l.found.Last
	known := len(v.Entries)
	at, err := noted(l.fs, v)
	if err != nil {
		return err
	}
	v.Finalize(at)
	l.recorded = ending{v.key, v.Head.Group, v.End.Final}
	if len(v.Entries) != known {
		records := newBatch(nil)
		for _, e := range v.Entries[known:] {
			records = appendRecord(records, recordFinal, e.AppendStamp(nil), nil)
		}
		w := &writer{salt: v.salt, offset: s.Size}
		if w.file, w.err = l.fs.Edit(s.Number.name(logSuffix)); w.err == nil {
			w.batch(records)
			w.sync()
			w.close()
		}
		if s.Size = w.offset; w.err != nil {
			l.err = unwritable(w.err)
			return nil //nolint:nilerr // as if the first write had failed
		}
	}
	if err := l.fs.Remove(NoteName); !errors.Is(err, iofs.ErrNotExist) {
		return err
	}
	return nil
}
