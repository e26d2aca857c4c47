//go:build linux

package e2e

import (
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"github.com/vishvananda/netlink"

	"github.com/urgc/urgc/internal/test/harness"
	"github.com/urgc/urgc/internal/test/lab"
)

// hostChange takes a host off the network and brings it back. Each leaves the host
// as the next expects it.
type hostChange struct {
	name       string
	away, back func(h *lab.Host) error
	logged     string
}

func hostChanges(ipv6 bool) []hostChange {
	prefix := func(h *lab.Host, base int) string {
		if ipv6 {
			return fmt.Sprintf("fd77::%d/64", base+h.Index+1)
		}
		return fmt.Sprintf("10.77.0.%d/24", base+h.Index+1)
	}
	on := func(name string, f func(netlink.Link) error) func(*lab.Host) error {
		return func(h *lab.Host) error { return h.OnLink(name, f) }
	}
	return []hostChange{
		{"address replaced",
			func(h *lab.Host) error { return h.RemoveAddress("eth0", prefix(h, 0)) },
			func(h *lab.Host) error { return h.AddAddress("eth0", prefix(h, 30)) }, `eth0.*(\.|::)3\d`},
		{"carrier lost",
			func(h *lab.Host) error { return h.SetCarrier(false) },
			func(h *lab.Host) error { return h.SetCarrier(true) }, "eth0 has a carrier again"},
		{"interface made anew", on("eth0", netlink.LinkDel), (*lab.Host).Replug, "now using eth0"},
		{"down, renamed and up", on("eth0", netlink.LinkSetDown), func(h *lab.Host) error {
			err := errors.Join(h.OnLink("eth0", func(l netlink.Link) error { return netlink.LinkSetName(l, "lan0") }), h.OnLink("lan0", netlink.LinkSetUp))
			if ipv6 { // such an address does not outlast the interface's going down
				err = errors.Join(err, h.AddAddress("lan0", prefix(h, 0)))
			}
			return err
		}, "now using lan0"},
		{"address moved to a bridge",
			func(h *lab.Host) error {
				return errors.Join(h.AddBridge("br0", "lan0"), h.RemoveAddress("lan0", prefix(h, 0)))
			},
			func(h *lab.Host) error { return h.AddAddress("br0", prefix(h, 60)) }, "now using br0"},
	}
}

// The hosts of a member and of a client go through every change. With -v the test
// shows how long each took to deliver again.
func TestAMemberAndAClientFollowTheirHosts(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		flags, seeds string
		polling      bool
	}{
		"multicast": {flags: "--data-dir"},
		"IPv6":      {seeds: "--group [ff15::7777]:7777"},
		"unicast":   {flags: "--no-multicast", seeds: "--seed 10.77.0.1:7778"},
		"polling":   {polling: true},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			g := newGroup(t, "abc", append(strings.Fields(c.seeds), "--exclude-after", "1m", "--http", loopback)...)
			hosts := []*lab.Host{g.Host("c"), g.Host("d")}
			if c.polling {
				require.NoError(t, errors.Join(hosts[0].RefuseNetlink(), hosts[1].RefuseNetlink()))
			}
			var members []*harness.Process
			for _, name := range g.Founders {
				members = append(members, g.Start(name, strings.Fields(strings.Replace(c.flags, "--data-dir", "--data-dir "+t.TempDir(), 1))...))
			}
			harness.AwaitView(members...)
			a, moved := members[0], members[2]
			watcher := g.watch(append(strings.Fields(c.seeds), "--all", "--session-timeout", "1m")...)
			harness.Traffic(members...)

			for _, change := range hostChanges(name == "IPv6") {
				require.NoError(t, errors.Join(change.away(hosts[0]), change.away(hosts[1])), change.name)
				harness.AwaitProgress(harness.PerSecond/2, members[:2]...)
				require.NoError(t, errors.Join(change.back(hosts[0]), change.back(hosts[1])), change.name)
				back, line := time.Now(), fmt.Sprintf("#%s %d ", a.Input.ID, a.Input.Count()+1)
				harness.AwaitProgress(1, members...)
				member := time.Since(back)
				watcher.Until("go on after: "+change.name, func() bool { return strings.Contains(watcher.Stdout.String(), line) })
				t.Logf("%s: the member after %v, and the client by %v", change.name, member.Round(time.Millisecond), time.Since(back).Round(time.Millisecond))
				moved.AwaitLog("the network has changed.*" + change.logged)
				watcher.AwaitLog("the network has changed.*" + change.logged)
			}
			g.Settle(members...)
			harness.RequireOneView(members...)
			g.awaitStatus(0, `"health":"healthy","problems":\[\].*"name":"c"[^}]*"address":"(10\.77\.0\.|\[fd77::)63`, "--json")
			assert.Equal(t, c.polling, strings.Contains(moved.Stderr.String(), "polling for changes"))
		})
	}
}

