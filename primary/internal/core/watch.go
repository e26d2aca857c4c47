package core

import (
	"time"

	"github.com/urgc/urgc/internal/wire"
)

const (
	// maxDoublings bounds how far deposals in a row lengthen the patience.
	maxDoublings = 8
	// maxTrip keeps a probe that sat out an outage from delaying a deposal by as much again.
	maxTrip  = time.Second
	maxPause = time.Second
)

// watch is a backup's failure detector. It runs only while a request is open.
//
// A silent primary may be slow to execute, or the whole group may stand still. So the
// backup probes, and only a probe that is in the log and goes unanswered is held against
// the primary. A mistake costs work, and never safety.
type watch struct {
	phase phase
	sign  wire.Order // that it is about
	since wire.Time  // when the phase began
	trip  time.Duration

	request   wire.Order // the oldest that is open
	requestAt wire.Time  // since when it is
}

type phase uint8

const (
	resting  phase = iota
	waiting        // for the next sign
	probing        // its probe is on the way
	doubting       // its probe is in the log
	deposing
)

// follow starts over at a new sign.
func (w *watch) follow(now wire.Time, sign, request wire.Order) {
	if request != w.request {
		w.request, w.requestAt = request, now
	}
	if w.phase == resting || sign != w.sign {
		w.phase, w.sign, w.since = waiting, sign, now
	}
}

// probed takes this backup's own probe from the log.
func (w *watch) probed(now wire.Time) {
	if w.phase == probing {
		w.phase, w.since, w.trip = doubting, now, now-w.since
	}
}

// deadline allows the answer twice as long as the probe took, so that a slow disk or a
// long path needs no other setting.
func (w *watch) deadline(patience time.Duration) wire.Time {
	switch w.phase {
	case waiting:
		// A long request must not fill the log with probes.
		return w.since + max(patience/2, min((w.since-w.requestAt)/20, maxPause))
	case doubting:
		return w.since + patience/2 + 2*min(w.trip, maxTrip)
	default:
		return wire.Never
	}
}

// expire gives the kind of record that the deadline calls for.
func (w *watch) expire(now wire.Time) Kind {
	if w.since = now; w.phase == waiting {
		w.phase = probing
		return KindProbe
	}
	w.phase = deposing
	return KindDepose
}
