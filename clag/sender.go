package clag

import (
	"math"
	"time"

	"github.com/urgc/urgc/internal/client/sessions"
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
	// Each repeat waits twice as long, so these take an eighth of a second or more.
	stalledProbes = 6
)

// sender cuts this member's records into chunks and multicasts them.
type sender struct {
	cfg        *Config
	flights    int
	host       Host
	agent      *sessions.Agent
	port       *port
	standing   *standing
	resumption *resumption
	chunks     *chunkLog
	delivery   *delivery

	control  []byte // the stack's own records, which go before the outbox
	batch    []byte // what is left of the host's outbox
	relaying bool   // batch is from clients
	open     []byte // the chunk being filled
	short    [maxShort]wire.Seq
	full     bool // the window is used up, or we send no more

	path     congestion // how much may be on its way
	outlet   outlet     // how much may wait in this host
	throttle throttle   // how fast it may leave

	probes repeater
	probed wire.Seq // changes whenever our stream makes progress
}

func (s *sender) idle() bool {
	return len(s.control)+len(s.batch)+len(s.open) == 0 && s.chunks.own.held == s.chunks.own.final
}

// flight is how many bytes may be on their way to the member with the smallest
// receive buffer. A quarter of that is left for repairs and for the subruns.
func (s *sender) flight() int {
	buffer, gc := s.cfg.ReceiveBuffer, s.standing.gc
	for r := range gc.View().All().Ranks {
		if reported := int(gc.Watch().Peer(r).Report.Buffer) << 10; reported != 0 {
			buffer = min(buffer, reported)
		}
	}
	return min(max(buffer*3/4, minFlight), maxFlight)
}

func (s *sender) window(now wire.Time) int {
	sources := 1
	for _, other := range s.chunks.roster.streams {
		if other != s.chunks.own && (other.known > other.final || other.final != 0 && now-other.activeAt < activeFor) {
			sources++
		}
	}
	own, share := s.chunks.own, s.flight()/s.cfg.chunkSize()/sources
	// What is ordered has left the sockets, and only waits for the disks.
	share += min(int(s.standing.gc.Ordered(own.rank)-own.final), share*(s.flights-1))
	share = min(share, int(s.chunks.reach()/2))
	return max(min(share, s.path.allows()), minWindow)
}

// gainsRoom reports whether the window may have grown, now that one log is accepted in place of another.
func (s *sender) gainsRoom(before, accepted wire.Stamp) bool {
	return s.flights > 1 && accepted != before
}

func (s *sender) send(now wire.Time) {
	own := s.chunks.own
	s.outlet.choked, s.throttle.waiting = false, false
	if s.full = own == nil || s.standing.phase == leaving || !s.resume(); s.full {
		return
	}
	s.path.watch(now, own.final, own.held)
	if len(s.batch)+len(s.open) == 0 {
		if s.batch = s.outbox(); len(s.batch) == 0 {
			return
		}
	}
	s.outlet.begin(now, own)
	for window := s.window(now); int(own.held-own.final) < window && s.throttle.allows(now) && s.outlet.take(now, own); {
		chunk := s.nextChunk()
		if chunk == nil {
			return
		}
		s.throttle.spend(now, len(chunk))
		seq := own.held + 1
		s.chunks.add(own, seq, chunk)
		s.port.postChunk(wire.Everyone, own, seq)
		s.path.sent(len(s.chunks.held)-1, window)
	}
	s.full = true
	s.path.reached = s.path.reached || int(own.held-own.final) >= s.path.allows()
	s.path.watch(now, own.final, own.held)
}

// resume reports whether the member may send.
func (s *sender) resume() bool {
	return !s.resumption.resuming || s.resumption.finish(s.standing, s.chunks)
}

func (s *sender) submit(op *wire.GroupOp) { s.control = op.Append(s.control) }

// outbox gives the next records. The member's own and its clients' take turns.
func (s *sender) outbox() []byte {
	if records := s.control; records != nil {
		s.control = nil
		return records
	}
	if s.delivery.spilled() && !s.standing.wish {
		return nil
	}
	if s.agent.Idle() {
		return s.host.Outbox()
	}
	for range 2 {
		var records []byte
		if s.relaying = !s.relaying; s.relaying {
			records = s.agent.Take()
		} else {
			records = s.host.Outbox()
		}
		if len(records) != 0 {
			return records
		}
	}
	return nil
}

// nextChunk returns the next chunk to send, or nil if none should go yet.
func (s *sender) nextChunk() (chunk []byte) {
	own, size := s.chunks.own, s.cfg.chunkSize()
	for len(s.open) < size {
		if len(s.batch) == 0 {
			if s.cfg.Unpacked && len(s.open) != 0 {
				break
			}
			if s.batch = s.outbox(); len(s.batch) == 0 {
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
		if len(s.open) == 0 || !s.cfg.Unpacked && s.short[0] > own.final && !s.hurries() {
			return nil
		}
		copy(s.short[:], s.short[1:])
		s.short[maxShort-1] = own.held + 1
	}
	chunk, s.open = s.open, s.open[:0]
	return chunk
}

// hurries reports whether an early message may be waiting, and should not.
func (s *sender) hurries() bool {
	return s.cfg.Hurry != nil && s.chunks.own.held-s.chunks.own.final < maxHurried && s.cfg.Hurry()
}

// dueAt is when more may go, if only time keeps it back.
func (s *sender) dueAt(now wire.Time) wire.Time { return min(s.outlet.dueAt(now), s.throttle.dueAt()) }

func (s *sender) onLimit(now wire.Time, frame []byte) error {
	var limit wire.Limit
	if err := limit.Decode(frame); err != nil {
		return err
	}
	s.throttle.limit(now, limit.Rate)
	return nil
}

// reportOverflow tells every source, ourselves too, when the link into this member is full.
func (s *sender) reportOverflow(now wire.Time, rate wire.Rate) {
	if rate != 0 && s.standing.pledged != 0 && s.chunks.own != nil {
		limit := wire.Limit{Rate: rate}
		s.port.post(wire.Everyone, limit.Append(s.port.frame), nil)
		s.throttle.limit(now, rate)
	}
}

// probe repeats our last chunk while nothing of ours becomes final. Receivers
// see any hole before it, but could not see that the end of a burst is missing.
func (s *sender) probe(now wire.Time) wire.Time {
	own := s.chunks.own
	if own == nil || own.held == own.final {
		return wire.Never
	}
	if progress := own.held + own.final; progress != s.probed {
		s.probed = progress
		s.probes.restart(now)
	} else if s.probes.due(now) {
		s.port.postChunk(wire.Everyone, own, own.held)
	}
	return s.probes.at
}

// stalled reports whether nothing of ours has become final for many round trips.
func (s *sender) stalled() bool { return s.probes.count >= stalledProbes }

func (s *sender) wakeThreshold() int {
	switch own := s.chunks.own; {
	case own == nil || s.full || s.delivery.spilled():
		return math.MaxInt
	case s.short[0] > own.final:
		return burst
	default:
		return 1
	}
}
