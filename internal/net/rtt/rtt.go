// Package rtt turns measured round trips into timeouts.
package rtt

import "time"

const (
	ceiling    = 2 * time.Second
	maxBackoff = 11
)

// Estimator keeps a smoothed mean and deviation, as TCP does (RFC 6298), and a
// backoff that outlives one wait. Its zero value has measured nothing.
type Estimator struct {
	mean, deviation time.Duration
	backoff         int
}

// Sample records an answer that came with no retransmission. An answer after
// one might belong to either try, and must not be recorded.
func (e *Estimator) Sample(d time.Duration) {
	d = min(d, ceiling)
	e.deviation += ((d - e.mean).Abs() - e.deviation) / 4
	e.mean += (d - e.mean) / 8
	e.Relax()
}

// Expired doubles the timeout. Without it a timeout below the true round trip
// would never see the sample that corrects it.
func (e *Estimator) Expired() { e.backoff = min(e.backoff+1, maxBackoff) }

// Relax takes back one doubling.
func (e *Estimator) Relax() { e.backoff = max(e.backoff-1, 0) }

// EndBackoff takes back every doubling.
func (e *Estimator) EndBackoff() { e.backoff = 0 }

// Timeout is how long to wait for an answer, and no less than floor.
func (e *Estimator) Timeout(floor time.Duration) time.Duration {
	return min(max(e.mean+4*e.deviation, floor)<<e.backoff, ceiling)
}
