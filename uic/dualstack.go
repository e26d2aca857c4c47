package uic

import (
	"context"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/urgc/urgc/internal/net/udp"
)

// headStart is what IPv4 gets over IPv6, as long as RFC 8305 advises.
const headStart = 250 * time.Millisecond

func hasBothVersions(seeds []netip.AddrPort) bool {
	return slices.ContainsFunc(seeds, func(a netip.AddrPort) bool { return a.Addr().Is4() }) &&
		slices.ContainsFunc(seeds, func(a netip.AddrPort) bool { return a.Addr().Is6() })
}

// dialEither finds a group whose seeds have addresses of both IP versions. The members
// use one of them, and nothing in a name says which.
func (c ClientConfig) dialEither(ctx context.Context, seeds []netip.AddrPort) (*Client, error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	type outcome struct {
		client *Client
		err    error
	}
	try := func(ipv6 bool) <-chan outcome {
		cfg, ended := c, make(chan outcome, 1)
		cfg.Group = udp.DefaultGroup(ipv6)
		go func() {
			client, err := cfg.dial(ctx, seeds)
			if err == nil {
				cancel()
			}
			ended <- outcome{client, err}
		}()
		return ended
	}
	first := try(false)
	select {
	case <-ctx.Done():
		v4 := <-first
		return v4.client, v4.err
	case <-time.After(headStart):
	}
	second := try(true)
	switch v4, v6 := <-first, <-second; {
	case v4.err == nil:
		if v6.err == nil {
			_ = v6.client.Close() // it has sent nothing
		}
		return v4.client, nil
	case v6.err == nil:
		return v6.client, nil
	default:
		return nil, fmt.Errorf("%w; over IPv6: %s", v4.err, v6.err.Error()) // a host with no IPv6 is no mistake in the settings
	}
}
