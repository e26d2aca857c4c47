package clag

import (
	"bytes"
	"io"
	"slices"
	"time"

	"github.com/urgc/urgc/groupview"
	"github.com/urgc/urgc/internal/wire"
)

const (
	// maxDonations bounds the joiners in one member's care.
	maxDonations = 4
	// donationTimeout is how long a silent joiner's blobs are kept.
	donationTimeout = 5 * time.Second
	candidateFor    = 2 * groupview.Heartbeat
)

// SnapshotID names one request for a snapshot.
type SnapshotID uint64

// Snapshot is an application's state, written out. The entity closes it.
type Snapshot interface {
	io.ReaderAt
	io.Closer
	Size() int64
}

// donor is a member's side of joining.
type donor struct {
	donations []*donation
	count     SnapshotID
	candidate candidate
	block     []byte
}

type donation struct {
	id        SnapshotID
	to        wire.MemberID
	attempt   wire.Attempt
	wantState bool
	heardAt   wire.Time

	checkpoint *bytes.Reader // nil until the cursor is between two entries
	snapshot   Snapshot
	failed     bool // it is kept so that the same attempt does not ask again

	// While the joiner answers, we hold the history back on its behalf.
	pinned  bool
	history wire.Index
}

// candidate is the joiner that last asked to be admitted to the current view.
type candidate struct {
	member  wire.Member
	history wire.Index
	heardAt wire.Time
}

func (c *candidate) fresh(now wire.Time) wire.Member {
	if now-c.heardAt > candidateFor {
		return wire.Member{}
	}
	return c.member
}

func (e *Entity) donates() bool { return e.isMember() && e.exit.staying() && !e.behind() }

func (d *donor) find(to wire.MemberID) *donation {
	for _, given := range d.donations {
		if given.to == to {
			return given
		}
	}
	return nil
}

func (d *donor) drop(which func(*donation) bool) {
	d.donations = slices.DeleteFunc(d.donations, func(given *donation) bool {
		drop := which(given)
		if drop && given.snapshot != nil {
			_ = given.snapshot.Close() // it was only read
		}
		return drop
	})
}

func (d *donor) dropAll() { d.drop(func(*donation) bool { return true }) }

func (e *Entity) onLearn(now wire.Time, from wire.MemberID, frame []byte) error {
	var learn wire.Learn
	if err := learn.Decode(frame); err != nil || !e.isMember() {
		return err
	}
	// A request holds only in the view that it names. One that was granted can
	// therefore not be replayed, since granting it ends the view.
	member, view := wire.Member{ID: from, Name: learn.Name}, e.gc.View()
	if learn.Ready && learn.View == view.Number && view.Admits(member) {
		e.donor.candidate = candidate{member, learn.History, now}
	} else if learn.Ready && learn.View < view.Number && learn.Donor == e.cfg.Self.ID {
		e.gc.Tell(now, from)
	}
	if learn.Donor != e.cfg.Self.ID {
		return nil
	}
	e.donor.drop(func(d *donation) bool { return d.to == from && d.attempt < learn.Attempt })
	d := e.donor.find(from)
	if d == nil && learn.View == 0 && e.donates() && len(e.donor.donations) < maxDonations {
		e.donor.count++
		d = &donation{id: e.donor.count, to: from, attempt: learn.Attempt, wantState: learn.WantState && e.cfg.HasState}
		e.donor.donations = append(e.donor.donations, d)
	}
	if d != nil && d.attempt == learn.Attempt {
		d.heardAt, d.history = now, max(d.history, learn.History)
	}
	return nil
}

func (e *Entity) stepDonor(now wire.Time) wire.Time {
	if len(e.donor.donations) == 0 {
		return wire.Never
	}
	e.donor.drop(func(d *donation) bool { return now-d.heardAt > donationTimeout })
	for _, d := range e.donor.donations {
		d.pinned = d.checkpoint != nil && !d.failed && now-d.heardAt < e.cfg.Grace/2
	}
	return now + groupview.Heartbeat/2
}

