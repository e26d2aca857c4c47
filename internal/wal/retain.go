package wal

import (
	"bytes"
	"encoding/binary"
	"io"
	"slices"

	"github.com/urgc/urgc/internal/wire"
)

const (
	// maxSegments bounds the segments, which can be small: each view and each
	// restart begins one.
	maxSegments = 8192
	// snapshotEvery is the most log between two snapshots of a small state.
	snapshotEvery = 64 << 20
	// maxIncoming bounds the part of a joiner's snapshot that waits for the disk.
	maxIncoming = 4 << 20
)

// SaveCheckpoint saves the checkpoint at the start of a segment.
func (l *Log) SaveCheckpoint(s *Segment, order wire.Order, checkpoint ...[]byte) {
	var size int64
	l.lastCheckpoint = wire.Parts(checkpoint).Size()
	l.unsavedCheckpoints += l.lastCheckpoint
	l.queue(&Job{lane: LaneChore, after: s.bornAt, run: func() (err error) {
		size, err = l.writeCheckpoint(s.Number, order, checkpoint...)
		return err
	}, done: func() {
		s.Checkpointed, s.Order, s.checkpointSize, s.checkpointErr = true, order, size, nil
		s.tried, s.hopeless = s.tried && s.logErr != nil, s.lost()
		s.noted = s.noted && s.logErr != nil
		l.unsavedCheckpoints -= wire.Parts(checkpoint).Size()
		l.trim()
	}})
}

func (l *Log) writeCheckpoint(n Number, order wire.Order, checkpoint ...[]byte) (size int64, err error) {
	w := create(l.fs, n.name(checkpointSuffix), l.saltOf(n), format1)
	w.batch(newBatch(binary.BigEndian.AppendUint64(nil, uint64(order))))
	whole := wire.Parts(checkpoint).Size()
	_, _ = io.CopyBuffer(w, io.NewSectionReader(wire.Parts(checkpoint), 0, whole), make([]byte, min(blobBatch, whole+1))) // publish reports it
	err = w.publish()
	return w.offset, err
}

// CheckpointsLag reports whether so many checkpoints wait for the disk that the reader
// must stand still, and make no more.
func (l *Log) CheckpointsLag() bool {
	return l.unsavedCheckpoints > l.lastCheckpoint+2*l.opt.SegmentSize
}

// WantsState reports whether enough of the log lies between the last snapshot and
// a segment. It is never less than that snapshot, which so at most doubles the writes.
func (l *Log) WantsState(at *Segment) bool {
	var since, count int64
	due := min(l.opt.Retain/4, snapshotEvery)
	for _, s := range l.segments[l.chain:] {
		if s.StateSize != 0 {
			since, count, due = 0, 0, max(due, s.StateSize)
		}
		if s.Number < at.Number {
			since, count = since+s.Size+s.checkpointSize, count+1
		}
	}
	return since >= due || count >= maxSegments/4 || l.StateDamaged()
}

// SaveState saves the application's snapshot at the start of a segment, and then
// calls free.
func (l *Log) SaveState(s *Segment, snapshot io.Reader, free func()) {
	var size int64
	l.queue(&Job{lane: LaneChore, after: s.bornAt, free: free, run: func() error {
		w := create(l.fs, s.Number.name(stateSuffix), l.saltOf(s.Number), format1)
		if _, err := io.CopyBuffer(w, snapshot, make([]byte, min(blobBatch, l.opt.SegmentSize))); w.err == nil {
			w.err = err
		}
		size = w.offset + batchHeader
		return w.publish()
	}, done: func() { l.stateSaved(s, size) }})
}

// stateSaved notes a snapshot, which makes those before it needless.
func (l *Log) stateSaved(at *Segment, size int64) {
	for _, s := range l.segments {
		if s.Number < at.Number && (s.StateSize != 0 || s.stateErr != nil) {
			s.StateSize, s.stateErr = 0, nil
			l.remove(s.Number.name(stateSuffix))
		}
	}
	at.StateSize, at.stateErr, at.noted = size, nil, at.noted && at.unread() != nil
	l.trim()
}

// Incoming saves a joiner's snapshot as it arrives, for the last segment.
type Incoming struct {
	log     *Log
	segment *Segment
	writer  *writer // belongs to the jobs of LaneChore
	waiting int
}

