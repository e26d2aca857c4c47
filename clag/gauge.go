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
	// samplesKept give a rate that one late wake-up does not distort.
	samplesKept = 8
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
	// usualSamples is how far back the usual loss is averaged.
	usualSamples = 32
)

// gauge notices when the link into this member overflows, and measures what it carries.
//
// A send window cannot protect that link. It opens as soon as a majority has the chunks,
// so two senders can each go at full speed into the port of a third.
type gauge struct {
	repairs  repairClock
	recent   lossCount
	sample   linkSample
	lastAt   wire.Time
	rates    [samplesKept]float64 // of the latest samples, in bytes a second
	samples  int                  // since the last silence
	usual    float64              // share of chunks that are missing
	overflow wire.Rate
	// Until then the sources keep near the rate that was reported, and so the link is full.
	fullUntil wire.Time
}

type linkSample struct {
	began   wire.Time
	bytes   int                  // that have arrived, repairs too
	chunks  int                  // that were sent for the first time
	missing int                  // of those
	fresh   [wire.MaxMembers]int // of those, by their source's rank
}

func (s *linkSample) complete(now wire.Time) bool {
	return s.chunks >= sampleChunks && now-s.began >= sampleTime || s.chunks >= sampleChunks/4 && now-s.began >= 2*sampleTime
}

// arrived takes a chunk, which is ahead by some number of the highest before it.
func (g *gauge) arrived(now wire.Time, source wire.Rank, seq wire.Seq, ahead, size int) {
	g.repairs.arrived(now, source, seq, ahead)
	if now-g.lastAt > maxSilence {
		g.samples = 0
		g.sample = linkSample{began: now}
	} else if now != g.lastAt && g.sample.complete(now) {
		g.review(now)
		g.sample = linkSample{began: now}
	}
	g.lastAt = now
	g.sample.bytes += size
	if g.samples == 0 && g.sample.fresh[source] == 0 {
		ahead = min(ahead, 1) // the hole is from the silence
	}
	if ahead = min(ahead, sampleChunks); ahead > 0 {
		g.sample.chunks, g.sample.missing = g.sample.chunks+ahead, g.sample.missing+ahead-1
		g.sample.fresh[source] += ahead
	}
}

// found takes back a loss: the chunk was only overtaken.
func (g *gauge) found() { g.sample.missing = max(g.sample.missing-1, 0) }

func (g *gauge) review(now wire.Time) {
	g.rates[g.samples%samplesKept] = float64(g.sample.bytes) / (now - g.sample.began).Seconds()
	g.samples++
	g.recent.add(g.sample.chunks, g.sample.missing)
	// Loss that goes on whatever the rate is no sign of a queue, and sending less would not help.
	loss, most := g.recent.missing/g.recent.chunks, 2*g.usual+overflowLoss
	g.usual += (min(loss, most) - g.usual) / usualSamples
	keep := 1.0
	if g.repairs.trip() >= sharedTrip {
		// TCP may be what fills that queue, and it gives way at any loss. So must we, nearly.
		most, keep = sharedLoss, sharedCut
	}
	if loss > most && g.recent.missing >= most*sampleChunks*3/4 && g.sample.bytes >= minFullChunk*(g.sample.chunks-g.sample.missing) {
		g.overflow, g.fullUntil = wire.Rate(keep*g.carried()*g.fairShare()), now+2*regainTime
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

// carried is the bytes a second that have arrived lately. It is a median, since loss
// stalls the senders for a moment, and a late wake-up makes arrivals look bunched.
func (g *gauge) carried() float64 {
	rates := g.rates
	n := min(g.samples, samplesKept)
	slices.Sort(rates[:n])
	return rates[n*5/8]
}

// fairShare is the part of the link for each busy source, when the others keep theirs.
func (g *gauge) fairShare() float64 {
	most, busy, theirs := 0, 0, 0
	for _, chunks := range g.sample.fresh {
		most = max(most, chunks)
	}
	for _, chunks := range g.sample.fresh {
		if 4*chunks >= most {
			busy, theirs = busy+1, theirs+chunks
		}
	}
	return float64(theirs) / float64(g.sample.chunks) / float64(busy)
}
