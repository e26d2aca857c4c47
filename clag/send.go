package clag

import (
	"math"
	"time"

	"github.com/urgc/urgc/internal/wire"
)

const (
	// maxShort bounds the short chunks that are not final yet. Past it a small
	// message waits for the subrun in progress, and is packed with whatever
	// else comes meanwhile. It never waits for a timer.
	maxShort = 4
	// burst is about what one system call can send.
	burst = 60 << 10
	// minWindow is the least that a source may have in flight, in chunks.
	minWindow = 8
	// The bytes that all sources together may have in flight.
	minFlight = 32 << 10
	maxFlight = 3 << 20
	// A source that had nothing ordered for this long gives up its share.
	activeFor = 50 * time.Millisecond
	// minProbe is the least time before a sender repeats its last chunk.
	minProbe = 2 * time.Millisecond
)

// sender cuts this member's records into chunks and multicasts them.
type sender struct {
	own   *stream // nil outside the view
	batch []byte  // what is left of the host's outbox
	open  []byte  // the chunk being filled
	short [maxShort]wire.Seq
	full  bool // the window is used up, or we send no more

	relaying bool // batch is from clients

	// The window is the source's share of the receivers' buffers, less cut
	// sixteenths. It is reviewed each time a window's worth has been sent.
	cut            int
	sent, repeated int
	path           congestion

	probeAt   wire.Time
	probes    int
	probeMark wire.Seq
}

func (s *sender) idle() bool { return len(s.batch)+len(s.open) == 0 && s.own.held == s.own.final }

func (e *Entity) chunkSize() int { return e.cfg.MaxFrame - wire.DataHeader }

// flight is how many bytes may be on their way to the member with the smallest
// receive buffer. A quarter of that is left for repairs and for the subruns.
func (e *Entity) flight() int {
	buffer := e.cfg.ReceiveBuffer
	for r := range e.gc.View().All().Ranks {
		if reported := int(e.gc.Watch().Peer(r).Report.Buffer) << 10; reported != 0 {
			buffer = min(buffer, reported)
		}
	}
	return min(max(buffer*3/4, minFlight), maxFlight) * e.depth()
}

// depth is how many flights are under way at once. A durable chunk waits for three
// syncs in a row, and is then in no socket's buffer; with one flight, most disks
// would stand idle.
func (e *Entity) depth() int {
	if e.keeper != nil {
		return 2
	}
	return 1
}

func (e *Entity) window(now wire.Time) int {
	sources := 1
	for _, s := range e.store.roster.streams {
		if s != e.sender.own && (s.known > s.final || s.final != 0 && now-s.activeAt < activeFor) {
			sources++
		}
	}
	share := min(e.flight()/e.chunkSize()/sources, int(e.store.reach()/2))
	return max(min(share, e.sender.path.allows())*(16-e.sender.cut)/16, minWindow)
}

func (e *Entity) send(now wire.Time) {
	s := &e.sender
	if s.full = s.own == nil || e.exit.cause != nil || !e.resumeStream(); s.full {
		return
	}
	s.path.watch(now, s.own.final, s.own.held)
	if len(s.batch)+len(s.open) == 0 {
		if s.batch = e.outbox(); len(s.batch) == 0 {
			return
		}
	}
	for window := e.window(now); int(s.own.held-s.own.final) < window; {
		chunk := e.nextChunk()
		if chunk == nil {
			return
		}
		seq := s.own.held + 1
		e.store.add(s.own, seq, chunk)
		e.sendChunk(wire.Everyone, s.own, seq)
		if s.sent++; s.sent >= window {
			s.review(len(e.store.held) - 1)
		}
	}
	s.full = true
	s.path.reached = s.path.reached || int(s.own.held-s.own.final) >= s.path.allows()*(16-s.cut)/16
	s.path.watch(now, s.own.final, s.own.held)
}

// nextChunk returns the next chunk to send, or nil if none should go yet.
func (e *Entity) nextChunk() (chunk []byte) {
	s, size := &e.sender, e.chunkSize()
	for len(s.open) < size {
		if len(s.batch) == 0 {
			if e.cfg.Unpacked && len(s.open) != 0 {
				break
			}
			if s.batch = e.outbox(); len(s.batch) == 0 {
				break
			}
		}
		if len(s.open) == 0 && len(s.batch) >= size {
			chunk, s.batch = s.batch[:size], s.batch[size:]
			return chunk
		}
		n := min(size-len(s.open), len(s.batch))
		s.open, s.batch = append(s.open, s.batch[:n]...), s.batch[n:]
	}
	if len(s.open) < size {
		if len(s.open) == 0 || !e.cfg.Unpacked && s.short[0] > s.own.final {
			return nil
		}
		copy(s.short[:], s.short[1:])
		s.short[maxShort-1] = s.own.held + 1
	}
	chunk, s.open = s.open, s.open[:0]
	return chunk
}

// review shrinks the window when receivers ask again for more than an eighth of
// it, which is what an overflowing queue looks like. Scattered loss is cheaper to
// repair than to avoid.
func (s *sender) review(receivers int) {
	if 8*s.repeated > s.sent*receivers {
		s.cut += (17 - s.cut) / 2
	} else {
		s.cut = max(s.cut-1, 0)
	}
	s.sent, s.repeated = 0, 0
}

func (e *Entity) sendChunk(to wire.MemberID, s *stream, seq wire.Seq) {
	if chunk := s.get(seq); chunk != nil && !e.unsaved(s, seq) {
		data := wire.Data{Source: s.member.ID, Seq: seq}
		e.post(to, data.AppendHeader(e.frame), chunk)
	}
}

// probe repeats our last chunk while nothing of ours becomes final. Receivers
// see any hole before it, but could not see that the end of a burst is missing.
func (e *Entity) probe(now wire.Time) wire.Time {
	s := &e.sender
	if s.own == nil || s.own.held == s.own.final {
		return wire.Never
	}
	if mark := s.own.held + s.own.final; mark != s.probeMark {
		s.probeMark, s.probes = mark, 0
	} else if now < s.probeAt {
		return s.probeAt
	} else {
		e.sendChunk(wire.Everyone, s.own, s.own.held)
		s.probes++
	}
	s.probeAt = now + e.recovery.timeout(minProbe, s.probes)
	return s.probeAt
}

// WakeThreshold is how many bytes the outbox must hold before they alone are a reason
// to call Step. Fewer are picked up when the subrun in progress ends.
func (e *Entity) WakeThreshold() int {
	switch s := &e.sender; {
	case s.own == nil || s.full:
		return math.MaxInt
	case s.short[0] > s.own.final:
		return burst
	default:
		return 1
	}
}
