package clag

import (
	"io"
	"time"

	"github.com/urgc/urgc/internal/wal"
	"github.com/urgc/urgc/internal/wire"
)

// freshStateEvery is how often a snapshot is asked for, in place of a damaged one.
const freshStateEvery = 5 * time.Second

// diskCheckpoints saves checkpoints and snapshots as the cursor passes the segments' starts.
type diskCheckpoints struct {
	log *wal.Log
	ids *snapshotIDs

	next    wal.Number   // the first segment that the cursor has not passed
	pending *wal.Segment // whose snapshot is being taken
	request SnapshotID
	cursor  wire.Index // where it last stood between two entries
	freshAt wire.Time
}

// wantsFreshState reports whether to begin a segment now, for the sake of its snapshot.
func (c *diskCheckpoints) wantsFreshState(now wire.Time) bool {
	if now < c.freshAt || c.pending != nil || c.log.Segments.Get(c.next) != nil || !c.log.Health.StateDamaged() {
		return false
	}
	c.freshAt = now + freshStateEvery
	return true
}

// restart says that the cursor stands at the start of a segment which has its checkpoint.
func (c *diskCheckpoints) restart(at wal.Number) {
	c.next, c.pending, c.cursor = at+1, nil, c.log.Segments.Get(at).Head.Final.Index
}

func (c *diskCheckpoints) checkpoint(at *applier) bool {
	c.next, c.cursor = max(c.next, c.log.Segments.First().Number), at.at.Index
	s := c.log.Segments.Get(c.next)
	if s == nil || s.Head.Final.Index > at.at.Index || s.Adrift() {
		return false
	}
	if c.next++; s.WantsCheckpoint() {
		c.log.Checkpoints.Save(s, at.order, at.checkpoint()...)
	}
	c.log.Retention.Release(at.at.Index)
	if c.pending == nil && at.holdsState() && c.log.Checkpoints.WantsState(s) && at.debts.allowsSnapshot() {
		c.pending, c.request = s, c.ids.next()
		at.requestSnapshot(c.request)
	}
	return true
}

func (c *diskCheckpoints) saveSnapshot(id SnapshotID, snapshot Snapshot) bool {
	if c.pending == nil || id != c.request {
		return false
	}
	if snapshot == nil {
		c.pending = nil
		return true
	}
	c.log.Checkpoints.SaveState(c.pending, io.NewSectionReader(snapshot, 0, snapshot.Size()), func() {
		c.pending, _ = nil, snapshot.Close() // it was only read
	})
	return true
}

func (c *diskCheckpoints) checkpointsLag() bool { return c.log.Checkpoints.Lag() }

func (c *diskCheckpoints) restorable() bool { return c.log.Health.Restorable() }
