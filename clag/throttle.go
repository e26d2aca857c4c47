package clag

import (
	"time"

	"github.com/urgc/urgc/internal/wire"
)

const (
	// A limit starts this far under the reported rate, which drains the queue and leaves
	// room for repairs. It is back at that rate after regainTime, and rises ever faster from there.
	backOff    = 0.1
	regainTime = 250 * time.Millisecond
	// limitFor is how long a report holds. The limit has risen many times over by then.
	limitFor = 6 * regainTime
	// Reports this close together are of one overflow, and the lowest counts.
	sameOverflow = 20 * time.Millisecond
	// paceBurst is what may leave at once. A timer is not much finer.
	paceBurst = 2 * time.Millisecond
	// A source that has sent that much rests until this is left of it. If it went on at every
	// step, each chunk would get a subrun of its own.
	paceResume = paceBurst / 2
	// maxDebt bounds how long repairs keep new chunks waiting once they end.
	maxDebt = 20 * time.Millisecond
	minRate = wire.Rate(64 << 10)
)

// throttle spaces out a source's chunks after some member's link has overflowed. Every
// source hears the same report, and so they share that link evenly. The limit follows a
// cubic curve, as in RFC 9438, which stays long near the rate that the link has shown.
type throttle struct {
	rate    wire.Rate // zero while there is no limit
	since   wire.Time
	paidTo  wire.Time // what has been sent would have left by then
	resting bool
	waiting bool // there is more to send
}

func (t *throttle) limit(now wire.Time, rate wire.Rate) {
	if rate = max(rate, minRate); t.rate == 0 || rate < t.rate || now-t.since > sameOverflow {
		t.rate, t.since = rate, now
	}
}

func (t *throttle) allows(now wire.Time) bool {
	if t.paidTo-now >= paceBurst {
		t.resting = true
	} else if t.paidTo-now <= paceResume {
		t.resting = false
	}
	t.waiting = t.rate != 0 && t.resting
	return !t.waiting
}

func (t *throttle) dueAt() wire.Time {
	if !t.waiting {
		return wire.Never
	}
	return t.paidTo - paceResume
}

func (t *throttle) spend(now wire.Time, bytes int) {
	if t.rate == 0 || now-t.since > limitFor {
		t.rate = 0
		return
	}
	x := float64(now-t.since)/float64(regainTime) - 1
	takes := time.Duration(float64(bytes) * float64(time.Second) / (float64(t.rate) * (1 + backOff*x*x*x)))
	t.paidTo = min(max(t.paidTo, now)+takes, now+max(takes, maxDebt))
}
