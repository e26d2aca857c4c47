package clag

import (
	"time"

	"github.com/urgc/urgc/internal/wire"
)

// minRepeat is the least time before a source says a thing again.
const minRepeat = 2 * time.Millisecond

// repeater times what a source says again while its stream makes no progress. Each wait
// is twice as long as the last.
type repeater struct {
	timer *retryTimer
	at    wire.Time // of the next repeat
	count int
}

// restart is for when there has been progress.
func (r *repeater) restart(now wire.Time) {
	r.at, r.count = now+r.timer.timeout(minRepeat, 0), 0
}

// due reports whether to repeat now, and counts that.
func (r *repeater) due(now wire.Time) bool {
	if now < r.at {
		return false
	}
	r.count++
	r.at = now + r.timer.timeout(minRepeat, r.count)
	return true
}
