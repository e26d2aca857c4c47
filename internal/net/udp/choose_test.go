package udp

import (
	"net"
	"net/netip"
	"slices"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/urgc/urgc/internal/net/netif"
)

const (
	live  = net.FlagUp | net.FlagRunning
	ready = live | net.FlagMulticast
)

func fakeLink(index int, name string, flags net.Flags, mtu int, prefixes ...string) netif.Interface {
	l := netif.Interface{Index: index, Name: name, Flags: flags, MTU: mtu}
	for _, p := range prefixes {
		l.Addrs = append(l.Addrs, netif.Addr{Prefix: netip.MustParsePrefix(p)})
	}
	return l
}

func changed(l netif.Interface, change func(*netif.Interface)) netif.Interface {
	l.Addrs = slices.Clone(l.Addrs)
	change(&l)
	return l
}

func unplugged(l *netif.Interface)   { l.Flags &^= net.FlagRunning }
func unaddressed(l *netif.Interface) { l.Addrs = nil }

var (
	lo     = fakeLink(1, "lo", ready|net.FlagLoopback, 65536, "127.0.0.1/8", "::1/128")
	lan    = fakeLink(2, "lan", ready, 1500, "fe80::1/64", "192.0.2.1/24", "2001:db8::1/64")
	jumbo  = fakeLink(3, "jumbo", ready, 9000, "198.51.100.1/24")
	tunnel = fakeLink(4, "tunnel", live|net.FlagPointToPoint, 1420, "203.0.113.1/32")
	down   = fakeLink(5, "down", net.FlagMulticast, 1500, "203.0.113.2/24")
	bare   = fakeLink(6, "bare", ready, 1500, "fe80::1/64")
	tiny   = fakeLink(7, "tiny", live, 296, "203.0.113.3/32")
	docker = fakeLink(8, "docker0", ready, 1500, "172.17.0.1/16")
	every  = links{lo, lan, jumbo, tunnel, down, bare, tiny, docker}

	addr   = netip.MustParseAddrPort
	v4, v6 = addr("239.1.1.1:7"), addr("[ff12::7]:7")
)

func firstPlace(config Config, all links, toward leads) (place, error) {
	if err := config.check(); err != nil {
		return place{}, err
	}
	return newChooser(&config).first(all, toward)
}

func TestTheFirstPlace(t *testing.T) {
	for name, c := range map[string]struct {
		config          Config
		links           links
		link, own, bind string
		datagram        int
	}{
		"only suitable":      {Config{Group: v4}, links{lo, lan, tunnel, down, bare}, "lan", "192.0.2.1", "0.0.0.0", 1472},
		"only with IPv6":     {Config{Group: v6}, every, "lan", "2001:db8::1", "::", 1452},
		"beside containers":  {Config{Group: v4}, links{lo, docker, lan}, "lan", "192.0.2.1", "0.0.0.0", 1472},
		"only containers":    {Config{Group: v4}, links{lo, docker}, "docker0", "172.17.0.1", "0.0.0.0", 1472},
		"only with carrier":  {Config{Group: v4}, links{changed(lan, unplugged), jumbo}, "jumbo", "198.51.100.1", "0.0.0.0", 8972},
		"named":              {Config{Group: v4, Interface: "jumbo"}, every, "jumbo", "198.51.100.1", "198.51.100.1", 8972},
		"named loopback":     {Config{Group: v4, Interface: "lo"}, every, "lo", "127.0.0.1", "127.0.0.1", 8972},
		"named tunnel":       {Config{Group: v4, Interface: "tunnel"}, every, "tunnel", "203.0.113.1", "203.0.113.1", 1392},
		"only link-local":    {Config{Group: v6, Interface: "bare"}, every, "bare", "fe80::1", "fe80::1", 1452},
		"by listen address":  {Config{Group: v4, Listen: addr("192.0.2.1:9")}, every, "lan", "192.0.2.1", "192.0.2.1", 1472},
		"by mapped address":  {Config{Group: v4, Listen: addr("[::ffff:192.0.2.1]:9")}, every, "lan", "192.0.2.1", "192.0.2.1", 1472},
		"by loopback range":  {Config{Group: v4, Listen: addr("127.0.0.2:9")}, every, "lo", "127.0.0.2", "127.0.0.2", 8972},
		"by zone":            {Config{Group: v6, Listen: addr("[fe80::1%bare]:9")}, every, "bare", "fe80::1", "fe80::1", 1452},
		"by numeric zone":    {Config{Group: addr("[ff12::7%2]:7")}, every, "lan", "2001:db8::1", "2001:db8::1", 1452},
		"a lower MTU":        {Config{Group: v4, Interface: "lan", MTU: 1400}, every, "lan", "192.0.2.1", "192.0.2.1", 1372},
		"an MTU yet to come": {Config{Group: v4, Interface: "lan", MTU: 9000}, every, "lan", "192.0.2.1", "192.0.2.1", 1472},
	} {
		t.Run(name, func(t *testing.T) {
			at, err := firstPlace(c.config, c.links, leads{})
			require.NoError(t, err)
			assert.Equal(t, []string{c.link, c.own, c.bind, ""}, []string{at.link.Name, at.own.Addr().String(), at.bind.String(), at.trouble})
			assert.Equal(t, c.datagram, at.maxDatagram)
		})
	}
}

func TestSeedsTellInterfacesApart(t *testing.T) {
	for want, toward := range map[string]leads{
		"jumbo":  {indexes: []int{jumbo.Index}},
		"lan":    {indexes: []int{tunnel.Index}}, // multicast is worth more
		"tunnel": {indexes: []int{tunnel.Index}, firm: true},
	} {
		at, err := firstPlace(Config{Group: v4, Seeded: true}, every, toward)
		require.NoError(t, err)
		assert.Equal(t, want, at.link.Name)
	}
}

