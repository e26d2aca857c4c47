package clag

import (
	"time"

	"github.com/urgc/urgc/internal/wire"
)

const (
	minReorder = 250 * time.Microsecond
	maxReorder = time.Millisecond
	// reorderMemory is how long a path is taken to reorder after it last did.
	reorderMemory = time.Second
	// Every member asks for itself, so in a large group one reordered burst would raise a storm
	// before anyone had learned from it. Each member beyond smallGroup adds to the wait.
	smallGroup = 9
	perMember  = 40 * time.Microsecond
)

// reorderWindow tells a chunk that is late from one that is lost. A hole is asked for at
// once until that proves needless, and then only after a short wait, as in RFC 8985.
type reorderWindow struct {
	wait   time.Duration
	seenAt wire.Time

	lost wire.Seq // the holes up to here have had their wait
	next wire.Seq // and those up to here will have had it at due
	due  wire.Time
}

// needless notes that a chunk which was asked for has come twice.
func (w *reorderWindow) needless(now wire.Time) {
	w.wait, w.seenAt = min(max(2*w.wait, minReorder), maxReorder), now
}

// late notes that a hole was filled unasked.
func (w *reorderWindow) late(now wire.Time) { w.seenAt = now }

// overdue returns how far holes count as lost, and when that next moves.
func (w *reorderWindow) overdue(now wire.Time, held, known wire.Seq, members int) (wire.Seq, wire.Time) {
	if now-w.seenAt > reorderMemory {
		w.wait = 0
	}
	wait := w.wait + time.Duration(max(0, members-smallGroup))*perMember
	if now >= w.due || w.next <= held {
		w.lost, w.next, w.due = w.next, known, now+wait
	}
	if wait == 0 || w.lost >= known {
		return known, wire.Never
	}
	return w.lost, w.due
}
