package transport_test

import (
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/urgc/urgc/uic/transport"
)

// delayedRun sends 100 datagrams at once, and gives them and their delays as they came.
func delayedRun(t *testing.T, options transport.NetworkOptions) (got []byte, took []time.Duration) {
	synctest.Test(t, func(t *testing.T) {
		n, start := transport.NewNetwork(options), time.Now()
		from, to := n.Attach(), n.Attach()
		served := make(chan error)
		go func() {
			served <- to.Serve(func(packets []transport.Packet) {
				for _, p := range packets {
					got, took = append(got, p.Data[0]), append(took, time.Since(start))
				}
			})
		}()
		data := make([]byte, 1)
		for data[0] = 0; data[0] < 100; data[0]++ {
			require.NoError(t, from.Send([]transport.Packet{{Group: true, Data: data}}))
		}
		time.Sleep(time.Minute)
		require.NoError(t, from.Send([]transport.Packet{{Group: true, Data: data}}))
		require.NoError(t, to.Close())
		require.NoError(t, <-served)
	})
	require.Len(t, got, 100)
	return got, took
}

func TestDelayKeepsTheOrder(t *testing.T) {
	got, took := delayedRun(t, transport.NetworkOptions{Delay: time.Second})
	assert.True(t, slices.IsSorted(got))
	assert.Equal(t, []time.Duration{time.Second}, slices.Compact(took))
}

func TestJitterReordersAsTheSeedSays(t *testing.T) {
	options := transport.NetworkOptions{Delay: time.Second, Jitter: time.Second, Seed: 7}
	got, took := delayedRun(t, options)
	assert.False(t, slices.IsSorted(got))
	assert.GreaterOrEqual(t, took[0], time.Second)
	assert.Less(t, took[99], 2*time.Second)
	again, _ := delayedRun(t, options)
	assert.Equal(t, got, again)
}