func TestMistakesAreRefused(t *testing.T) {
	for want, config := range map[string]Config{
		"name one of lan (192.0.2.1), jumbo (198.51.100.1) with --iface": {Group: v4},
		"name one of lan (2001:db8::1), bare (fe80::1)":                  {Group: v6, Listen: addr("[fe80::1]:9")},
		`no interface "lna"; this host has lo (127.0.0.1)`:               {Group: v4, Interface: "lna"},
		"192.0.2.1 is not on jumbo, but on lan":                          {Group: v4, Interface: "jumbo", Listen: addr("192.0.2.1:9")},
		"must be an IPv6 unicast address":                                {Group: v6, Listen: addr("192.0.2.1:9")},
		"must be an IPv4 unicast address":                                {Group: v4, Listen: v4},
		`zone "bare" of an address is not interface lan`:                 {Group: v6, Interface: "lan", Listen: addr("[fe80::1%bare]:9")},
		"192.0.2.1:7 is not a multicast address":                         {Group: addr("192.0.2.1:7")},
		"239.1.1.1:0 is not a multicast address with a port":             {Group: addr("239.1.1.1:0")},
		"is not a multicast address":                                     {},
		"TTL 256":                                                        {Group: v4, TTL: 256},
		"give at least 540":                                              {Group: v4, MTU: 539},
	} {
		_, err := firstPlace(config, every, leads{})
		require.ErrorIs(t, err, ErrConfig, want)
		assert.ErrorContains(t, err, want)
	}
}

func TestWhatMayBeLateIsWaitedForByName(t *testing.T) {
	inState := func(s netif.State) links {
		return links{changed(lan, func(l *netif.Interface) { l.Addrs[0].State, l.Addrs[2].State = s, s })}
	}
	for want, c := range map[string]struct {
		config Config
		links  links
	}{
		"one of lo (127.0.0.1), down (203.0.113.2, down)": {Config{Group: v4}, links{lo, down}},
		"lan has no carrier":                              {Config{Group: v4}, links{changed(lan, unplugged), docker}},
		"interface down is down":                          {Config{Group: v4, Interface: "down"}, every},
		"bare has no IPv4 address":                        {Config{Group: v4, Interface: "bare"}, every},
		"raise it to at least 540":                        {Config{Group: v4, Interface: "tiny"}, every},
		"address 192.0.2.2, which this host lacks":        {Config{Group: v4, Listen: addr("192.0.2.2:9")}, every},
		"2001:db8::1, which is still tentative on lan":    {Config{Group: v6, Listen: addr("[2001:db8::1]:9")}, inState(netif.Tentative)},
		"of lan is in use by another host":                {Config{Group: v6, Interface: "lan"}, inState(netif.Duplicate)},
	} {
		at, err := firstPlace(c.config, c.links, leads{})
		require.NoError(t, err, want)
		assert.Contains(t, at.trouble, want)
		assert.GreaterOrEqual(t, at.maxDatagram, leastDatagram)
	}
}

func TestPlacesFollowTheHost(t *testing.T) {
	renamed := changed(lan, func(l *netif.Interface) { l.Name = "wire" })
	remade := changed(lan, func(l *netif.Interface) { l.Index = 20 })
	port := changed(lan, func(l *netif.Interface) { l.Master = 21 })
	bridge := fakeLink(21, "br0", ready, 1500, "192.0.2.1/24")
	type step struct {
		links links
		want  string
	}
	for name, c := range map[string]struct {
		named string
		steps []step
	}{
		"late beside containers": {"", []step{
			{links{changed(lan, unaddressed), docker}, "docker0"}, {links{lan, docker}, "lan"}, {links{changed(lan, unaddressed), docker}, ""},
		}},
		"a second network": {"", []step{
			{links{jumbo}, "jumbo"}, {links{lan, jumbo}, "jumbo"}, {links{lan, changed(jumbo, unplugged)}, "lan"}, {links{lan, jumbo}, "jumbo"},
		}},
		"replaced beside a second network": {"", []step{
			{links{lan}, "lan"}, {links{jumbo}, "jumbo"}, {links{jumbo, remade}, "lan"}, {links{jumbo, port, bridge}, "br0"},
		}},
		"two at once": {"", []step{{links{lo}, ""}, {links{lan, jumbo}, ""}, {links{lan}, "lan"}}},
		"named": {"lan", []step{
			{links{lan, jumbo}, "lan"}, {links{renamed, jumbo}, "wire"}, {links{jumbo}, ""}, {links{jumbo, remade}, "lan"}, {links{port, bridge}, "br0"},
		}},
	} {
		chooser := newChooser(&Config{Group: v4, Interface: c.named})
		for i, s := range c.steps {
			at, _ := chooser.choose(s.links, leads{})
			assert.Equal(t, s.want, at.link.Name, "%s, step %d", name, i)
			assert.Equal(t, s.want == "", at.trouble != "", "%s, step %d: %s", name, i, at.trouble)
		}
	}
}

func TestTheAddressInUseStaysUntilABetterOneComes(t *testing.T) {
	chooser := newChooser(&Config{Group: v6})
	for _, step := range []struct {
		prefixes []string
		want     string
	}{
		{[]string{"fe80::1/64"}, "fe80::1"},
		{[]string{"fe80::1/64", "2001:db8::1/64"}, "2001:db8::1"},
		{[]string{"2001:db8::2/64", "2001:db8::1/64"}, "2001:db8::1"},
		{[]string{"2001:db8::2/64"}, "2001:db8::2"},
	} {
		at, _ := chooser.choose(links{fakeLink(2, "lan", ready, 1500, step.prefixes...)}, leads{})
		assert.Equal(t, step.want, at.own.Addr().String())
	}
}
