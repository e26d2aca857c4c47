package uic

import (
	"time"

	"github.com/urgc/urgc/internal/wire"
)

// Only this file deals in wall-clock time. It feeds Clock.Now and a group's first fencing
// token, and no timeout or timer.

// wallClock is a variable so that tests can set one host's clock wrong.
var wallClock = func(string) time.Time { return time.Now() }

func readWallClock(host string) wire.Micros { return wire.Micros(max(wallClock(host).UnixMicro(), 0)) }

// dateOf gives the zero Time for zero.
func dateOf(t wire.Micros) time.Time {
	if t == 0 {
		return time.Time{}
	}
	return time.UnixMicro(int64(t)).UTC()
}
