package sim

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

// A client that moved every 2 s would never reach the head of a line that takes longer.
func TestAClientOfASlowGroupWaitsEverLongerAtEachMember(t *testing.T) {
	o := inMemory(3)
	o.Member.HistoryBytes = 64 << 10
	s, n := found(t, o)
	c := s.Dial(time.Hour)
	s.until(time.Second, "the session is open", c.Request("", 8, 1).Over)
	movesIn := func(held time.Duration) int {
		n[2].Stall(time.Hour)
		for range 200 {
			n[0].Send(1000)
		}
		s.Run(time.Second)
		call, before := c.Request("", 2000, 1), c.CL.Counters().Failovers
		s.Run(held)
		require.False(t, call.Over())
		moves := c.CL.Counters().Failovers - before
		n[2].Stall(0)
		s.until(time.Second, "the request is confirmed", call.Over)
		require.NoError(t, call.Err)
		s.settle(time.Second, n...)
		return int(moves)
	}
	assert.Equal(t, 6, movesIn(30*time.Second), "after 2, 2, 4, 4, 8 and 8 s")
	assert.Equal(t, 1, movesIn(4*time.Second), "it is soon to move again")
	s.CheckClients()
	require.NoError(t, s.Err())
}
