package clag

import (
	"github.com/urgc/urgc/internal/wal"
	"github.com/urgc/urgc/internal/wire"
)

// maxAnswer bounds the final entries that one Fetch is answered with.
const maxAnswer = 256

// retransmitter sends others the chunks and entries that they have missed, from the
// ring or from the disk. For what is gone it tells them where the group stands.
type retransmitter struct {
	cfg        *Config
	port       *port
	standing   *standing
	chunks     *chunkLog
	archive    archive
	sender     *sender
	announcer  *announcer
	negotiator *negotiator

	repeats uint64
}

func (r *retransmitter) onWant(now wire.Time, from wire.MemberID, frame []byte) error {
	var want wire.Want
	if err := want.Decode(frame); err != nil {
		return err
	}
	s := r.chunks.streams[want.Source]
	if s == nil || want.From <= s.low {
		if !r.wantFromArchive(from, &want, s) {
			r.announcer.sendBase(from)
		}
		return nil
	}
	to := from
	// If it is our unicasts that get lost, nobody else has the chunk to stand in for us.
	if s == r.chunks.own && want.From > s.final && r.sender.stalled() {
		to = wire.Everyone
	}
	for i := range want.Mask.Span() {
		if seq := want.From + wire.Seq(i); want.Mask.Has(i) && s.get(seq) != nil {
			r.port.postChunk(to, s, seq)
			// Repairs cross the same full link. Left out, they would cause the next loss.
			r.sender.throttle.spend(now, len(s.get(seq)))
			r.repeats++
			// A member that is catching up on old chunks says nothing about
			// today's window.
			if s == r.chunks.own && seq > s.final {
				r.sender.path.askedAgain()
			}
		}
	}
	return nil
}

// wantFromArchive answers for chunks that have left the ring, and reports whether it
// can. While their segment is being read it is silent. Live may be nil.
func (r *retransmitter) wantFromArchive(from wire.MemberID, want *wire.Want, live *stream) bool {
	var segment *wal.Contents
	for i := range want.Mask.Span() {
		data := wire.Data{Source: want.Source, Seq: want.From + wire.Seq(i)}
		if !want.Mask.Has(i) {
			continue
		} else if live != nil && data.Seq > live.low {
			r.port.postChunk(from, live, data.Seq)
			continue
		}
		if segment == nil || segment.Chunk(data.Source, data.Seq) == nil {
			var kept bool
			if segment, kept = r.archive.withChunk(data.Source, data.Seq); segment == nil {
				return kept
			}
		}
		if chunk := segment.Chunk(data.Source, data.Seq); chunk != nil {
			r.port.post(from, data.AppendHeader(r.port.frame), chunk)
			r.repeats++
		}
	}
	return true
}

func (r *retransmitter) onFetch(now wire.Time, from wire.MemberID, frame []byte) error {
	var fetch wire.Fetch
	if err := fetch.Decode(frame); err != nil {
		return err
	}
	ring := &r.chunks.ring
	if r.standing.gc.View().Rank(from) == wire.NoRank && !r.negotiator.accepts(now, from, "", fetch.Has) {
		r.announcer.turnAway(from)
	} else if fetch.From >= ring.Oldest() {
		r.sendLog(from, r.chunks, fetch.From, ring.Last(), true)
	} else if segment, kept := r.archive.withEntry(fetch.From); segment != nil {
		r.sendLog(from, segmentSource{segment}, fetch.From, segment.End.Final.Index, false)
	} else if !kept {
		r.announcer.sendBase(from)
	}
	return nil
}

// sendLog answers a Fetch from a stretch of the final log. If that is the latest,
// and the answer reaches its end, the entries that we have accepted follow.
func (r *retransmitter) sendLog(to wire.MemberID, source entrySource, first, end wire.Index, latest bool) {
	const headerRoom = 12
	log := wire.Log{Final: r.chunks.ring.Last()}
	add := func(entry *wire.Entry) {
		before := len(log.Entries)
		log.Entries = entry.Append(log.Entries)
		if before > 0 && len(log.Entries) > r.cfg.Paths.FrameTo(to)-headerRoom {
			r.port.post(to, log.AppendHeader(r.port.frame), log.Entries[:before])
			log.Entries = append(log.Entries[:0], log.Entries[before:]...)
		}
	}
	last := min(end, first+maxAnswer-1)
	for i := first; i <= last; i++ {
		add(source.entry(i))
	}
	if latest && last == end {
		for _, entry := range r.standing.gc.Pending() {
			if entry.Index >= first {
				add(entry)
			}
		}
	}
	if log.Last = true; len(log.Entries) != 0 {
		r.port.post(to, log.AppendHeader(r.port.frame), log.Entries)
	}
}
