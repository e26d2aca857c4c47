//go:build linux

package e2e

import (
	"context"
	"log/slog"
	"net/netip"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/urgc/urgc/internal/net/udp"
	"github.com/urgc/urgc/internal/test/harness"
	"github.com/urgc/urgc/internal/test/lab"
	"github.com/urgc/urgc/internal/test/lab/labtest"
	"github.com/urgc/urgc/uic"
)

// The members run in this process, since only a transport's own setting can make its
// buffers as small as a stock kernel does.
func TestUnicastCopiesFitAStockSendBuffer(t *testing.T) {
	slow(t)
	const stockBuffer, port, messages, size = 212_992, 7778, 64, 64 << 10
	names := strings.Split("abcdefghi", "")
	lan := labtest.New(t, len(names))
	require.NoError(t, lan.Shape(lab.Shaping{Rate: 200e6 / 8, HostQueue: time.Second, SwitchQueue: time.Second}))
	ctx, cancel := context.WithTimeout(t.Context(), harness.Patience)
	defer cancel()

	var log harness.Capture
	var members []*uic.Member
	for i, host := range lan.Hosts {
		cfg := uic.Config{
			Name: names[i], Peers: names, Insecure: true, NoMulticast: true, ExcludeAfter: time.Minute,
			Seeds: []string{netip.AddrPortFrom(lan.Hosts[0].IPv4, port).String()}, Logger: slog.New(slog.NewTextHandler(&log, nil)),
		}
		require.NoError(t, host.Do(func() (err error) {
			cfg.Transport, err = udp.Open(udp.Config{
				Group: netip.MustParseAddrPort("239.255.77.77:7777"), Listen: netip.AddrPortFrom(host.IPv4, port),
				NoMulticast: true, Seeded: true, SocketBuffer: stockBuffer, Logger: slog.New(slog.DiscardHandler),
			})
			return err
		}))
		m, err := uic.Open(cfg)
		require.NoError(t, err)
		defer m.Close()
		members = append(members, m)
	}

	var readers sync.WaitGroup
	for _, m := range members {
		readers.Go(func() {
			count := 0
			for in, err := range m.Indications(ctx) {
				if !assert.NoError(t, err) {
					return
				}
				if in.Kind == uic.KindMessage {
					if count++; count == messages {
						return
					}
				}
			}
		})
	}
	for range messages {
		_, err := members[0].Submit(ctx, uic.Message{Data: make([]byte, size)})
		require.NoError(t, err)
	}
	readers.Wait()
	for _, m := range members {
		assert.Zero(t, m.Status().Counters.SendErrors)
	}
	assert.NotContains(t, log.String(), "cannot send")
}
