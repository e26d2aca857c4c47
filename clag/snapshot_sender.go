package clag

import (
	"io"
	"math"
	"slices"
	"time"

	"github.com/urgc/urgc/groupview"
	"github.com/urgc/urgc/internal/wire"
)

const (
	// maxTransfers bounds the joiners in one member's care.
	maxTransfers = 4
	// transferTimeout is how long a silent joiner's blobs are kept.
	transferTimeout = 5 * time.Second
)

// snapshotIDs names the requests for snapshots.
type snapshotIDs struct{ last SnapshotID }

func (ids *snapshotIDs) next() SnapshotID {
	ids.last++
	return ids.last
}

// snapshotSender gives joiners a checkpoint, and the snapshot that goes with it.
type snapshotSender struct {
	cfg  *Config
	port *port
	ids  *snapshotIDs

	transfers []*transfer
	block     []byte
}

// transfer is what one joiner gets.
type transfer struct {
	id        SnapshotID
	to        wire.MemberID
	attempt   wire.Attempt
	wantState bool
	heardAt   wire.Time

	checkpoint wire.Parts // nil until the cursor is between two entries
	snapshot   Snapshot
	failed     bool // it is kept so that the same attempt does not ask again

	// While the joiner answers, we hold the history back on its behalf.
	pinned  bool
	history wire.Index
}

func (s *snapshotSender) room() bool { return len(s.transfers) < maxTransfers }

func (s *snapshotSender) find(to wire.MemberID) *transfer {
	for _, t := range s.transfers {
		if t.to == to {
			return t
		}
	}
	return nil
}

func (s *snapshotSender) drop(which func(*transfer) bool) {
	s.transfers = slices.DeleteFunc(s.transfers, func(t *transfer) bool {
		drop := which(t)
		if drop && t.snapshot != nil {
			_ = t.snapshot.Close() // it was only read
		}
		return drop
	})
}

func (s *snapshotSender) dropAll() { s.drop(func(*transfer) bool { return true }) }

// hear takes the report of a joiner whose donor we are. Able says that a transfer may begin.
func (s *snapshotSender) hear(now wire.Time, from wire.MemberID, learn *wire.Learn, able bool) {
	s.drop(func(t *transfer) bool { return t.to == from && t.attempt < learn.Attempt })
	t := s.find(from)
	if t == nil && learn.View == 0 && able && s.room() {
		t = &transfer{id: s.ids.next(), to: from, attempt: learn.Attempt, wantState: learn.WantState && s.cfg.HasState}
		s.transfers = append(s.transfers, t)
	}
	if t != nil && t.attempt == learn.Attempt {
		t.heardAt, t.history = now, max(t.history, learn.History)
	}
}

func (s *snapshotSender) step(now wire.Time) wire.Time {
	if len(s.transfers) == 0 {
		return wire.Never
	}
	s.drop(func(t *transfer) bool { return now-t.heardAt > transferTimeout })
	for _, t := range s.transfers {
		t.pinned = t.checkpoint != nil && !t.failed && now-t.heardAt < s.cfg.Grace/2
	}
	return now + groupview.Heartbeat/2
}

// pinned is the last entry that no joiner needs, of those that the ring reaches back to.
func (s *snapshotSender) pinned(oldest wire.Index) wire.Index {
	index := wire.Index(math.MaxUint64)
	for _, t := range s.transfers {
		if t.pinned && t.history+1 >= oldest {
			index = min(index, t.history)
		}
	}
	return index
}

// checkpoint serves one joiner that waits for the cursor to stand between two
// entries, as it does now, and reports whether there was one.
func (s *snapshotSender) checkpoint(at *applier, sum func() wire.Sum) bool {
	i := slices.IndexFunc(s.transfers, func(t *transfer) bool { return t.checkpoint == nil && (!t.wantState || at.debts.count == 0) })
	if i < 0 || !at.admitted() { // our own application has not begun yet
		return false
	}
	t := s.transfers[i]
	t.checkpoint, t.pinned, t.history = at.checkpointWith(sum()), true, at.at.Index
	if t.wantState {
		at.requestSnapshot(t.id)
	}
	return true
}

func (s *snapshotSender) provide(id SnapshotID, snapshot Snapshot) {
	switch i := slices.IndexFunc(s.transfers, func(t *transfer) bool { return t.id == id }); {
	case i >= 0 && snapshot != nil:
		s.transfers[i].snapshot = snapshot
	case i >= 0:
		s.transfers[i].failed = true
	case snapshot != nil:
		_ = snapshot.Close() // nobody waits for it any more
	}
}

func (s *snapshotSender) onPull(from wire.MemberID, frame []byte) error {
	var pull wire.Pull
	if err := pull.Decode(frame); err != nil {
		return err
	}
	t := s.find(from)
	if t == nil || t.attempt != pull.Attempt || t.failed {
		return nil
	}
	piece := wire.Piece{Attempt: pull.Attempt, Blob: pull.Blob, Snapshot: uint64(t.id)}
	var blob io.ReaderAt
	switch {
	case pull.Blob == wire.BlobCheckpoint && t.checkpoint != nil:
		blob, piece.Total = t.checkpoint, uint64(t.checkpoint.Size())
	case pull.Blob == wire.BlobSnapshot && t.snapshot != nil:
		blob, piece.Total = t.snapshot, uint64(t.snapshot.Size())
	default:
		piece.Pending = true
		s.port.post(from, piece.AppendHeader(s.port.frame), nil)
		return nil
	}
	if pull.Offset > piece.Total {
		return nil // it is still pulling a transfer that we have forgotten
	}
	n := int(min(uint64(pull.Mask.Span()*pull.Size), piece.Total-pull.Offset))
	s.block = slices.Grow(s.block[:0], n)[:n]
	if got, _ := blob.ReadAt(s.block, int64(pull.Offset)); got < n {
		t.failed = true
		return nil
	}
	// An empty blob is sent as one empty piece.
	for i := 0; i == 0 || i*pull.Size < n; i++ {
		if pull.Mask.Has(i) {
			piece.Offset = pull.Offset + uint64(i*pull.Size)
			s.port.post(from, piece.AppendHeader(s.port.frame), s.block[i*pull.Size:min((i+1)*pull.Size, n)])
		}
	}
	return nil
}
