package sim

import (
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/urgc/urgc/internal/wire"
)

// Each answer takes several times as long as an acknowledgement would wait for it.
func TestACrowdedMemberSendsOneDatagramARequestAndFailsOver(t *testing.T) {
	s, n := foundForReads(t, Options{Founders: 3})
	for _, member := range n {
		member.Slow = 3 * ms
	}
	answered, segments, stopped := 0, 0, false
	var loop func(*Client)
	loop = func(c *Client) {
		call := c.Request("", 8, 1)
		settled := call.Settled
		call.Settled = func() {
			settled()
			require.NoError(t, call.Err)
			if answered++; !stopped {
				s.After(0, func() { loop(c) })
			}
		}
	}
	for range 120 {
		loop(s.Dial(time.Hour))
	}
	s.Run(600 * ms)
	sent := map[*Node]int{}
	s.OnFrame = func(from, _ *Node, frame []byte) bool {
		if wire.KindOf(frame) == wire.KindSegment {
			segments++
			sent[from]++
		}
		return true
	}
	answered = 0
	s.Run(200 * ms)
	require.Greater(t, answered, 1000)
	assert.Less(t, segments, answered*12/10)

	s.LAN.Loss = 0.05
	s.Run(200 * ms)
	slices.MaxFunc(n, func(a, b *Node) int { return sent[a] - sent[b] }).Crash()
	stopped = true
	s.until(3*time.Second, "every request has its answer", func() bool {
		return !slices.ContainsFunc(s.Clients, func(c *Client) bool { return !c.Settled() })
	})
	s.CheckClients()
}
