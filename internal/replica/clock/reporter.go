package clock

import (
	"time"

	"github.com/urgc/urgc/internal/wire"
	"github.com/urgc/urgc/internal/wire/codec"
)

// The time between two readings of one replica.
const (
	idlePeriod = time.Second
	busyPeriod = 100 * time.Millisecond // while other events come
	minPeriod  = 10 * time.Millisecond  // when a timer is over
)

// Reporter decides when one replica gives a reading, and what that says.
type Reporter struct {
	// These are as of askedAt. Floor is the ordered time, counted on by the monotonic
	// clock. A host whose wall clock is behind gives that, so time still passes after the
	// hosts' clocks were set back.
	askedAt       wire.Time
	floor, steady wire.Micros
	// ceiling keeps a replica that was cut off from reporting all of that time at once.
	ceiling wire.Micros

	sent, busy bool
	sentAt     wire.Time
}

// Busy notes an event that is no reading, and reports whether Next must be asked again.
func (r *Reporter) Busy() bool {
	was := r.busy
	r.busy = true
	return !was
}

// Next gives the reading to send, or else how long to wait. Now is from a monotonic
// clock. Ask again after each reading in the log, and after a Set.
func (r *Reporter) Next(c *Clock, now wire.Time, wall wire.Micros, applied wire.Order) (wire.Reading, time.Duration) {
	t, elapsed := &c.Timers, micros(now)-micros(r.askedAt)
	r.askedAt, r.floor = now, max(c.now, r.floor+elapsed)
	r.steady, r.ceiling = max(t.steady, min(r.steady+elapsed, r.ceiling)), t.steady+slack

	due := r.sentAt + idlePeriod
	if r.busy {
		due = r.sentAt + busyPeriod
	}
	if first, ok := t.local.first(); ok && first.at < micros(due) {
		due = max(time.Duration(first.at)*time.Microsecond, r.sentAt+minPeriod)
	}
	if r.sent && due > now {
		return wire.Reading{}, due - now
	}
	r.sent, r.sentAt, r.busy = true, now, false
	reading := wire.Reading{Time: min(max(wall, r.floor), codec.MaxNumber), Steady: r.steady, Seen: applied}
	// Should the reading be lost, the steady time ends these.
	for first, ok := t.local.first(); ok && first.at <= micros(now) && len(reading.Over) < wire.MaxOver; first, ok = t.local.first() {
		reading.Over = append(reading.Over, first.id)
		t.local.remove(first.id)
	}
	return reading, 0
}
