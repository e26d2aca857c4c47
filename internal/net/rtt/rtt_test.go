package rtt_test

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/urgc/urgc/internal/net/rtt"
)

const ms = time.Millisecond

func TestTimeoutFollowsTheRoundTrip(t *testing.T) {
	var e rtt.Estimator
	assert.Equal(t, 4*ms, e.Timeout(4*ms))
	for _, trip := range []time.Duration{50 * ms, 10 * ms} {
		for range 100 {
			e.Sample(trip)
			assert.GreaterOrEqual(t, e.Timeout(ms), trip)
		}
		assert.InEpsilon(t, trip, e.Timeout(ms), 0.01)
	}
	assert.Equal(t, 30*ms, e.Timeout(30*ms))
}

func TestJitterWidensTheTimeout(t *testing.T) {
	var e rtt.Estimator
	for range 50 {
		e.Sample(30 * ms)
		e.Sample(10 * ms)
	}
	assert.InEpsilon(t, 60*ms, e.Timeout(ms), 0.1)
}

func TestBackoffIsBounded(t *testing.T) {
	var e rtt.Estimator
	e.Relax()
	e.Expired()
	e.Expired()
	assert.Equal(t, 4*ms, e.Timeout(ms))
	e.Sample(0)
	assert.Equal(t, 2*ms, e.Timeout(ms))

	for range 100 {
		e.Expired()
	}
	assert.Equal(t, 2*time.Second, e.Timeout(ms))
	for range 11 {
		e.Relax()
	}
	assert.Equal(t, ms, e.Timeout(ms))
}

func TestLongPauseIsSoonForgotten(t *testing.T) {
	var e rtt.Estimator
	e.Sample(1000 * time.Hour)
	for range 80 {
		e.Sample(ms)
	}
	assert.Less(t, e.Timeout(ms), 2*ms)
}
