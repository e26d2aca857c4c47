package wal

import (
	"cmp"
	"encoding/binary"
	"fmt"
	"io"
	"slices"

	"github.com/urgc/urgc/internal/wire"
)

// assess makes what it can of the damage that the survey found, so that the member can
// start, and mend it afterwards.
func (o *opener) assess() error {
	// A segment from before the member had a group leads to no other, whatever the next head said.
	if first := o.segments.First(); !first.headless && first.Head.View == 0 && first != o.segments.Last() && o.segments.Get(first.Number+1).headless {
		o.segments.first++
	}
	chain, checkpointed := o.segments.chain(), false
	for _, s := range chain {
		if s.checkpointErr != nil {
			s.Order, s.Checkpointed = salvageOrder(o.fs, s.Number)
		}
		if s.headless {
			o.pieceHead(s)
		}
	}
	for _, s := range slices.Backward(chain) {
		// Checkpoints are saved in order.
		if checkpointed = checkpointed || s.Checkpointed; checkpointed && !s.Checkpointed && s.checkpointErr == nil {
			s.checkpointErr = damaged(s.Number.name(checkpointSuffix), 0, "the file is missing")
		}
		if !o.opt.Stateful || s.StateSize == 0 {
			continue
		}
		// The application must not be given half a snapshot.
		if s.stateErr = checkBlob(o.fs, s.Number.name(stateSuffix)); unlessDamage(s.stateErr) != nil {
			return s.stateErr
		} else if s.stateErr = cmp.Or(s.stateErr, s.unplaced()); s.stateErr != nil {
			s.StateSize = 0
		}
	}
	o.health.listHarmed()
	o.health.stateLost = o.health.StateDamaged() && !o.health.Restorable()
	return nil
}

// unplaced is the damage that leaves it unknown after which event or entry the segment begins.
func (s *Segment) unplaced() error {
	if s.adrift {
		return s.logErr
	} else if s.Checkpointed {
		return nil
	}
	return s.checkpointErr
}

// pieceHead finds where a segment begins whose head cannot be read. Those before it are done.
func (o *opener) pieceHead(s *Segment) {
	next := o.segments.Get(s.Number + 1)
	for next.headless {
		next = o.segments.Get(next.Number + 1)
	}
	s.Head = wire.Head{AwaitsState: next.Head.AwaitsState}
	if cp, err := loadCheckpoint(o.fs, s.Number); err == nil {
		s.Head.Point = cp.Point
		return
	}
	s.Head.View, s.Head.Members, s.Head.Frontier = next.Head.View, next.Head.Members, make([]wire.Seq, len(next.Head.Members))
	switch before := o.segments.Get(s.Number - 1); {
	case s == o.segments.First() && !s.Checkpointed && s.checkpointErr == nil:
		// Only the founding begins a log with no checkpoint.
		s.Head.Fresh, s.Head.Admitted, s.Head.AwaitsState, s.Checkpointed = true, true, false, true
	case s == o.segments.First():
		s.adrift = true
	default:
		v, err := readSegment(o.fs, before.Number, nil)
		if s.adrift = err != nil || v.Torn != 0; !s.adrift {
			s.Head.Point = v.End
			return
		}
		s.Head.Point = before.Head.Point
		before.logErr = cmp.Or(before.logErr, err, damaged(before.Number.name(logSuffix), 0, "a batch fails its checksum"))
	}
}

// salvageOrder reads the order number from a damaged checkpoint file, which holds it twice.
func salvageOrder(fs FS, n Number) (order wire.Order, ok bool) {
	const orderAt, restAt = preambleSize, preambleSize + batchHeader + 8
	file, size, err := fs.Open(n.name(checkpointSuffix))
	if err != nil {
		return 0, false
	}
	defer file.Close()
	data := make([]byte, restAt)
	if got, _ := file.ReadAt(data, 0); got < restAt {
		return 0, false
	}
	// The salt is wrong by one bit at most, or else we give up.
	stated := salt(binary.BigEndian.Uint32(data[len(magic)+4:]))
	for bit := range 33 {
		if body, ok := (stated ^ 1<<bit).batchAt(data, orderAt); ok && len(body) == 8 {
			return wire.Order(binary.BigEndian.Uint64(body)), true
		}
	}
	var cp wire.Checkpoint
	blob, err := io.ReadAll(&Blob{file: file, salt: stated, offset: int64(restAt), size: size})
	ok = err == nil && cp.Decode(blob) == nil
	return cp.Order, ok
}

// startAt gives the checkpoint of a segment, or a stand-in for one that must be mended first.
func (o *opener) startAt(s *Segment) (*wire.Checkpoint, error) {
	if s.checkpointErr == nil && !s.adrift && (!s.headless || !s.founding()) {
		cp, err := readCheckpoint(o.fs, s)
		if err == nil || unlessDamage(err) != nil {
			return cp, err
		}
		s.checkpointErr = err
		o.health.listHarmed()
	}
	o.health.awaited = s
	return &wire.Checkpoint{Point: s.Head.Point, Order: s.Order, Partials: make([][]byte, len(s.Head.Members))}, nil
}

// checkAlone refuses a directory whose damage makes the member join anew, if there is
// nobody to join.
func (o *opener) checkAlone() error {
	f := o.found
	if f.Last == nil || o.health.Restorable() || len(f.Last.End.Members) != 1 || f.Last.End.Members[0].Name != f.Self.Name {
		return nil
	}
	for s := range o.health.damaged {
		return fmt.Errorf("%w: %s", cmp.Or(s.stateErr, s.unread()), cureState)
	}
	return nil
}
