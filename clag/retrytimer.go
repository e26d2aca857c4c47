package clag

import (
	"time"

	"github.com/urgc/urgc/groupview"
	"github.com/urgc/urgc/internal/net/rtt"
	"github.com/urgc/urgc/internal/wire"
)

const (
	minRetry = time.Millisecond
	maxRetry = 2 * groupview.Heartbeat
)

// retryTimer times every question that is put to another member. It is kept as short as it
// can be, since the whole group may wait for a repair that was lost.
type retryTimer struct {
	trips     rtt.Estimator
	doubledAt wire.Time
}

func (t *retryTimer) timeout(floor time.Duration, misses int) time.Duration {
	return min(t.trips.Timeout(floor)<<min(misses, 8), maxRetry)
}

// answered takes the round trip of a question that was asked once. Samples come only with
// loss, so each ends the whole backoff.
func (t *retryTimer) answered(trip time.Duration) {
	t.trips.Sample(trip)
	t.trips.EndBackoff()
}

// tooShort takes proof that a question was given up too soon. One delay gives such proof in
// every stream, and doubles the timeout once.
func (t *retryTimer) tooShort(now, askedAt wire.Time) {
	if askedAt >= t.doubledAt {
		t.trips.Expired()
		t.doubledAt = now
	}
}
