//go:build linux

package worker

import (
	"math"
	"time"

	"golang.org/x/sys/unix"
)

// Go hides the value of CLOCK_MONOTONIC but reads it without a system call, so
// the two are matched once.
var started, startedAt = matchClocks()

// clock is CLOCK_MONOTONIC, which all processes of a machine share. It is never 0.
func clock() time.Duration { return startedAt + time.Since(started) }

// matchClocks keeps the quickest of many tries, since any one may be preempted.
func matchClocks() (ours time.Time, kernels time.Duration) {
	quickest := time.Duration(math.MaxInt64)
	for range 100 {
		var t unix.Timespec
		before := time.Now()
		_ = unix.ClockGettime(unix.CLOCK_MONOTONIC, &t) // Every kernel has this clock.
		if took := time.Since(before); took < quickest {
			quickest, ours, kernels = took, before.Add(took/2), time.Duration(t.Nano())
		}
	}
	return ours, kernels
}
