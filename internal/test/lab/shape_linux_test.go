package lab_test

import (
	"net"
	"net/netip"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/urgc/urgc/internal/test/lab"
	"github.com/urgc/urgc/internal/test/lab/labtest"
)

func TestShapedQueuesDropWhatTheyCannotHold(t *testing.T) {
	lan := labtest.New(t, 3)
	assert.ErrorContains(t, lan.Shape(lab.Shaping{Rate: 2000, HostQueue: time.Second, SwitchQueue: time.Second}), "too short")
	// So slow that only the bursts pass while the test runs.
	require.NoError(t, lan.Shape(lab.Shaping{Rate: 2000, HostQueue: 10 * time.Second, SwitchQueue: time.Second}))
	for _, h := range lan.Hosts[:2] {
		require.NoError(t, h.Do(func() error {
			conn, err := net.ListenUDP("udp4", nil)
			if err != nil {
				return err
			}
			defer conn.Close()
			for i := 0; i < 100 && err == nil; i++ {
				_, err = conn.WriteToUDPAddrPort(make([]byte, 1400), netip.AddrPortFrom(lan.Hosts[2].IPv4, 9))
			}
			return err
		}))
	}
	assert.EventuallyWithT(t, func(t *assert.CollectT) {
		drops, err := lan.QueueDrops()
		require.NoError(t, err)
		assert.Greater(t, drops.Hosts, uint64(100))
		assert.Positive(t, drops.Switch, "two bursts meet at one port")
	}, 20*time.Second, 10*time.Millisecond)
}
