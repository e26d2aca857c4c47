package clag

import (
	"hash/crc32"
	"slices"

	"github.com/urgc/urgc/internal/wire"
)

// maxVouches bounds a source's vouches that wait for their chunks.
const maxVouches = 16

// voucher keeps the streams of two copies of a member apart. Both number their chunks
// alike, so without it:
//
//  1. A and B run on copies of one directory, and each sends chunks 5 and 6.
//  2. The group orders A's chunk 5, which ends in the middle of a message.
//  3. It has lost A's chunk 6, and orders B's. The message is half of each.
//
// So in a sealed log a source follows its chunks with their sum, and a coordinator
// orders only what matches such a sum, which reaches back to what is final.
type voucher struct {
	durable  bool
	port     *port
	standing *standing
	chunks   *chunkLog
	storage  storage

	said    wire.Vouch
	repeats repeater
	ready   []wire.Seq
}

// provenance is what is known of where one stream's chunks come from.
type provenance struct {
	// The chunks up to vouched are from one process. In our own stream all are, unless
	// it is mixed: we then take back from others what an earlier run has sent.
	vouched wire.Seq
	mixed   bool
	// A vouch reaches back to what is final at its source. Until that is final here too,
	// the chunks before it may be another run's.
	latest   wire.Vouch // that has matched
	anchored wire.Seq   // the end of an earlier one that reached back to our final log
	waiting  []wire.Vouch
	base     wire.Seq
	totals   []total // item i is that of chunk base + i
}

// total is a chunk's checksum, and the sum of a run that ends with it.
type total struct {
	crc uint32
	run wire.StreamSum
}

// crc gives a chunk's CRC-32C, if a vouch has needed it lately. The seal and the disk
// then need not read the chunk for theirs.
func (p *provenance) crc(seq wire.Seq) (uint32, bool) {
	if seq <= p.base || seq-p.base >= wire.Seq(len(p.totals)) {
		return 0, false
	}
	return p.totals[seq-p.base].crc, true
}

// forget is for when the chunks after one are dropped.
func (p *provenance) forget(after wire.Seq) {
	p.vouched, p.totals = min(p.vouched, after), p.totals[:0]
	p.anchored, p.latest = min(p.anchored, after), wire.Vouch{}
}

// unbroken is how far another's stream continues the final log with the chunks of one run.
func (s *stream) unbroken() wire.Seq {
	p := &s.origin
	if p.latest.After <= s.final {
		return max(p.latest.UpTo, p.anchored, s.final)
	}
	return max(p.anchored, s.final)
}

// made is how far our own stream is known to be what this member has sent.
func (s *stream) made() wire.Seq {
	if s.origin.mixed {
		return max(s.origin.vouched, s.final)
	}
	return s.held
}

// sum is that of chunks which are all here. As the run moves on, each is read once.
func (s *stream) sum(after, upTo wire.Seq) wire.StreamSum {
	p := &s.origin
	if after < p.base || after-p.base >= wire.Seq(len(p.totals)) {
		p.base, p.totals = after, append(p.totals[:0], total{})
	} else if stale := int(after - p.base); stale > len(p.totals)/2 {
		p.base, p.totals = after, slices.Delete(p.totals, 0, stale)
	}
	for seq := p.base + wire.Seq(len(p.totals)); seq <= upTo; seq++ {
		chunk := s.get(seq)
		crc := crc32.Checksum(chunk, wire.Castagnoli)
		p.totals = append(p.totals, total{crc, p.totals[len(p.totals)-1].run + wire.ChunkSum(seq, len(chunk), crc)})
	}
	return p.totals[upTo-p.base].run - p.totals[after-p.base].run
}

// orderable gives, by rank, the chunk up to which each stream may be ordered.
func (v *voucher) orderable() []wire.Seq {
	if v.standing.gc.Sum() == 0 {
		return v.chunks.held
	}
	return v.vouched()
}

// vouched is orderable for a sealed log.
func (v *voucher) vouched() []wire.Seq {
	v.ready = append(v.ready[:0], v.chunks.held...)
	for r, s := range v.chunks.roster.streams {
		v.ready[r] = max(s.origin.vouched, s.final)
	}
	if own := v.chunks.own; own != nil {
		v.ready[own.rank] = own.made()
	}
	return v.ready
}

func (v *voucher) onVouch(from wire.MemberID, frame []byte) error {
	var vouch wire.Vouch
	if err := vouch.Decode(frame); err != nil {
		return err
	}
	if s := v.chunks.current(from); s != nil && s != v.chunks.own {
		// The oldest are the first whose chunks will all be here, and the latest covers the rest.
		p := &s.origin
		p.waiting = append(p.waiting[:min(len(p.waiting), maxVouches-1)], vouch)
	}
	return nil
}

// step checks the vouches whose chunks have come, and gives our own.
func (v *voucher) step(now wire.Time) {
	for _, s := range v.chunks.roster.streams {
		if p := &s.origin; len(p.waiting) != 0 {
			p.waiting = slices.DeleteFunc(p.waiting, func(vouch wire.Vouch) bool { return v.check(s, vouch) })
		}
	}
	v.vouch(now)
}

// check reports whether it is done with a vouch.
func (v *voucher) check(s *stream, vouch wire.Vouch) bool {
	switch trusted := max(s.origin.vouched, s.final); {
	case vouch.UpTo <= trusted || vouch.After < s.low:
	case vouch.UpTo > s.held || vouch.After > trusted:
		return false
	case s.sum(vouch.After, vouch.UpTo) == vouch.Sum:
		s.origin.anchored = s.unbroken()
		s.origin.vouched, s.origin.latest = vouch.UpTo, vouch
	default:
		// A stray chunk would otherwise keep out, as a duplicate, the one that belongs there.
		s.known = vouch.UpTo
		v.standing.gc.Doubt(s.rank, trusted)
		s.known = max(s.known, s.high)
	}
	return true
}

// vouch speaks for the chunks that have just left, and again while they are not final.
func (v *voucher) vouch(now wire.Time) wire.Time {
	own, st := v.chunks.own, v.standing
	if own == nil || st.gc.Sum() == 0 && (!v.durable || st.pledged == 0) {
		return wire.Never
	}
	upTo := max(own.final, min(v.said.UpTo, own.made()))
	for upTo < min(own.made(), own.final+v.chunks.reach()/2) && v.storage.mayShow(own, upTo+1) {
		upTo++
	}
	switch {
	case upTo == own.final:
		return wire.Never
	case upTo != v.said.UpTo:
		v.repeats.restart(now)
	case !v.repeats.due(now):
		return v.repeats.at
	}
	v.said = wire.Vouch{After: own.final, UpTo: upTo, Sum: own.sum(own.final, upTo)}
	v.port.post(wire.Everyone, v.said.Append(v.port.frame), nil)
	return v.repeats.at
}
