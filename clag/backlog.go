package clag

import (
	"time"

	"github.com/urgc/urgc/internal/wire"
)

const (
	// The queue may hold minDepth datagrams, and as many more as leave in queueTime.
	// That covers a timer that fires late.
	minDepth  = 16
	queueTime = 2 * time.Millisecond
	// lookAgain spaces the looks of a sender that is well within the depth.
	lookAgain = queueTime / 4
)

// backlog keeps a sender's own queue at its interface short, as TCP small queues do.
// Its votes and repairs wait in that queue too, and behind a window's worth of chunks they
// would come so late that the others take them for lost.
type backlog struct {
	extra int // depth beyond minDepth
	// stuck is what does not leave, such as datagrams for a dead neighbour.
	stuck int

	queued   int // at the last look, and since
	lookedAt wire.Time
	// The queue has not been found empty for busy, and so many have left meanwhile.
	busy    time.Duration
	drained int
}

// room is how many more datagrams may be queued, if none has left since the last look.
func (b *backlog) room() int { return max(0, b.stuck+minDepth+b.extra-b.queued) }

func (b *backlog) look(now wire.Time, queued int) {
	if b.stuck = min(b.stuck, queued); queued == b.stuck {
		if b.room() == 0 { // the link may have stood idle
			b.extra = min(2*b.extra+minDepth, maxLimit)
		}
		b.busy, b.drained = 0, 0
	} else if b.busy, b.drained = b.busy+now-b.lookedAt, b.drained+b.queued-queued; b.busy >= queueTime {
		if b.drained <= 0 {
			b.stuck = queued
		}
		// It falls slowly, since the stall that emptied the queue may come again.
		b.extra = max(int(time.Duration(b.drained)*queueTime/b.busy), b.extra*7/8)
		b.busy, b.drained = 0, 0
	}
	b.queued, b.lookedAt = queued, now
}