// checkpoint serves one joiner that waits for the cursor to stand between two
// entries, as it does now, and reports whether there was one.
func (e *Entity) checkpoint() bool {
	i := slices.IndexFunc(e.donor.donations, func(d *donation) bool { return d.checkpoint == nil })
	if i < 0 {
		return false
	}
	d, c := e.donor.donations[i], &e.cursor
	if c.roster.view.Rank(e.cfg.Self.ID) == wire.NoRank {
		return false // our own application has not begun yet
	}
	d.checkpoint, d.pinned, d.history = bytes.NewReader(e.describeCursor()), true, c.at.Index
	if d.wantState {
		c.event = Event{Kind: EventSnapshot, Order: c.order, Snapshot: d.id}
		e.host.Deliver(&c.event)
	}
	return true
}

// describeCursor encodes the checkpoint at the cursor, which is between two entries.
func (e *Entity) describeCursor() []byte {
	c := &e.cursor
	cp := wire.Checkpoint{
		Point: wire.Point{Final: c.at, View: c.roster.view.Number, Members: c.roster.view.Members},
		Order: c.order, Table: *e.agent.Table(),
	}
	for _, s := range c.roster.streams {
		cp.Frontier, cp.Partials = append(cp.Frontier, s.read), append(cp.Partials, s.partial)
	}
	return cp.Append(nil)
}

// ProvideSnapshot answers an EventSnapshot. With nil the joiner turns to another donor.
func (e *Entity) ProvideSnapshot(id SnapshotID, snapshot Snapshot) {
	i := slices.IndexFunc(e.donor.donations, func(d *donation) bool { return d.id == id })
	switch {
	case e.keepState(id, snapshot):
	case i >= 0 && snapshot != nil:
		e.donor.donations[i].snapshot = snapshot
	case i >= 0:
		e.donor.donations[i].failed = true
	case snapshot != nil:
		_ = snapshot.Close() // nobody waits for it any more
	}
}

func (e *Entity) onPull(from wire.MemberID, frame []byte) error {
	var pull wire.Pull
	if err := pull.Decode(frame); err != nil {
		return err
	}
	d := e.donor.find(from)
	if d == nil || d.attempt != pull.Attempt || d.failed {
		return nil
	}
	piece := wire.Piece{Attempt: pull.Attempt, Blob: pull.Blob, Snapshot: uint64(d.id)}
	var blob io.ReaderAt
	switch {
	case pull.Blob == wire.BlobCheckpoint && d.checkpoint != nil:
		blob, piece.Total = d.checkpoint, uint64(d.checkpoint.Size())
	case pull.Blob == wire.BlobSnapshot && d.snapshot != nil:
		blob, piece.Total = d.snapshot, uint64(d.snapshot.Size())
	default:
		piece.Pending = true
		e.post(from, piece.AppendHeader(e.frame), nil)
		return nil
	}
	if pull.Offset > piece.Total {
		return nil // it is still pulling a donation that we have forgotten
	}
	n := int(min(uint64(pull.Mask.Span()*pull.Size), piece.Total-pull.Offset))
	e.donor.block = slices.Grow(e.donor.block[:0], n)[:n]
	if got, _ := blob.ReadAt(e.donor.block, int64(pull.Offset)); got < n {
		e.ProvideSnapshot(d.id, nil)
		return nil
	}
	// An empty blob is sent as one empty piece.
	for i := 0; i == 0 || i*pull.Size < n; i++ {
		if pull.Mask.Has(i) {
			piece.Offset = pull.Offset + uint64(i*pull.Size)
			e.post(from, piece.AppendHeader(e.frame), e.donor.block[i*pull.Size:min((i+1)*pull.Size, n)])
		}
	}
	return nil
}

// welcome hands the joiner that a view admits over to its own history_p.
func (e *Entity) welcome(v *groupview.View) {
	for r, m := range v.Members {
		if peer := e.gc.Watch().Peer(wire.Rank(r)); m == e.donor.candidate.member {
			peer.History = e.donor.candidate.history
		} else if entry := e.lastEntry(); entry != nil && m == entry.Change.Add {
			peer.History = entry.Index - 1
		}
	}
	e.donor.candidate = candidate{}
	e.donor.drop(func(d *donation) bool { return v.Rank(d.to) != wire.NoRank })
}

func (e *Entity) lastEntry() *wire.Entry {
	if e.ring.Last() < e.ring.Oldest() {
		return nil
	}
	entry, _ := e.ring.At(e.ring.Last())
	return entry
}