// Receive begins to save a snapshot from another member.
func (l *Log) Receive() *Incoming {
	in := &Incoming{log: l, segment: l.Last()}
	l.incoming = in
	in.chore(func() error {
		in.writer = create(l.fs, in.segment.Number.name(stateSuffix), l.saltOf(in.segment.Number), format1)
		return in.writer.err
	}, func() {})
	return in
}

func (in *Incoming) chore(run func() error, done func()) {
	in.log.queue(&Job{lane: LaneChore, after: in.segment.bornAt, run: run, done: done})
}

// Write takes the next part.
func (in *Incoming) Write(p []byte) (int, error) {
	p = bytes.Clone(p)
	in.waiting += len(p)
	in.chore(func() error {
		_, err := in.writer.Write(p)
		return err
	}, func() { in.waiting -= len(p) })
	return len(p), nil
}

// Busy reports whether the next part should wait.
func (in *Incoming) Busy() bool { return in.waiting > maxIncoming }

// Commit says that the snapshot is whole.
func (in *Incoming) Commit() {
	in.log.incoming = nil
	in.log.queue(&Job{
		lane: LaneChore, free: in.close, run: func() error { return in.writer.publish() },
		done: func() { in.log.stateSaved(in.segment, in.writer.offset) },
	})
}

func (in *Incoming) close() {
	if in.writer != nil {
		in.writer.close()
	}
}

func (l *Log) abandonIncoming() {
	if in := l.incoming; in != nil {
		l.incoming = nil
		l.queue(&Job{lane: LaneChore, free: in.close, done: func() {}, run: func() error {
			in.close()
			return l.fs.Remove(in.writer.name + tempSuffix)
		}})
	}
}

// Restorable reports whether a restart could give the application all that
// follows some point of the log. Not even the whole log makes up for a damaged
// snapshot, since the state that it began with is gone.
func (l *Log) Restorable() bool {
	chain := l.segments[l.chain:]
	if len(chain) != 0 && (chain[0].Head.AwaitsState || l.StateDamaged()) {
		return slices.ContainsFunc(chain, (*Segment).restores)
	}
	return slices.ContainsFunc(chain, func(s *Segment) bool { return s.Checkpointed })
}

func (s *Segment) restores() bool { return s.Checkpointed && s.StateSize != 0 }

// Release says that the application needs no entry up to an index.
func (l *Log) Release(index wire.Index) {
	l.needed = index
	l.trim()
}

// retained is the size of all that counts against the limit.
func (l *Log) retained() (size int64) {
	for _, s := range l.segments[l.chain:] {
		size += s.Size + s.checkpointSize
	}
	return size
}

// trim removes the oldest segments beyond the limit. What is left begins with a
// checkpoint, and holds the last snapshot and all that is unread.
func (l *Log) trim() {
	if !l.Restorable() {
		return
	}
	size, floor := l.retained(), len(l.segments)-1
	if l.opt.Stateful {
		floor = l.chain + max(0, slices.IndexFunc(l.segments[l.chain:], (*Segment).restores))
	}
	first := l.chain
	for i := l.chain + 1; i <= floor && l.segments[i].Head.Final.Index <= l.needed; i++ {
		if size <= l.opt.Retain && len(l.segments)-first <= maxSegments {
			break
		}
		for ; l.segments[i].Checkpointed && first < i; first++ {
			size -= l.segments[first].Size + l.segments[first].checkpointSize
		}
	}
	for _, s := range l.segments[:first] {
		if l.cache.reading(s) || s == l.awaited {
			return // the next segment brings us back
		}
	}
	for _, s := range l.segments[:first] {
		// The segment goes first, since its other files are then known to be stale.
		l.remove(s.Number.name(logSuffix), s.Number.name(checkpointSuffix), s.Number.name(stateSuffix))
	}
	l.trimmed = l.trimmed || first > l.chain
	l.segments, l.chain = slices.Delete(l.segments, 0, first), 0
}

// remove removes files, if they exist. It syncs, so that no power cut can bring
// back an older segment without a newer.
func (l *Log) remove(names ...string) {
	l.queue(&Job{lane: LaneChore, done: func() {}, run: func() error { return removeFiles(l.fs, names) }})
}
