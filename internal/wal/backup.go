package wal

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	iofs "io/fs"
	"slices"

	"github.com/urgc/urgc/internal/wire"
)

// holdAhead bounds the segments whose files a backup keeps open. An open file outlives
// its removal, so retention must get this far ahead of a backup to break it.
const holdAhead = 128

// backupFiles is what holding so many segments takes: a log and a checkpoint for each,
// the snapshot and the directory.
func backupFiles(segments int) int { return 2*segments + 2 }

var (
	// ErrNoLog refuses a backup of a member that could not restart from its directory.
	ErrNoLog = errors.New("this member has no whole log yet: wait until it has joined its group, or back up another")
	// ErrOvertaken ends a backup whose files were removed before it could open them.
	ErrOvertaken = errors.New("retention removed a part of the log before the backup reached it: try again, to a faster disk or over a faster link")
)

// Backup is the log as it was saved at one moment. It shares nothing with the Log, so
// it may be used beside it.
type Backup struct {
	segments []Segment // the first has a checkpoint, and at most one a snapshot
	final    wire.Stamp
	summary  Summary

	files  heldFiles
	opened int // segments
	ahead  int // the most of them that are held
}

// Backup describes the log up to a final entry that is saved, and touches no file.
// Last is an event that those entries hold.
func (a *Archive) Backup(final wire.Stamp, last wire.Order) (*Backup, error) {
	b := &Backup{final: final, ahead: holdAhead}
	var withState bool
	for _, s := range a.segments.chain() {
		// To go round known damage would leave out events, or the snapshot, in silence.
		if err := cmp.Or(s.unread(), s.stateErr); err != nil {
			return nil, err
		}
		if s.bornAt <= a.backlog.Saved() && (s.Checkpointed || len(b.segments) != 0) {
			b.segments = append(b.segments, *s)
		}
	}
	if !a.health.Restorable() || len(b.segments) == 0 {
		return nil, ErrNoLog
	}
	for i, s := range slices.Backward(b.segments) {
		if withState || !s.restores() {
			b.segments[i].StateSize = 0
		}
		withState = withState || s.restores()
	}
	b.summary = Summary{First: b.segments[0].Order + 1, Last: last, Segments: uint64(len(b.segments))}
	return b, nil
}

// LimitFiles makes the backup hold fewer segments, if it would need more files than this.
// It comes before Open.
func (b *Backup) LimitFiles(files int) {
	for b.ahead > 1 && backupFiles(b.ahead) > files {
		b.ahead--
	}
}

// Open takes hold of the files that retention would remove first. After ErrOvertaken
// the next Backup of the log may do better. Call Close whatever it returns.
func (b *Backup) Open(fs FS) error {
	b.files = heldFiles{FS: fs, files: map[string]heldFile{}}
	for _, s := range b.segments {
		if s.StateSize != 0 {
			if err := b.files.hold(s.Number.name(stateSuffix)); err != nil {
				return err
			}
		}
	}
	return b.holdUpTo(b.ahead)
}

func (b *Backup) holdUpTo(count int) error {
	for ; b.opened < min(count, len(b.segments)); b.opened++ {
		s := &b.segments[b.opened]
		err := b.files.hold(s.Number.name(logSuffix))
		if err == nil && s.hasCheckpointFile() {
			err = b.files.hold(s.Number.name(checkpointSuffix))
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (s *Segment) hasCheckpointFile() bool { return s.Checkpointed && !s.founding() }

// Close frees the files.
func (b *Backup) Close() {
	for _, f := range b.files.files {
		_ = f.Close() // it was only read
	}
	clear(b.files.files)
}

// Write checks the files and writes the backup, with one segment in memory at a time.
// If a file is at fault, the backup ends by saying so.
func (b *Backup) Write(w io.Writer) error {
	out := newFrameWriter(w)
	out.summary(b.summary)
	for i := 0; i < len(b.segments) && out.err == nil; i++ {
		if err := b.writeSegment(out, i); err != nil {
			out.frame(frameFailure, []byte(err.Error()))
			_ = out.out.Flush() // err says more
			return err
		}
	}
	out.frame(frameEnd)
	return out.out.Flush()
}

func (b *Backup) writeSegment(out *frameWriter, i int) error {
	if err := b.holdUpTo(i + b.ahead); err != nil {
		return err
	}
	s := &b.segments[i]
	var next *wire.Head
	if i+1 < len(b.segments) {
		next = &b.segments[i+1].Head
	}
	v, err := readSegment(b.files, s.Number, next)
	if err == nil && next == nil {
		v.Finalize(b.final) // the entries are saved, but the record that they are final may not be yet
	}
	if err != nil {
		return err
	}
	entries := v.Entries
	// The last segment still grows, so its end may be torn or not synced. But up to
	// the final entry it is neither.
	if next == nil {
		if v.End.Final.Index < b.final.Index {
			return damaged(s.Number.name(logSuffix), int64(v.size), "it ends before what was saved does")
		}
		entries = slices.DeleteFunc(entries, func(e wire.Entry) bool { return e.Index > b.final.Index })
	}
	out.frame(frameHead, s.Head.Append(nil))
	if err := b.writeSides(out, s); err != nil {
		return err
	}
	written := slices.Clone(v.Head.Frontier)
	for i := range entries {
		for _, c := range entries[i].Cuts {
			for seq := &written[c.Source]; *seq < c.UpTo; *seq++ {
				out.frame(frameChunk, []byte{byte(c.Source)}, v.Chunk(v.Head.Members[c.Source].ID, *seq+1))
			}
		}
		out.frame(frameEntry, entries[i].Append(nil))
	}
	return nil
}

func (b *Backup) writeSides(out *frameWriter, s *Segment) error {
	if s.hasCheckpointFile() {
		cp, err := readCheckpoint(b.files, s)
		if err != nil {
			return err
		}
		for part := range slices.Chunk(cp.Append(nil), maxFrame) {
			out.frame(frameCheckpoint, part)
		}
	}
	if s.StateSize == 0 {
		return nil
	}
	state, err := openBlob(b.files, s.Number.name(stateSuffix))
	if err != nil {
		return err
	}
	return cmp.Or(out.blob(frameState, state), state.Close())
}

// heldFiles is a directory whose Open hands over a file that was opened earlier.
type heldFiles struct {
	FS
	files map[string]heldFile
}

type heldFile struct {
	File
	size int64
}

func (h heldFiles) hold(name string) error {
	file, size, err := h.FS.Open(name)
	if errors.Is(err, iofs.ErrNotExist) {
		return fmt.Errorf("%s is gone: %w", name, ErrOvertaken)
	} else if err == nil {
		h.files[name] = heldFile{file, size}
	}
	return err
}

func (h heldFiles) Open(name string) (File, int64, error) {
	f, ok := h.files[name]
	if !ok {
		return h.FS.Open(name)
	}
	delete(h.files, name)
	return f.File, f.size, nil
}
