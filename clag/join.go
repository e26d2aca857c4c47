package clag

import (
	"bytes"
	"fmt"
	"time"

	"github.com/urgc/urgc/groupview"
	"github.com/urgc/urgc/internal/wal"
	"github.com/urgc/urgc/internal/wire"
)

const (
	learnEvery = 5 * time.Millisecond
	// withdrawalTurns is more decisions than an idle group makes while a
	// request to be admitted is fresh.
	withdrawalTurns = 4
	// donorTimeout is how long a donor may be silent before another is tried.
	donorTimeout = time.Second
	// snapshotPatience is how long the first donor may take over its snapshot.
	// Each later one is given that much more, so a slow one gets through in the end.
	snapshotPatience = 30 * time.Second
)

// joiner is a process on its way into a group. It pulls a checkpoint from a
// donor and follows the log from there. Meanwhile it pulls the snapshot that goes
// with the checkpoint, so however long that takes, it never falls off the end of
// the history. With both in hand, and level with the group, it asks to be admitted.
type joiner struct {
	donor     wire.MemberID
	donation  SnapshotID // that the first piece came from
	wantState bool
	survivors []string

	pull       *puller // nil once all is here
	checkpoint bytes.Buffer
	since      wire.Time
	donorAt    wire.Time
	groupAt    wire.Time // when the group last turned

	learnAt wire.Time
	goal    wire.Index // how far the group was at the last Learn
	// doubt counts the decisions that must still go by before our last request
	// to be admitted can no longer be granted.
	doubt   int
	askedAt wire.Time

	saving *wal.Incoming // the snapshot, if the member is durable
	// One that returns follows the log from where its own disk ends, with no
	// donor. It is blind until it has heard how far the group is.
	returning, blind bool
}

func (e *Entity) join(now wire.Time, donor wire.MemberID, group wire.GroupID, base *wire.Base) {
	j := &joiner{
		donor: donor, wantState: e.cfg.HasState && base.HasState, survivors: e.seeker.survivors,
		since: now, donorAt: now, groupAt: now, learnAt: now,
	}
	e.tries++
	e.seeker, e.joiner, e.group, e.founders = nil, j, group, base.Founders
	j.pull = e.newPuller(wire.BlobCheckpoint, &j.checkpoint)
}

// abandonJoin starts again. The process has never voted, so it keeps its identity.
func (e *Entity) abandonJoin(now wire.Time) {
	j := e.joiner
	e.askedAt = max(e.askedAt, j.askedAt)
	e.seek(now)
	e.seeker.survivors, e.seeker.shunned = j.survivors, j.donor
	e.host.BeginJoin(0, false)
	e.counters.Restarts++
}

func (e *Entity) stepJoiner(now wire.Time) wire.Time {
	j := e.joiner
	// Only as a seeker can one that leaves learn what became of an earlier try's request.
	if e.exit.wish && j.askedAt == 0 || e.joinStalled(now) {
		e.abandonJoin(now)
		return now
	}
	if now >= j.learnAt {
		e.sendLearn(now)
	}
	if j.pull != nil && (j.saving == nil || !j.saving.Busy()) {
		return min(j.learnAt, e.stepPuller(now, j.pull, j.donor))
	}
	return j.learnAt
}

// joinStalled reports whether this try has waited too long: for its donor while it
// pulls, and then for the group. A durable group is waited for, since it resumes.
func (e *Entity) joinStalled(now wire.Time) bool {
	j := e.joiner
	if j.pull == nil {
		return e.keeper == nil && now-j.groupAt > e.cfg.ExcludeAfter+donorTimeout
	}
	silent := now-j.donorAt > donorTimeout*time.Duration(min(e.tries, 4))
	return silent || !j.pull.sized && now-j.since > snapshotPatience*time.Duration(e.tries)
}

// withdrawn reports whether a joiner that wants to leave can no longer be
// admitted. Admitted and gone, it could cost a small group its majority.
func (j *joiner) withdrawn(now wire.Time) bool {
	return j.askedAt == 0 || j.doubt <= 0 && now-j.askedAt > 2*candidateFor
}

func (e *Entity) sendLearn(now wire.Time) {
	j := e.joiner
	learn := wire.Learn{Name: e.cfg.Self.Name, Donor: j.donor, Attempt: e.tries, WantState: j.wantState}
	j.learnAt = now + groupview.Heartbeat/4
	if e.gc != nil {
		learn.View, learn.History = e.gc.View().Number, e.cursor.at.Index
		learn.Ready = j.pull == nil && !e.exit.wish && learn.History >= j.goal && e.gc.View().Admits(e.cfg.Self)
		// Once it is admitted the group counts on it, also after a power cut.
		learn.Ready = learn.Ready && !j.blind && (e.keeper == nil || e.keeper.log.Restorable())
		j.blind = j.blind && e.gc.Settled() == 0
		if known := e.gc.Known(); known > j.goal {
			j.goal, j.learnAt = known, now+learnEvery
		}
		// Whoever has our name either refuses us, or is dead and will be excluded.
		for _, m := range e.gc.View().Members {
			if m.Name == e.cfg.Self.Name {
				e.sendHello(now, m.ID, 0, true)
			}
		}
	}
	to := j.donor
	if learn.Ready {
		to, j.doubt, j.askedAt = wire.Everyone, withdrawalTurns, now
	}
	e.post(to, learn.Append(e.frame), nil)
}

func (e *Entity) onPiece(now wire.Time, from wire.MemberID, frame []byte) error {
	var piece wire.Piece
	if err := piece.Decode(frame); err != nil {
		return err
	}
	j := e.joiner
	if j == nil || j.pull == nil || from != j.donor || piece.Attempt != e.tries || piece.Blob != j.pull.blob {
		return nil
	}
	if piece.Blob == wire.BlobCheckpoint && piece.Total > wire.MaxCheckpoint {
		return wire.ErrMalformed
	}
	if j.donation == 0 {
		j.donation = SnapshotID(piece.Snapshot)
	} else if j.donation != SnapshotID(piece.Snapshot) {
		return nil
	}
	j.donorAt = now
	done, err := j.pull.take(now, &piece)
	switch {
	case err != nil:
		e.stop(fmt.Errorf("cannot store the state for joining: %w", err))
	case done && piece.Blob == wire.BlobCheckpoint:
		return e.onCheckpoint(now)
	case done:
		if j.pull, j.learnAt = nil, now; j.saving != nil {
			j.saving.Commit()
		}
	}
	return nil
}

func (e *Entity) onCheckpoint(now wire.Time) error {
	j := e.joiner
	var cp wire.Checkpoint
	err := cp.Decode(j.checkpoint.Bytes())
	if err != nil || cp.Rank(e.cfg.Self.ID) != wire.NoRank {
		// If we are in its view, an earlier try was admitted after all.
		e.abandonJoin(now)
		return err
	}
	e.follow(now, &cp.Point)
	for r, s := range e.store.roster.streams {
		s.partial = bytes.Clone(cp.Partials[r])
	}
	e.agent.Restore(&cp.Table, cp.Order, j.wantState)
	e.cursor.order, e.cursor.quiet = cp.Order, !j.wantState
	j.checkpoint, j.pull, j.groupAt, j.learnAt = bytes.Buffer{}, nil, now, now
	if sink := e.keepCheckpoint(e.host.BeginJoin(cp.Order, j.wantState)); j.wantState {
		j.pull = e.newPuller(wire.BlobSnapshot, sink)
	}
	return nil
}
