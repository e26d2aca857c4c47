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

// Note keeps that file. Its owner delivers only what a restart or Inspect would find final.
type Note struct {
	fs      FS
	backlog *Backlog

	shown   wire.Stamp // the last final entry that is saved, though its record may not be
	written wire.Stamp
	file    File // belongs to the job of LaneNote
}

// Show says that the entries up to a final one are saved, so that readers must get them.
func (n *Note) Show(final wire.Stamp) { n.shown = final }

// KnownFinal is the last entry that the directory says to be final.
func (n *Note) KnownFinal() wire.Index { return max(n.backlog.recorded.final.Index, n.written.Index) }

func (n *Note) wanted() bool { return n.shown.Index > n.KnownFinal() }

func (n *Note) job() *Job {
	end := ending{n.backlog.recorded.key, n.backlog.recorded.group, n.shown}
	return &Job{lane: LaneNote, fs: n.fs, run: func() (err error) {
		if n.file == nil {
			if n.file, err = n.fs.Create(NoteName); err != nil {
				return err
			}
		}
		_, err = n.file.WriteAt(end.encode(), 0)
		return err
	}, done: func() {
		if n.shown.Index >= end.final.Index && n.backlog.recorded.group == end.group { // unless the log has begun anew
			n.written = end.final
		}
	}}
}

// reset is for when the log begins anew.
func (n *Note) reset() { n.shown, n.written = wire.Stamp{}, wire.Stamp{} }

// close removes the file too, unless it is needed.
func (n *Note) close(needed bool) {
	if n.file == nil {
		return
	}
	// Nothing rests on either: a note that stays behind is true, and the next start removes it.
	if _ = n.file.Close(); !needed {
		_ = n.fs.Remove(NoteName)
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
