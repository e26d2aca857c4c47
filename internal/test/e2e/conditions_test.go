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

	"github.com/urgc/urgc/internal/test/harness"
	"github.com/urgc/urgc/internal/test/lab"
)

// sendLarge has each member send lines that fill many datagrams.
func (g *group) sendLarge(members ...*harness.Process) {
	g.T.Helper()
	for _, p := range members {
		p.Input.Write(10, 30_000, 0)
	}
	for _, p := range members {
		p.Input.Finish()
	}
	g.Settle(members...)
	harness.RequireOneView(members...)
}

func (g *group) onLink(name string, change func(netlink.Link) error) {
	g.T.Helper()
	require.NoError(g.T, g.Host(name).Do(func() error {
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
			require.NoError(t, c.prepare(g.LAN))
			require.NoError(t, g.LAN.SetOffloads(false))
			g.sendLarge(g.Found()...)
		})
	}
}

func TestDelayWithJitter(t *testing.T) {
	t.Parallel()
	const delay, jitter = 20 * time.Millisecond, 5 * time.Millisecond
	g := newGroup(t, "abc")
	require.NoError(t, g.LAN.Delay(delay, jitter))
	members := g.Found()
	start := time.Now()
	members[0].Input.Send(1)
	harness.AwaitProgress(0, members...)
	assert.GreaterOrEqual(t, time.Since(start), 2*(delay-jitter), "the relay delays")
	harness.Traffic(members...)
	harness.AwaitProgress(harness.PerSecond, members...)
	for _, p := range members {
		p.Input.Stop()
	}
	g.sendLarge(members...)
}

// All six processes are on one host, and the groups differ in one thing each.
func TestGroupsOnOneHostNeverMix(t *testing.T) {
	t.Parallel()
	first := newGroup(t, "ab")
	groups := []*group{first}
	for _, flags := range [][]string{{"--cluster", "other"}, {"--group", "239.255.77.78:7777"}} {
		groups = append(groups, &group{&harness.Group{T: t, LAN: first.LAN, Flags: append(flags, first.Flags...)}})
	}
	for _, g := range groups {
		for _, name := range first.Founders {
			g.Launch(g.Prepare(name), first.Host("a"))
		}
	}
	for i, g := range groups {
		harness.AwaitView(g.All...)
		g.All[0].Input.Send(10 * (i + 1))
	}
	for i, g := range groups {
		g.Settle(g.All...)
		harness.RequireOneView(g.All...)
		assert.Len(t, g.All[1].Output().From("a"), 10*(i+1)+1)
	}
}

// addDecoy gives a host a second interface, with the routes that eth0 should have.
func (g *group) addDecoy(name string) {
	g.T.Helper()
	require.NoError(g.T, g.Host(name).AddDeadEnd("wan0", "10.78.0.1/32", true))
	g.onLink(name, func(netlink.Link) error {
		decoy, err := netlink.LinkByName("wan0")
		require.NoError(g.T, err)
		for _, to := range []string{"0.0.0.0/0", "224.0.0.0/4"} {
			_, dst, _ := net.ParseCIDR(to)
			require.NoError(g.T, netlink.RouteReplace(&netlink.Route{LinkIndex: decoy.Attrs().Index, Dst: dst, Scope: netlink.SCOPE_LINK}))
		}
		return nil
	})
}

func TestDefaultRouteOnTheWrongInterface(t *testing.T) {
	t.Parallel()
	g := newGroup(t, "ab")
	g.addDecoy("a")
	unnamed := g.Start("a")
	unnamed.RequireExit(2)
	assert.Contains(t, unnamed.Stderr.String(), "eth0 (10.77.0.1), wan0 (10.78.0.1) with --iface")
	// With no seed, only multicast in both directions can found the group.
	g.sendLarge(g.Start("a", "--iface", "eth0"), g.Start("b"))
}

func TestSendsThatFailForAWhileEndNobody(t *testing.T) {
	t.Parallel()
	g := newGroup(t, "abc", "--exclude-after", "1m")
	members := g.Found()
	harness.Traffic(members...)
	g.onLink("c", netlink.LinkSetDown)
	members[2].AwaitLog("cannot send some datagrams.*unreachable")
	harness.AwaitProgress(10, members[:2]...)
	g.onLink("c", netlink.LinkSetUp)
	g.Settle(members...)
	harness.RequireOneView(members...)
}
