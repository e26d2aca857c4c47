package clag

import (
	"github.com/urgc/urgc/internal/wal"
	"github.com/urgc/urgc/internal/wire"
)

// delivery runs the applier at the host's pace: through the log on disk after a
// restart, and then through the ring.
type delivery struct {
	applier
	host      Host
	standing  *standing
	chunks    *chunkLog
	storage   storage
	snapshots *snapshotSender

	replay *replay // nil once it reads the ring
}

// replay is the way through the log on disk, up to where the ring begins. The
// member votes meanwhile, and is to the group a reader that stands there.
type replay struct {
	segment *wal.Contents
	until   wire.Index
	live    *roster // the view after until
}

// restart stands at the start of the ring.
func (d *delivery) restart(at wire.Stamp) {
	d.applier.restart(at, d.chunks.roster)
	d.replay = nil
}

// replayFrom moves back to a checkpoint on disk.
func (d *delivery) replayFrom(cp *wire.Checkpoint, replies bool) {
	d.replay = &replay{until: d.at.Index, live: d.roster}
	d.rewind(cp, replies)
}

// run delivers what the host has room for, and reports whether history_p has moved.
func (d *delivery) run() bool {
	before := d.at.Index
	if d.standing.zombie {
		d.at, _ = d.standing.gc.Final()
		d.replay = nil
	} else if d.storage.opened() {
		for d.host.Room() && (d.step() || d.next()) {
		}
	}
	if d.at.Index == before {
		return false
	}
	d.trim()
	return true
}

// next takes one step that is not within a chunk, if there is one.
func (d *delivery) next() bool {
	switch {
	case d.err != nil:
		return false
	case !d.inside && (d.snapshots.checkpoint(&d.applier) || d.storage.checkpoint(&d.applier)):
	case d.replay != nil:
		return d.nextOnDisk()
	case d.at.Index >= d.storage.deliverable():
		return false
	default:
		d.advance(d.chunks)
	}
	return true
}

func (d *delivery) nextOnDisk() bool {
	r := d.replay
	if d.at.Index == r.until {
		for i, s := range d.roster.streams {
			r.live.streams[i].partial = s.partial
		}
		d.roster, d.replay = r.live, nil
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
	d.advance(segmentSource{r.segment})
	return true
}

// read is the last entry that the cursor needs no more of in the ring.
func (d *delivery) read() wire.Index {
	if d.replay != nil {
		return d.replay.until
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

// current reports whether others can rely on this member's state: it is in the
// view, is staying, and has replayed its log.
func (d *delivery) current() bool {
	return d.standing.isMember() && d.standing.staying() && !d.behind()
}
