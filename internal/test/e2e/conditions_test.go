//go:build linux

package e2e

import (
	"net"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"github.com/vishvananda/netlink"

	"github.com/urgc/urgc/internal/test/lab"
)

// sendLarge has each member send lines that fill many datagrams.
func (g *group) sendLarge(members ...*process) {
	g.t.Helper()
	for _, p := range members {
		p.input.write(10, 30_000, 0)
	}
	for _, p := range members {
		p.input.finish()
	}
	g.settle(members...)
	requireOneView(members...)
}

func (g *group) onLink(name string, change func(netlink.Link) error) {
	g.t.Helper()
	require.NoError(g.t, g.host(name).Do(func() error {
		link, err := netlink.LinkByName(lab.Interface)
		if err != nil {
			return err
		}
		return change(link)
	}))
}

func TestOrdinaryNetworks(t *testing.T) {
	t.Parallel()
	mtu := func(bytes int) func(*lab.LAN) error { return func(l *lab.LAN) error { return l.SetMTU(bytes) } }
	for name, c := range map[string]struct {
		flags   string
		prepare func(*lab.LAN) error
	}{
		"IPv6":              {"--group [ff15::7777]:7777", mtu(1500)},
		"IPv6 in a tunnel":  {"--group [ff12::7777]:7777", mtu(1280)},
		"IPv6 unicast only": {"--no-multicast --listen :7778 --seed [fd77::1]:7778", mtu(1500)},
		"jumbo frames":      {"--ttl 4", mtu(9000)},
		"tunnel":            {"", mtu(1380)},
		"narrow path":       {"--mtu 1300", func(l *lab.LAN) error { return l.Hosts[1].Narrow(1300) }},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			g := newGroup(t, "abc", strings.Fields(c.flags)...)
			require.NoError(t, c.prepare(g.lan))
			require.NoError(t, g.lan.SetOffloads(false))
			g.sendLarge(g.found()...)
		})
	}
}

func TestDelayWithJitter(t *testing.T) {
	t.Parallel()
	const delay, jitter = 20 * time.Millisecond, 5 * time.Millisecond
	g := newGroup(t, "abc")
	require.NoError(t, g.lan.Delay(delay, jitter))
	members := g.found()
	start := time.Now()
	members[0].input.send(1)
	awaitProgress(0, members...)
	assert.GreaterOrEqual(t, time.Since(start), 2*(delay-jitter), "the relay delays")
	traffic(members...)
	awaitProgress(perSecond, members...)
	for _, p := range members {
		p.input.stop()
	}
	g.sendLarge(members...)
}

// All six processes are on one host, and the groups differ in one thing each.
func TestGroupsOnOneHostNeverMix(t *testing.T) {
	t.Parallel()
	first := newGroup(t, "ab")
	groups := []*group{first}
	for _, flags := range [][]string{{"--cluster", "other"}, {"--group", "239.255.77.78:7777"}} {
		groups = append(groups, &group{t: t, lan: first.lan, flags: append(flags, first.flags...)})
	}
	for _, g := range groups {
		for _, name := range first.founders {
			g.launch(g.prepare(name), first.host("a"))
		}
	}
	for i, g := range groups {
		awaitView(g.all...)
		g.all[0].input.send(10 * (i + 1))
	}
	for i, g := range groups {
		g.settle(g.all...)
		requireOneView(g.all...)
		assert.Len(t, g.all[1].output().from("a"), 10*(i+1)+1)
	}
}

// addDecoy gives a host a second interface, with the routes that eth0 should have.
func (g *group) addDecoy(name string) {
	g.t.Helper()
	g.onLink(name, func(netlink.Link) error {
		decoy := netlink.NewVeth(netlink.NewLinkAttrs())
		decoy.Name, decoy.PeerName = "wan0", "wan1"
		require.NoError(g.t, netlink.LinkAdd(decoy))
		require.NoError(g.t, netlink.AddrAdd(decoy, &netlink.Addr{IPNet: netlink.NewIPNet(net.IPv4(10, 78, 0, 1))}))
		require.NoError(g.t, netlink.LinkSetUp(decoy))
		for _, to := range []string{"0.0.0.0/0", "224.0.0.0/4"} {
			_, dst, _ := net.ParseCIDR(to)
			require.NoError(g.t, netlink.RouteReplace(&netlink.Route{LinkIndex: decoy.Index, Dst: dst, Scope: netlink.SCOPE_LINK}))
		}
		return nil
	})
}

func TestDefaultRouteOnTheWrongInterface(t *testing.T) {
	t.Parallel()
	g := newGroup(t, "ab")
	g.addDecoy("a")
	unnamed := g.start("a")
	unnamed.requireExit(2)
	assert.Contains(t, unnamed.stderr.String(), "eth0 (10.77.0.1), wan0 (10.78.0.1)")
	// With no seed, only multicast in both directions can found the group.
	g.sendLarge(g.start("a", "--iface", "eth0"), g.start("b"))
}

func TestSendsThatFailForAWhileEndNobody(t *testing.T) {
	t.Parallel()
	g := newGroup(t, "abc", "--exclude-after", "1m")
	members := g.found()
	traffic(members...)
	g.onLink("c", netlink.LinkSetDown)
	members[2].awaitLog("cannot send some datagrams.*unreachable")
	awaitProgress(10, members[:2]...)
	g.onLink("c", netlink.LinkSetUp)
	g.settle(members...)
	requireOneView(members...)
}
