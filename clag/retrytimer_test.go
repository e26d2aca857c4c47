package clag

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
)

// With a doubling for each stream, one full queue would leave a timeout of 200 ms behind, and
// the next repair that is lost would stop the group for that long.
func TestOneDelayDoublesTheRetryTimeoutOnce(t *testing.T) {
	const ms = time.Millisecond
	var timer retryTimer
	for range 8 {
		timer.tooShort(15*ms, 10*ms)
	}
	assert.Equal(t, 2*minRetry, timer.timeout(minRetry, 0))
	timer.tooShort(25*ms, 20*ms)
	assert.Equal(t, 4*minRetry, timer.timeout(minRetry, 0))
	timer.answered(100 * time.Microsecond)
	assert.Equal(t, minRetry, timer.timeout(minRetry, 0))
}
