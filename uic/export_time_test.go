package uic

import (
	"testing"
	"time"
)

// SkewClock puts the wall clock of the replicas with this name ahead. Call it before any starts.
func SkewClock(t *testing.T, name string, ahead time.Duration) {
	before := wallClock
	wallClock = func(host string) time.Time {
		if host == name {
			return time.Now().Add(ahead)
		}
		return before(host)
	}
	t.Cleanup(func() { wallClock = before })
}
