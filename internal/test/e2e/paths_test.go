//go:build linux

package e2e

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"github.com/vishvananda/netlink"

	"github.com/urgc/urgc/internal/test/harness"
	"github.com/urgc/urgc/internal/test/lab"
)

func (g *group) setInterfaceMTU(name string, mtu int) {
	g.T.Helper()
	require.NoError(g.T, g.Host(name).Do(func() error {
		link, err := netlink.LinkByName(lab.Interface)
		if err != nil {
			return err
		}
		return netlink.LinkSetMTU(link, mtu)
	}))
}

func (g *group) awaitDatagrams(name, pattern string) {
	g.T.Helper()
	g.awaitStatusOf(name, 0, `(?s)^healthy.*\ndatagrams: up to `+pattern+`\n`)
}

func TestHostsWithThreeMTUsNeedNoSetting(t *testing.T) {
	t.Parallel()
	g := newGroup(t, "abc", "--http", loopback)
	require.NoError(t, g.LAN.SetMTU(9000))
	g.setInterfaceMTU("b", 1500)
	g.setInterfaceMTU("c", 1280)
	members := g.Found()
	for _, p := range members {
		p.Input.Write(harness.MaxLines, 20_000, 20*harness.Pace)
	}
	harness.AwaitProgress(3, members...)
	// A veth takes a few bytes more than its MTU, for a VLAN tag.
	g.awaitDatagrams("a", `125\d bytes, 147\d to b`)
	members[0].AwaitLog(`changed the size of datagrams.* bytes=125\d was=\d+ interface=8972 narrowest=\[c\]`)

	g.setInterfaceMTU("b", 9000)
	g.setInterfaceMTU("c", 9000)
	for _, p := range members {
		g.awaitDatagrams(p.Name, "8972 bytes")
	}
	g.setInterfaceMTU("a", 1500)
	g.awaitDatagrams("a", "1472 bytes")
	g.awaitDatagrams("b", `147\d bytes, 8972 to c`)
	harness.AwaitProgress(3, members...)
	g.Settle(members...)
	harness.RequireOneView(members...)
	for _, p := range members {
		assert.NotContains(t, p.Stderr.String(), "cannot send")
	}
}

func TestABlackHoleOpensAndClosesUnderLoad(t *testing.T) {
	t.Parallel()
	g := newGroup(t, "abc", "--http", loopback)
	members := g.Found()
	for _, p := range members {
		p.Input.Write(harness.MaxLines, 5000, 10*harness.Pace)
	}
	harness.AwaitProgress(3, members...)
	g.awaitDatagrams("a", "1472 bytes")

	// Host d serves clients, and then a joiner.
	for _, name := range []string{"c", "d"} {
		require.NoError(t, g.Host(name).Narrow(1000))
	}
	harness.AwaitProgress(3, members...)
	g.awaitDatagrams("a", `97\d bytes, 1472 to b`)
	watcher, line := g.watch("/large"), strings.Repeat("x", 100_000)
	g.send(line+"\n", "--subject", "/large", "--timeout", harness.Patience.String())
	assert.Equal(t, []string{line}, watcher.AwaitLines(1))
	harness.RequireOneView(members...)
	members = append(members, g.Start("d"))
	harness.AwaitView(members...)

	for _, name := range []string{"c", "d"} {
		require.NoError(t, g.Host(name).Narrow(1500))
	}
	g.awaitDatagrams("a", "1472 bytes")
	g.Settle(members...)
}
