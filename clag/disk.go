package clag

import (
	"time"

	"github.com/urgc/urgc/internal/wal"
	"github.com/urgc/urgc/internal/wire"
)

// HungAfter is how long a write may take before its member counts as out of service.
const HungAfter = 2 * time.Second

// diskStorage is the storage of a durable member. That runs the same protocol, ahead
// of its disk, and lets nobody count on more than the disk has caught up with.
type diskStorage struct {
	log    *wal.Log
	writer *diskWriter
	// complete is the copier's finding that no other member retains more than we should.
	complete bool
	careAt   wire.Time
	// The disk last had nothing to do, or finished a write, at movedAt.
	saved   wal.Position
	movedAt wire.Time
	*diskGate
	*diskReader
	*diskCheckpoints
}

func newDiskStorage(cfg *Config, host Host, st *standing, chunks *chunkLog, ids *snapshotIDs) *diskStorage {
	log := cfg.Disk
	writer := &diskWriter{log: log, self: cfg.Self, standing: st, chunks: chunks}
	lease := &diskLease{standing: st, writer: writer}
	return &diskStorage{
		log: log, writer: writer,
		diskGate:        &diskGate{log: log, host: host, standing: st, chunks: chunks, writer: writer, lease: lease},
		diskReader:      &diskReader{log: log, pageSize: cfg.HistoryBytes / maxPages, standing: st, chunks: chunks, writer: writer},
		diskCheckpoints: &diskCheckpoints{log: log, ids: ids},
	}
}

func (*diskStorage) traits() traits {
	return traits{
		// While a chunk waits for the disks it is in no socket's buffer. With one
		// flight, the network and the disks would take turns to stand idle.
		flights: 2, slackEighths: 3,
		// Those who have it may be reading it from their disks.
		gonePatience: 2 * time.Second,
		resumes:      true,
	}
}

func (d *diskStorage) condition() wire.DiskCondition {
	size, first := d.log.Segments.Usage()
	return wire.DiskCondition{
		Bytes: size, FirstEvent: first, FirstEntry: d.oldest(),
		Incomplete: !d.complete && d.log.Retention.LacksPast(), Damaged: d.log.Health.Damage() != nil,
	}
}

func (d *diskStorage) ready(now wire.Time) bool {
	d.diskGate.now, d.diskReader.now = now, now
	if saved := d.log.Backlog.Saved(); saved != d.saved || saved == d.log.Backlog.Position() {
		d.saved, d.movedAt = saved, now
	}
	d.lease.stalled = now-d.movedAt >= stalledAfter
	return !d.log.Backlog.Choked()
}

func (d *diskStorage) hung() bool { return d.diskGate.now-d.movedAt >= HungAfter }

func (d *diskStorage) beginStep(now wire.Time) (awaited bool, err error) {
	if err := d.log.Err(); err != nil {
		return false, err
	}
	if err := d.stuck(); err != nil {
		return false, err
	}
	d.ready(now)
	d.careAt = d.log.Scrubber.Care(now)
	// The segment that is being written can be neither mended nor given a snapshot.
	if d.log.Health.LastSuspect() || d.wantsFreshState(now) {
		d.writer.closing = true
	}
	d.save()
	d.release()
	awaited, d.awaited = d.awaited, false
	return awaited, nil
}

func (d *diskStorage) endStep(now wire.Time) wire.Time {
	if d.save(); d.ahead {
		d.writer.addAhead()
	}
	flushAt := d.log.Backlog.FlushBy(now)
	d.stage()
	return min(flushAt, d.log.Cache.Tidy(now), d.tidy(now), d.careAt)
}

// stuck ends a member whose replay waits for a mend that nobody can give, if its vote
// serves nobody: it is the whole group, or has so much unread that it holds the group back.
func (d *diskStorage) stuck() error {
	st, err := d.writer.standing, d.log.Health.Blocks(d.cursor)
	if err == nil || !st.isMember() || st.zombie || d.cursor+1 >= d.writer.chunks.ring.Oldest() && !d.log.Health.AwaitsStart() {
		return nil
	}
	if st.gc.View().Size() == 1 || d.log.Retention.Overgrown(d.cursor) {
		return err
	}
	return nil
}

// addFinal lets the entry be delivered with the write that holds it, and not with any
// that the rest of this step may begin.
func (d *diskStorage) addFinal(entry *wire.Entry) {
	d.save()
	d.writer.addFinal(entry)
	d.stage().final = entry.Stamp
	d.release()
}

func (d *diskStorage) beginLog() { d.begin(false) }

func (d *diskStorage) begin(awaitsState bool) {
	d.writer.roll(wire.Head{Fresh: true, AwaitsState: awaitsState})
	d.writer.settle()
	d.complete = false
	d.diskGate.restart()
	d.stage()
	d.diskCheckpoints.restart(d.log.Segments.Last().Number)
}

func (d *diskStorage) beginJoin(at *applier, wantState bool) snapshotStore {
	d.begin(wantState)
	if d.log.Checkpoints.Save(d.log.Segments.Last(), at.order, at.checkpoint()...); !wantState {
		return nowhere{}
	}
	return d.log.Checkpoints.Receive()
}

func (d *diskStorage) saveGroup() {
	d.writer.roll(wire.Head{})
	d.writer.settle()
	d.stage()
}

func (d *diskStorage) dropChunks(s *stream, after wire.Seq) {
	if s == d.writer.chunks.own {
		d.unshow(after)
	}
	if s.written > after {
		d.saveGroup() // a new segment has only what is still held
	}
}

func (d *diskStorage) home() wire.GroupID { return d.writer.home }
