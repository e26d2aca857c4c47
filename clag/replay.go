package clag

import (
	"bytes"
	"io"

	"github.com/urgc/urgc/groupview"
	"github.com/urgc/urgc/internal/wal"
	"github.com/urgc/urgc/internal/wire"
)

// replay is the cursor's way through the log on disk, up to where the ring begins.
// The member votes meanwhile, and is to the group a reader that stands there.
type replay struct {
	volume *wal.Contents
	until  wire.Index
	live   *roster // the view after until
}

// replayFrom moves the cursor back to a checkpoint. Replies says that the host has
// those to the requests before it.
func (e *Entity) replayFrom(cp *wire.Checkpoint, replies bool) {
	c := &e.cursor
	c.replay = &replay{until: c.at.Index, live: c.roster}
	c.roster = &roster{view: &groupview.View{Number: cp.View, Members: cp.Members}}
	for r, m := range cp.Members {
		c.roster.streams = append(c.roster.streams, &stream{member: m, read: cp.Frontier[r], partial: bytes.Clone(cp.Partials[r])})
	}
	c.at, c.order, c.announce = cp.Final, cp.Order, cp.Order == 0
	e.agent.Restore(&cp.Table, cp.Order, replies)
}

// read is the last entry that the cursor needs no more of in the ring.
func (c *cursor) read() wire.Index {
	if c.replay != nil {
		return c.replay.until
	}
	return c.at.Index
}

// advanceReplay is advance, for entries on disk.
func (e *Entity) advanceReplay() bool {
	c, r := &e.cursor, e.cursor.replay
	if c.at.Index == r.until {
		for i, s := range c.roster.streams {
			r.live.streams[i].partial = s.partial
		}
		c.roster, c.replay = r.live, nil
		return true
	}
	if e.keeper != nil && e.keeper.log.CheckpointsLag() {
		return false
	}
	if r.volume == nil || r.volume.End.Final == c.at {
		if r.volume, _ = e.keeper.log.WithEntry(e.keeper.now, c.at.Index+1); r.volume == nil {
			return false
		}
	}
	entry := r.volume.Entry(c.at.Index + 1)
	if s := c.nextSource(entry); s != nil {
		c.open(s, r.volume.Chunk(s.member.ID, s.read))
		return true
	}
	if !entry.Change.None() {
		next := &roster{view: c.roster.view.Next(entry.Change)}
		for _, m := range next.view.Members {
			s := &stream{member: m}
			if old := c.roster.view.Rank(m.ID); old != wire.NoRank {
				s = c.roster.streams[old]
			}
			next.streams = append(next.streams, s)
		}
		c.roster, c.announce = next, true
	}
	return true
}

// behind reports whether the cursor is still short of what the application has had.
func (e *Entity) behind() bool {
	return e.keeper != nil && (e.cursor.replay != nil || e.cfg.HasState && e.cursor.order < e.keeper.after)
}

// marker saves checkpoints and snapshots as the cursor passes the segments' starts.
type marker struct {
	next    wal.Number   // the first segment that it has not passed
	stating *wal.Segment // whose snapshot is being taken
	request SnapshotID
}

// mark serves the segment that begins where the cursor stands, if one does.
func (e *Entity) mark() bool {
	k, c := e.keeper, &e.cursor
	if k == nil {
		return false
	}
	k.next = max(k.next, k.log.First().Number)
	s := k.log.Segment(k.next)
	if s == nil || s.Head.Final.Index > c.at.Index {
		return false
	}
	if k.next++; !s.Checkpointed {
		k.log.SaveCheckpoint(s, c.order, e.describeCursor())
	}
	k.log.Release(c.at.Index)
	begun := k.resumed || c.roster.view.Rank(e.cfg.Self.ID) != wire.NoRank
	if e.cfg.HasState && k.stating == nil && begun && c.order >= k.after && k.log.WantsState(s) {
		e.donor.count++
		k.stating, k.request = s, e.donor.count
		c.event = Event{Kind: EventSnapshot, Order: c.order, Snapshot: k.request}
		e.host.Deliver(&c.event)
	}
	return true
}

// keepState takes the snapshot that mark asked for, and reports whether it is that.
func (e *Entity) keepState(id SnapshotID, snapshot Snapshot) bool {
	k := e.keeper
	if k == nil || k.stating == nil || id != k.request || e.exit.err != nil {
		return false
	}
	if snapshot == nil {
		k.stating = nil
		return true
	}
	k.log.SaveState(k.stating, io.NewSectionReader(snapshot, 0, snapshot.Size()), func() {
		k.stating, _ = nil, snapshot.Close() // it was only read
	})
	return true
}

// keepCheckpoint begins a joiner's log, and returns where its snapshot must go.
func (e *Entity) keepCheckpoint(sink io.Writer) io.Writer {
	k, j := e.keeper, e.joiner
	if k == nil {
		return sink
	}
	e.roll(wire.Head{Fresh: true, AwaitsState: j.wantState})
	k.after = 0
	if k.log.SaveCheckpoint(k.log.Last(), e.cursor.order, e.describeCursor()); !j.wantState {
		return sink
	}
	j.saving = k.log.Receive()
	return io.MultiWriter(sink, j.saving)
}
