package clag

import (
	"github.com/urgc/urgc/groupview"
	"github.com/urgc/urgc/history"
	"github.com/urgc/urgc/internal/wal"
	"github.com/urgc/urgc/internal/wire"
)

// delivery runs the applier at the host's pace: through the ring, or through the log
// on disk while it is far behind.
type delivery struct {
	applier
	spills    bool // the storage can stand in for the ring
	host      Host
	standing  *standing
	chunks    *chunkLog
	storage   storage
	snapshots *snapshotSender

	replay *replay // nil once it reads the ring
}

// replay is the way through the log on disk, for a member that has restarted or
// whose application has fallen behind. It votes meanwhile, and needs nothing in the
// ring, so nobody waits for it.
type replay struct {
	segment *wal.Contents
	// claimed is what the group is told that we have read. It stands still only
	// while too much is unread, and then holds the group back as any slow reader does.
	claimed wire.Index
	spilled bool // the application was at work before
}

// restart stands at the start of the ring.
func (d *delivery) restart(at wire.Stamp) {
	d.applier.restart(at, d.chunks.roster)
	d.replay = nil
}

// replayFrom moves back to a checkpoint on disk.
func (d *delivery) replayFrom(cp *wire.Checkpoint, replies bool) {
	d.replay = &replay{claimed: d.at.Index}
	d.rewind(cp, replies)
}

// run delivers what the host has room for, and reports whether history_p has moved.
func (d *delivery) run() bool {
	before := d.read()
	if d.standing.zombie {
		d.at, _ = d.standing.gc.Final()
		d.replay = nil
	} else if d.storage.opened() {
		for d.host.Room() && (d.step() || d.next()) {
		}
		d.spill()
	}
	if d.read() == before {
		return false
	}
	d.trim()
	return true
}

// lags reports whether more than so many sixteenths of the ring are unread.
func (d *delivery) lags(sixteenths int) bool {
	log := d.chunks
	return log.ring.After(d.at.Index) > log.capacity/16*history.Bytes(sixteenths) || 16*int(log.ring.Last()-d.at.Index) > log.slots()*sixteenths
}

// spill turns to the disk just before the application would stop the other members,
// at half of the ring.
func (d *delivery) spill() {
	if d.replay == nil && d.lags(7) && d.spills && d.standing.phase == serving && d.standing.gc.View().Size() > 1 &&
		d.at.Index < d.storage.trimmable() && !d.host.Room() {
		d.replay = &replay{claimed: d.at.Index, spilled: true}
		d.detach()
	}
	if r := d.replay; r != nil && r.claimed != d.chunks.ring.Last() && !d.storage.overgrown(d.at.Index) {
		r.claimed = d.chunks.ring.Last()
	}
}

// sum is that of the log up to the cursor, which stands between two entries, or zero.
func (d *delivery) sum() wire.Sum {
	var sum wire.Sum
	switch ring, next := &d.chunks.ring, d.at.Index+1; {
	case d.at.Index == ring.Last():
		sum = d.standing.gc.Sum()
	case next >= ring.Oldest() && next <= ring.Last():
		sum = d.chunks.entry(next).Before
	}
	if sum == wire.Origin {
		return 0
	}
	return sum
}

// next takes one step that is not within a chunk, if there is one.
func (d *delivery) next() bool {
	switch {
	case d.err != nil:
		return false
	case !d.inside && (d.snapshots.checkpoint(&d.applier, d.sum) || d.storage.checkpoint(&d.applier)):
	case d.replay != nil:
		return d.nextOnDisk()
	case d.at.Index >= d.storage.deliverable():
		return false
	default:
		d.move(d.chunks)
	}
	return true
}

func (d *delivery) nextOnDisk() bool {
	r := d.replay
	// The segment that is being written cannot be read, and is all in the ring.
	if near := d.at.Index+1 >= d.chunks.ring.Oldest() && !d.lags(4); !d.inside && (near || d.at.Index >= d.storage.trimmable()) {
		d.attach(d.chunks.rosterAt(d.at.Index))
		d.replay = nil
		return true
	}
	if d.storage.checkpointsLag() {
		return false
	}
	if r.segment == nil || r.segment.End.Final == d.at {
		if r.segment, _ = d.storage.withEntry(d.at.Index + 1); r.segment == nil {
			return false
		}
	}
	d.move(segmentSource{r.segment})
	return true
}

// read is the last entry that the cursor needs no more of in the ring.
func (d *delivery) read() wire.Index {
	if d.replay != nil {
		return d.replay.claimed
	}
	return d.at.Index
}

// history is the paper's history_p: neither this member nor a joiner in its care
// needs the entries up to it.
func (d *delivery) history() wire.Index {
	return min(d.read(), d.snapshots.pinned(d.chunks.ring.Oldest()))
}

func (d *delivery) trim() { d.chunks.trim(min(d.history(), d.storage.trimmable())) }

func (d *delivery) drained() bool { return d.at.Index == d.chunks.ring.Last() && !d.announce }

// behind reports whether the cursor is still short of what the application has had.
func (d *delivery) behind() bool {
	return d.replay != nil || d.hasState && d.order < d.resumption.after
}

// evicted reports whether an operator has removed this very incarnation, whose name is given.
func (d *delivery) evicted(name string) bool {
	return d.registry.removed(name) && d.admitted() && !d.announce
}

// spilled reports whether the application has fallen so far behind that its own
// messages must wait.
func (d *delivery) spilled() bool { return d.replay != nil && d.replay.spilled }

// inLatest finds in the latest view those who have these names at the cursor. That may
// lag, and a name may have passed to another incarnation since.
func (d *delivery) inLatest(names []string) (s wire.Set) {
	for r := range d.roster.view.Named(names).Ranks {
		s |= wire.Only(d.standing.gc.View().Rank(d.roster.view.Members[r].ID))
	}
	return s
}

// view is the latest that users may be told of.
func (d *delivery) view() *groupview.View {
	if len(d.registry.Absent) == 0 && d.registry.ExtraViews == 0 {
		return d.standing.gc.View()
	}
	return d.registry.delivered(d.roster.view)
}

// current reports whether others can rely on this member's state: it is in the
// view, is staying, and has replayed its log.
func (d *delivery) current() bool {
	return d.standing.isMember() && d.standing.staying() && !d.behind()
}
