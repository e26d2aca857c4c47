package clag

import (
	"slices"
	"time"

	"github.com/urgc/urgc/internal/wire"
)

const (
	// A sample ends once it has both this many chunks and this much time. On a slow
	// link a quarter of the chunks will do, in twice the time.
	sampleChunks = 128
	sampleTime   = 3 * time.Millisecond
	// doubtTime is how late a burst can be that a busy host has left in one core's queue.
	doubtTime = 5 * time.Millisecond
	// After this long with no chunk the link was idle, or we were not running.
	maxSilence = 20 * time.Millisecond
	// Chunks that are shorter than this on average come from senders that have room to spare.
	minFullChunk = 400
	// overflowLoss is the share of chunks, over twice the usual, whose loss shows a full queue.
	overflowLoss = 1.0 / 16
	// Once repairs take sharedTrip, sharedLoss shows it, and only sharedCut of the rate is kept.
	sharedTrip = 20 * time.Millisecond
	sharedLoss = 1.0 / 64
	sharedCut  = 0.7
	// Otherwise a report is at least this much of the one before.
	mostFall = 0.9
	// usualSamples is how far back the usual loss is averaged.
	usualSamples = 32
)

// gauge notices when the link into this member overflows.
//
// A send window cannot protect that link. It opens as soon as a majority has the chunks,
// so two senders can each go at full speed into the port of a third.
type gauge struct {
	meter    meter
	repairs  repairClock
	recent   lossCount
	sample   linkSample
	doubt    doubt
	latest   [wire.MaxMembers]wire.Seq // by rank; zero if none has come since the last silence
	lastAt   wire.Time
	usual    float64 // share of chunks that are missing
	overflow wire.Rate

	reported   float64 // for the whole link, in bytes a second
	reportedAt wire.Time
}

type linkSample struct {
	began   wire.Time
	bytes   int // that have arrived, repairs too
	chunks  int // that were sent for the first time
	missing int // of those
}

func (s *linkSample) complete(now wire.Time) bool {
	return s.chunks >= sampleChunks && now-s.began >= sampleTime || s.chunks >= sampleChunks/4 && now-s.began >= 2*sampleTime
}

// doubt is a loss that shows an overflow, unless its chunks turn up in time.
type doubt struct {
	due    wire.Time // zero while there is none
	upTo   [wire.MaxMembers]wire.Seq
	excess float64 // how many must turn up
	shared bool    // with other traffic
}

// arrived takes a chunk, which is ahead by some number of the highest before it.
func (g *gauge) arrived(now wire.Time, source wire.Rank, seq wire.Seq, ahead, size int) {
	g.repairs.arrived(now, source, seq, ahead)
	if now-g.lastAt > maxSilence {
		g.sample, g.latest = linkSample{began: now}, [wire.MaxMembers]wire.Seq{}
	} else if now != g.lastAt {
		g.review(now)
	}
	if g.lastAt = now; g.latest[source] == 0 {
		ahead = min(ahead, 1) // the hole is from the silence
	}
	g.sample.bytes += size
	if ahead = min(ahead, sampleChunks); ahead > 0 {
		g.sample.chunks, g.sample.missing, g.latest[source] = g.sample.chunks+ahead, g.sample.missing+ahead-1, seq
	}
	g.meter.arrived(now, source, ahead, size)
}

// found takes back a loss: the chunk was only overtaken.
func (g *gauge) found(source wire.Rank, seq wire.Seq) {
	if g.doubt.due != 0 && seq < g.doubt.upTo[source] {
		g.doubt.excess--
	} else {
		g.sample.missing = max(g.sample.missing-1, 0)
	}
}

func (g *gauge) review(now wire.Time) {
	if d := &g.doubt; d.due != 0 && now >= d.due && g.meter.carried() != 0 {
		if d.due = 0; d.excess > 0 {
			g.report(now, d.shared)
		}
	}
	if g.sample.complete(now) {
		g.weigh(now)
		g.sample = linkSample{began: now}
	}
}

func (g *gauge) report(now wire.Time, shared bool) {
	rate := g.meter.carried()
	if shared {
		rate *= sharedCut
	} else if now-g.reportedAt < limitFor {
		// A link that is all ours seldom slows, whereas a stall of the senders often makes it seem to.
		rate = max(rate, mostFall*g.reported)
	}
	g.overflow, g.reported, g.reportedAt = wire.Rate(rate*g.meter.fairShare()), rate, now
}

// full reports whether the sources still keep near the rate that was reported.
func (g *gauge) full(now wire.Time) bool { return g.reported != 0 && now-g.reportedAt < 2*regainTime }

func (g *gauge) weigh(now wire.Time) {
	g.recent.add(g.sample.chunks, g.sample.missing)
	// Loss that goes on whatever the rate is no sign of a queue, and sending less would not help.
	loss, most := g.recent.missing/g.recent.chunks, 2*g.usual+overflowLoss
	g.usual += (min(loss, most) - g.usual) / usualSamples
	shared := g.repairs.trip() >= sharedTrip
	if shared {
		// TCP may be what fills that queue, and it gives way at any loss. So must we, nearly.
		most = sharedLoss
	}
	full := g.sample.bytes >= minFullChunk*(g.sample.chunks-g.sample.missing)
	if g.doubt.due == 0 && full && loss > most && g.recent.missing >= most*sampleChunks*3/4 {
		g.doubt = doubt{now + doubtTime, g.latest, g.recent.missing - most*g.recent.chunks/2, shared}
		g.recent = lossCount{}
	}
}

// repairClock times one hole after another, from when it is seen until it is filled. The
// retry timer will not do: it measures only answers that beat its timeout.
type repairClock struct {
	source wire.Rank
	hole   wire.Seq // zero while none is being timed
	seenAt wire.Time
	trips  [3]time.Duration
	timed  int
}

func (c *repairClock) arrived(now wire.Time, source wire.Rank, seq wire.Seq, ahead int) {
	// A member that lags asks for its oldest holes first, so it may be long before this one's turn.
	if c.hole != 0 && (seq == c.hole && source == c.source || now-c.seenAt > 2*sharedTrip) {
		c.trips[c.timed%len(c.trips)], c.hole = now-c.seenAt, 0
		c.timed++
	} else if ahead > 1 && c.hole == 0 {
		c.source, c.hole, c.seenAt = source, seq-wire.Seq(ahead-1), now
	}
}

// trip is the least of late, since a repair can be lost too.
func (c *repairClock) trip() time.Duration { return slices.Min(c.trips[:]) }

// lossCount counts over about the last sampleChunks, which on a slow link is several samples.
type lossCount struct{ chunks, missing float64 }

func (c *lossCount) add(chunks, missing int) {
	if room := max(sampleChunks-float64(chunks), 0); c.chunks > room {
		c.chunks, c.missing = room, c.missing*room/c.chunks
	}
	c.chunks, c.missing = c.chunks+float64(chunks), c.missing+float64(missing)
}

// takeOverflow gives, once, the rate for each source that would end an overflow, or zero.
func (g *gauge) takeOverflow() (rate wire.Rate) {
	rate, g.overflow = g.overflow, 0
	return rate
}
