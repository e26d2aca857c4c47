package clag

import (
	"cmp"
	"time"

	"github.com/urgc/urgc/internal/wire"
)

// Loss alone does not show congestion: scattered loss is cheaper to repair than to
// avoid. Loss behind a queue does. So while round trips are short a limit grows
// fast whatever is lost, and while they are long it behaves as TCP's does, and
// shares a link with it. Only a loss of more than an eighth, which is what an overflowing
// buffer looks like, lowers it at any round trip.

const (
	// longTrip is more than a LAN takes unless a queue has built up.
	longTrip = 15 * time.Millisecond
	// firstLimit is a burst that the queue of a slow link can hold.
	firstLimit = 32
	maxLimit   = 1 << 20
)

// congestion limits the chunks on their way. It is reviewed once a round trip.
type congestion struct {
	limit   int  // zero is firstLimit
	wary    bool // it has met congestion, and doubles no more over long trips
	lost    bool // in this round
	reached bool // the limit, in this round
	crowded bool // the link is known to be full, however short the trips
	resting bool // this round's losses are from before the limit was lowered

	// These count over one window.
	chunks, repeated int

	began wire.Time
	last  wire.Seq // the round ends with this chunk; zero between rounds
}

func (c *congestion) allows() int { return cmp.Or(c.limit, firstLimit) }

// askedAgain notes that a receiver lacks a chunk that is on its way.
func (c *congestion) askedAgain() { c.repeated, c.lost = c.repeated+1, true }

// sent counts a new chunk, which was sent within a window to so many receivers.
func (c *congestion) sent(receivers, window int) {
	if c.chunks++; c.chunks < window {
		return
	}
	if 8*c.repeated > c.chunks*receivers {
		c.limit, c.wary = max(min(c.allows(), window)/2, minWindow), true
	}
	c.chunks, c.repeated = 0, 0
}

// watch ends a round once done has reached its last chunk, and begins one if anything
// up to sent is on its way.
func (c *congestion) watch(now wire.Time, done, sent wire.Seq) {
	if c.last != 0 && done >= c.last {
		c.review(now-c.began >= longTrip || c.crowded)
		c.last = 0
	}
	if c.last == 0 && sent > done {
		c.began, c.last = now, sent
	}
}

func (c *congestion) review(long bool) {
	limit, resting := c.allows(), c.resting
	switch c.resting = false; {
	case c.lost && long && !resting:
		limit, c.wary, c.resting = max(limit/2, minWindow), true, true
	case !c.reached:
	case long && c.wary:
		limit++
	case c.wary:
		limit += limit / 4
	default:
		limit *= 2
	}
	c.limit, c.lost, c.reached = min(limit, maxLimit), false, false
}