func TestEveryMemberIsRenumberedAtOnce(t *testing.T) {
	t.Parallel()
	g := newGroup(t, "abc", "--exclude-after", "1m")
	members := g.Found()
	harness.Traffic(members...)
	for i, h := range g.LAN.Hosts {
		require.NoError(t, errors.Join(h.RemoveAddress("eth0", h.IPv4.String()+"/24"), h.AddAddress("eth0", fmt.Sprintf("10.88.0.%d/24", i+1))))
	}
	harness.AwaitProgress(10, members...)
	g.send("hello\n")
	g.Settle(members...)
	harness.RequireOneView(members...)
}

func TestANetworkThatIsLateIsWaitedFor(t *testing.T) {
	t.Parallel()
	g := newGroup(t, "abc", "--http", loopback)
	for i, h := range g.LAN.Hosts {
		require.NoError(t, h.RemoveAddress("eth0", h.IPv4.String()+"/24"))
		if i != 1 {
			require.NoError(t, h.AddDeadEnd("docker0", "172.17.0.1/16", i == 0))
		}
	}
	a, b, c := g.Start("a"), g.Start("b", "--listen", "10.77.0.2:7778"), g.Start("c")
	client := g.outside("hello\n", "send", "--timeout", "0")
	a.AwaitLog(`waiting for founders.*listening="172\.17\.0\.1:\d+ on docker0"`)
	a.AwaitLog(`also has eth0 \(no IPv4 address\).*--iface`)
	b.AwaitLog(`waiting for the listen address 10\.77\.0\.2`)
	c.AwaitLog("docker0 has no carrier")
	client.AwaitLog("network is not ready.*docker0 has no carrier")
	g.awaitStatus(1, `(?s)network: .*also has eth0 \(no IPv4 address\).*--iface.*listening: 172\.17\.0\.1`)
	g.awaitStatusOf("b", 1, `network: .*waiting for the listen address 10\.77\.0\.2`)

	for _, h := range g.LAN.Hosts {
		require.NoError(t, h.AddAddress("eth0", h.IPv4.String()+"/24"))
	}
	back := time.Now()
	harness.AwaitView(a, b, c)
	t.Logf("founded after %v", time.Since(back).Round(time.Millisecond))
	client.RequireExit(0)
	c.AwaitLog(`now using eth0 \(10\.77\.0\.3\)`)
	g.Settle(a, b, c)
}

func TestAPortIsOpenOnEveryAddress(t *testing.T) {
	t.Parallel()
	g := newGroup(t, "ab", "--http", loopback)
	require.NoError(t, g.Host("a").AddAddress("eth0", "10.77.0.101/24"))
	const second = "10.77.0.101:7778"
	members := []*harness.Process{g.Start("a", "--listen", ":7778"), g.Start("b", "--seed", second)}
	harness.Traffic(members...)
	require.NoError(t, g.LAN.BlockMulticast(g.LAN.Hosts[2:], g.LAN.Hosts))
	g.send("hello\n", "--seed", second)
	g.Settle(members...)
	g.awaitStatusOf("b", 0, `"problems":\[\]`, "--json")
}
