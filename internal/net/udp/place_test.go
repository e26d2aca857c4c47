package udp

import (
	"net"
	"net/netip"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func fakeLink(index int, name string, flags net.Flags, mtu int, prefixes ...string) link {
	l := link{Interface: net.Interface{Index: index, Name: name, Flags: flags, MTU: mtu}}
	for _, p := range prefixes {
		l.prefixes = append(l.prefixes, netip.MustParsePrefix(p))
	}
	return l
}

func TestChoosePlace(t *testing.T) {
	const ready = net.FlagUp | net.FlagMulticast
	var (
		lo     = fakeLink(1, "lo", ready|net.FlagLoopback, 65536, "127.0.0.1/8", "::1/128")
		lan    = fakeLink(2, "lan", ready, 1500, "fe80::1/64", "192.0.2.1/24", "2001:db8::1/64")
		jumbo  = fakeLink(3, "jumbo", ready, 9000, "198.51.100.1/24")
		tunnel = fakeLink(4, "tunnel", net.FlagUp, 1420, "203.0.113.1/32")
		down   = fakeLink(5, "down", net.FlagMulticast, 1500, "203.0.113.2/24")
		bare   = fakeLink(6, "bare", ready, 1500, "fe80::1/64")
		tiny   = fakeLink(7, "tiny", net.FlagUp, 296, "203.0.113.3/32")
		all    = []link{lo, lan, jumbo, tunnel, down, bare, tiny}
		addr   = netip.MustParseAddrPort
		v4, v6 = addr("239.1.1.1:7"), addr("[ff12::7]:7")
	)
	for name, c := range map[string]struct {
		config       Config
		links        []link
		link, listen string
		datagram     int
	}{
		"only suitable":     {Config{Group: v4}, []link{lo, lan, tunnel, down, bare}, "lan", "192.0.2.1:0", 1472},
		"only with IPv6":    {Config{Group: v6}, []link{lo, lan, jumbo}, "lan", "[2001:db8::1]:0", 1452},
		"named":             {Config{Group: v4, Interface: "jumbo"}, all, "jumbo", "198.51.100.1:0", 8972},
		"named loopback":    {Config{Group: v4, Interface: "lo"}, all, "lo", "127.0.0.1:0", 8972},
		"named tunnel":      {Config{Group: v4, Interface: "tunnel"}, all, "tunnel", "203.0.113.1:0", 1392},
		"only link-local":   {Config{Group: v6, Interface: "bare"}, all, "bare", "[fe80::1]:0", 1452},
		"by listen address": {Config{Group: v4, Listen: addr("192.0.2.1:9")}, all, "lan", "192.0.2.1:9", 1472},
		"by mapped address": {Config{Group: v4, Listen: addr("[::ffff:192.0.2.1]:9")}, all, "lan", "192.0.2.1:9", 1472},
		"by loopback range": {Config{Group: v4, Listen: addr("127.0.0.2:9")}, all, "lo", "127.0.0.2:9", 8972},
		"by zone":           {Config{Group: v6, Listen: addr("[fe80::1%bare]:9")}, all, "bare", "[fe80::1]:9", 1452},
		"by numeric zone":   {Config{Group: addr("[ff12::7%2]:7")}, all, "lan", "[2001:db8::1]:0", 1452},
		"wildcard":          {Config{Group: v4, Interface: "lan", Listen: addr("0.0.0.0:9")}, all, "lan", "192.0.2.1:9", 1472},
	} {
		t.Run(name, func(t *testing.T) {
			at, err := choosePlace(c.config, c.links)
			require.NoError(t, err)
			assert.Equal(t, c.link, at.link.Name)
			assert.Equal(t, c.listen, at.listen.String())
			assert.Equal(t, c.datagram, at.maxDatagram)
		})
	}
	for want, c := range map[string]struct {
		config Config
		links  []link
	}{
		"name one of lan (192.0.2.1), jumbo (198.51.100.1)":    {Config{Group: v4}, all},
		"name one of lo (127.0.0.1), down (203.0.113.2, down)": {Config{Group: v4}, []link{lo, down}},
		"name one of lan (2001:db8::1), bare (fe80::1)":        {Config{Group: v6, Listen: addr("[fe80::1]:9")}, all},
		`no interface "lna"; this host has lo (127.0.0.1)`:     {Config{Group: v4, Interface: "lna"}, all},
		"interface down is down":                               {Config{Group: v4, Interface: "down"}, all},
		"bare has no IPv4 address":                             {Config{Group: v4, Interface: "bare"}, all},
		"raise it to at least 540":                             {Config{Group: v4, Interface: "tiny"}, all},
		"192.0.2.2 is not on lo":                               {Config{Group: v4, Listen: addr("192.0.2.2:9")}, all},
		"192.0.2.1 is not on jumbo":                            {Config{Group: v4, Interface: "jumbo", Listen: addr("192.0.2.1:9")}, all},
		"must be an IPv6 unicast address":                      {Config{Group: v6, Listen: addr("192.0.2.1:9")}, all},
		"must be an IPv4 unicast address":                      {Config{Group: v4, Listen: v4}, all},
		`zone "bare" of an address is not interface lan`:       {Config{Group: v6, Interface: "lan", Listen: addr("[fe80::1%bare]:9")}, all},
		"192.0.2.1:7 is not a multicast address":               {Config{Group: addr("192.0.2.1:7")}, all},
		"239.1.1.1:0 is not a multicast address with a port":   {Config{Group: addr("239.1.1.1:0")}, all},
		"is not a multicast address":                           {Config{}, all},
		"TTL 256":                                              {Config{Group: v4, TTL: 256}, all},
	} {
		_, err := choosePlace(c.config, c.links)
		require.ErrorIs(t, err, ErrConfig, want)
		assert.ErrorContains(t, err, want)
	}
}
