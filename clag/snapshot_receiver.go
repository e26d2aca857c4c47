package clag

import (
	"bytes"
	"cmp"
	"io"
	"time"

	"github.com/urgc/urgc/internal/wire"
)

const (
	// donorTimeout is how long a donor may be silent before another is tried.
	donorTimeout = time.Second
	// snapshotPatience is how long the first donor may take over its snapshot.
	// Each later one is given that much more, so a slow one gets through in the end.
	snapshotPatience = 30 * time.Second
)

// snapshotReceiver is one transfer from one donor: first the checkpoint, and then
// perhaps the snapshot.
type snapshotReceiver struct {
	cfg     *Config
	port    *port
	timer   *retryTimer
	donor   wire.MemberID
	attempt wire.Attempt

	id         SnapshotID // that the first piece came from
	pull       *puller
	checkpoint bytes.Buffer
	store      snapshotStore
	since      wire.Time
	heardAt    wire.Time
}

func newSnapshotReceiver(now wire.Time, cfg *Config, out *port, timer *retryTimer, donor wire.MemberID, attempt wire.Attempt) *snapshotReceiver {
	r := &snapshotReceiver{cfg: cfg, port: out, timer: timer, donor: donor, attempt: attempt, store: nowhere{}, since: now, heardAt: now}
	r.pull = newPuller(cfg, donor, wire.PieceHeader, wire.BlobCheckpoint, &r.checkpoint)
	return r
}

// pullSnapshot goes on from the checkpoint to the snapshot, for the host and the disk.
func (r *snapshotReceiver) pullSnapshot(sink io.Writer, store snapshotStore) {
	r.checkpoint, r.store = bytes.Buffer{}, store
	r.pull = newPuller(r.cfg, r.donor, wire.PieceHeader, wire.BlobSnapshot, io.MultiWriter(sink, store))
}

func (r *snapshotReceiver) step(now wire.Time) wire.Time {
	if r.store.Busy() {
		return wire.Never
	}
	p := r.pull
	if now >= p.askAt {
		pull := p.ask(now, r.timer)
		pull.Attempt = r.attempt
		r.port.post(r.donor, pull.Append(r.port.frame), nil)
	}
	return p.askAt
}

func (r *snapshotReceiver) stalled(now wire.Time) bool {
	silent := now-r.heardAt > donorTimeout*time.Duration(min(r.attempt, 4))
	return silent || !r.pull.sized && now-r.since > snapshotPatience*time.Duration(r.attempt)
}

func (r *snapshotReceiver) expects(from wire.MemberID, piece *wire.Piece) bool {
	return from == r.donor && piece.Attempt == r.attempt && piece.Blob == r.pull.blob
}

// take stores a piece that is expected, and reports whether its blob is complete.
func (r *snapshotReceiver) take(now wire.Time, piece *wire.Piece) (done bool, err error) {
	if r.id = cmp.Or(r.id, SnapshotID(piece.Snapshot)); r.id != SnapshotID(piece.Snapshot) {
		return false, nil
	}
	r.heardAt = now
	if done, err = r.pull.take(now, piece); done {
		r.store.Commit()
	}
	return done, err
}
