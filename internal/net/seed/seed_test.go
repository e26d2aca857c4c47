package seed_test

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"testing"
	"testing/synctest"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/urgc/urgc/internal/net/seed"
)

func TestBadSeedsAreRefused(t *testing.T) {
	for _, text := range []string{"", "host", "host:0", "host:65536", ":7", "::1:7", "a b:7", "udp://a:7", "0.0.0.0:7", "239.1.1.1:7", "a\x1b:7"} {
		_, err := seed.Parse([]string{text})
		assert.Error(t, err, "%q", text)
	}
	seeds, err := seed.Parse([]string{" node-1.example:7", "[fe80::1%eth0]:7"})
	require.NoError(t, err)
	assert.True(t, seed.AreIPv6(seeds))
	assert.ErrorContains(t, seed.Check(seeds, netip.MustParseAddr("127.0.0.1")), "differ in IP version")
}

func TestANameFollowsItsAddressAndOutlivesAFailure(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		seeds, err := seed.Parse([]string{"127.0.0.9:7", "moving:7", "stuck:7"})
		require.NoError(t, err)
		answers := []string{"127.0.0.1", "127.0.0.1", "", "127.0.0.2"}
		ctx, cancel := context.WithCancel(t.Context())
		lookup := func(lookupCtx context.Context, network, host string) ([]netip.Addr, error) {
			assert.Equal(t, "ip4", network)
			if host == "stuck" || len(answers) == 0 {
				<-ctx.Done()
				return nil, lookupCtx.Err()
			}
			answer := answers[0]
			if answers = answers[1:]; answer == "" {
				return nil, errors.New("down")
			}
			return []netip.Addr{netip.MustParseAddr(answer)}, nil
		}
		var told []string
		seed.Watch(ctx, seeds, netip.MustParseAddr("127.0.0.1"), lookup, func(addrs []netip.AddrPort, err error) {
			if told = append(told, fmt.Sprint(addrs, err)); len(told) == 4 {
				cancel()
			}
		})
		assert.Equal(t, []string{
			"[127.0.0.9:7] <nil>", "[127.0.0.1:7 127.0.0.9:7] <nil>",
			"[127.0.0.1:7 127.0.0.9:7] seed moving:7: down", "[127.0.0.2:7 127.0.0.9:7] <nil>",
		}, told)
	})
}
