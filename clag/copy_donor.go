package clag

import (
	"slices"
	"time"

	"github.com/urgc/urgc/internal/wal"
	"github.com/urgc/urgc/internal/wire"
)

const (
	// maxOffers bounds the stretches that a donor has in memory. Others who ask must wait.
	maxOffers = 2
	// offerLife is how long one stays after the last question.
	offerLife = 2 * time.Second
)

// copyDonor gives stretches of the log on disk to the copiers of other members.
type copyDonor struct {
	port   *port
	disk   *diskStorage // nil if there is none
	offers []*offer
	made   uint64
	behind standstill
}

// offer is a stretch for one member.
type offer struct {
	to      wire.MemberID
	attempt wire.Attempt
	id      uint64
	ready   bool
	stretch []byte // nil if it could not be made
	askedAt wire.Time
}

func (d *copyDonor) onAsk(now wire.Time, from wire.MemberID, ask *wire.Copy) {
	// What we have yet to get may have to come from the very member that asks. Silence
	// turns it to another donor, and is not taken to mean that the stretch is lost.
	// If we get no further, each waits for the other, and it is lost after all.
	pull := &ask.Pull
	answer := wire.Copy{Step: wire.CopyPiece, Pull: *pull, Piece: wire.Piece{Attempt: pull.Attempt}}
	if d.disk != nil && ask.Stretch.To > d.disk.writer.chunks.ring.Last() {
		last := d.disk.writer.chunks.ring.Last()
		if d.behind.note(now, last); d.behind.lasts(now, last) {
			answer.Step = wire.CopyAbsent
			d.port.post(from, answer.AppendHeader(d.port.frame), nil)
		}
		return
	}
	piece := &answer.Piece
	o, held := d.offer(now, from, ask)
	switch {
	case !held || o != nil && o.ready && o.stretch == nil:
		answer.Step = wire.CopyAbsent
	case o == nil || !o.ready:
		piece.Pending = true
	default:
		piece.Snapshot, piece.Total = o.id, uint64(len(o.stretch))
		for i := range pull.Mask.Span() {
			if piece.Offset = pull.Offset + uint64(i*pull.Size); pull.Mask.Has(i) && piece.Offset < piece.Total {
				d.port.post(from, answer.AppendHeader(d.port.frame), o.stretch[piece.Offset:min(piece.Offset+uint64(pull.Size), piece.Total)])
			}
		}
		return
	}
	d.port.post(from, answer.AppendHeader(d.port.frame), nil)
}

// offer finds or begins what is asked for. It gives nil and true if that must wait.
func (d *copyDonor) offer(now wire.Time, from wire.MemberID, ask *wire.Copy) (o *offer, held bool) {
	if d.disk == nil {
		return nil, false
	}
	if i := slices.IndexFunc(d.offers, func(o *offer) bool { return o.to == from }); i >= 0 {
		switch o = d.offers[i]; {
		case o.attempt == ask.Pull.Attempt:
			o.askedAt = now
			return o, true
		case !o.ready || o.attempt-ask.Pull.Attempt < 1<<10: // a late question must not undo a newer one
			return nil, true
		}
		d.offers = slices.Delete(d.offers, i, i+1)
	}
	log, writer := d.disk.log, d.disk.writer
	if ask.Stretch.To > log.Segments.Last().Head.Final.Index {
		// Only whole segments are read back.
		writer.closing = true
		return nil, true
	}
	if len(d.offers) == maxOffers {
		return nil, true
	}
	d.made++
	o = &offer{to: from, attempt: ask.Pull.Attempt, id: d.made, askedAt: now}
	if !log.Archive.Extract(ask.Stretch, newReplayer, func(stretch []byte) { o.ready, o.stretch = true, stretch }) {
		return nil, false
	}
	d.offers = append(d.offers, o)
	return o, true
}

// tidy rides on the steps that a durable member makes anyway.
func (d *copyDonor) tidy(now wire.Time) {
	d.offers = slices.DeleteFunc(d.offers, func(o *offer) bool { return o.ready && now-o.askedAt > offerLife })
}

// replayer makes a checkpoint where no segment begins. It runs beside the entity.
type replayer struct{ *applier }

func newReplayer(cp *wire.Checkpoint) wal.Replayer {
	return replayer{&NewReader(cp, func(*Event) {}).applier}
}

func (r replayer) ReadTo(segment *wal.Contents, index wire.Index) error {
	for ; ; r.move(segmentSource{segment}) {
		for r.step() {
		}
		if r.err != nil || r.at.Index >= index {
			return r.err
		}
	}
}

func (r replayer) Checkpoint() []byte { return slices.Concat(r.checkpoint()...) }
