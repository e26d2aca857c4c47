package clag

import (
	"io"
	"time"

	"github.com/urgc/urgc/history"
	"github.com/urgc/urgc/internal/client/sessions"
	"github.com/urgc/urgc/internal/wal"
	"github.com/urgc/urgc/internal/wire"
)

// storage is where a member keeps its log besides the ring: on a disk, or nowhere.
type storage interface {
	saver
	archive
	checkpointer
	traits() traits
	condition() wire.DiskCondition
}

// saver saves what the member has said, before anyone counts on it.
type saver interface {
	// ready notes the time of an input. While it is false the entity must stand
	// still, as if it were paused.
	ready(now wire.Time) bool
	// hung reports whether a write has waited for HungAfter, as of the latest input.
	hung() bool
	// beginStep takes the news from the disk, and says whether subscribers wait for it.
	beginStep(now wire.Time) (awaited bool, err error)
	// endStep hands the disk what the step has changed, and returns a deadline.
	endStep(now wire.Time) wire.Time

	// send sends a frame, at once if it may.
	send(to wire.MemberID, head, body []byte)
	// sendAhead sends a frame at once.
	sendAhead(to wire.MemberID, frame []byte)
	// hasVote and leases answer for urgc.Disk.
	hasVote(vote wire.Vote) bool
	leases(subrun wire.Subrun) bool
	// mayShow is false for a chunk of our own that must be saved before it leaves.
	mayShow(s *stream, seq wire.Seq) bool
	// dropChunks is told that a source's chunks after one are no longer held.
	dropChunks(s *stream, after wire.Seq)
	// opened reports whether the start of the log is saved, and so the view there.
	opened() bool
	// deliverable is the last entry that may be delivered.
	deliverable() wire.Index

	// addFinal takes the entry that is about to become final.
	addFinal(entry *wire.Entry)
	// beginLog begins a stretch of the log that does not continue what is stored.
	beginLog()
	// saveGroup saves a change of the group's identity.
	saveGroup()
	// home is the group that the stored log belongs to, or zero.
	home() wire.GroupID
}

// archive is the part of the log that may have left the ring. While a segment is
// being read its contents are nil, and the question is asked again.
type archive interface {
	// oldest is the first entry that others can get from this member.
	oldest() wire.Index
	// trimmable is the last entry that may leave the ring.
	trimmable() wire.Index
	// overgrown reports whether too much is stored beyond an entry to store more for its reader.
	overgrown(read wire.Index) bool
	withEntry(index wire.Index) (segment *wal.Contents, kept bool)
	withChunk(source wire.MemberID, seq wire.Seq) (segment *wal.Contents, kept bool)
	// pages is what subscribers read the past from, or nil.
	pages() func(after wire.Order) (*sessions.Page, wire.Order)
}

// checkpointer saves the places from which a restart can go on.
type checkpointer interface {
	// checkpoint is offered each place between two entries, and reports whether it had work there.
	checkpoint(at *applier) bool
	// checkpointsLag reports whether delivery must wait for them to be saved.
	checkpointsLag() bool
	// saveSnapshot takes a snapshot, if it is the one that checkpoint asked for.
	saveSnapshot(id SnapshotID, snapshot Snapshot) bool
	// beginJoin begins a joiner's log, and returns where its snapshot must go too.
	beginJoin(at *applier, wantState bool) snapshotStore
	// restorable reports whether the group can count on this member, also after a power cut.
	restorable() bool
}

// snapshotStore saves a joiner's snapshot as it arrives.
type snapshotStore interface {
	io.Writer
	Busy() bool
	Commit()
}

// traits are the numbers in which the two forms of storage differ.
type traits struct {
	// flights is how many windows are under way at once.
	flights int
	// slackEighths is the share of the ring that a member may lag at full speed.
	slackEighths history.Bytes
	// gonePatience is how long to go on asking for what some say is gone.
	gonePatience time.Duration
	// resumes says that a member which stops comes back as the same one, so it is
	// waited for, and may be in the wrong group.
	resumes bool
}

func newStorage(cfg *Config, host Host, st *standing, chunks *chunkLog, ids *snapshotIDs) storage {
	if cfg.Disk == nil {
		return &memoryStorage{host, st, chunks}
	}
	return newDiskStorage(cfg, host, st, chunks, ids)
}
