//go:build linux

package e2e

import (
	"errors"
	"os/exec"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/urgc/urgc/internal/test/harness"
)

// withHosts gives a command an /etc/hosts of its own.
func withHosts(t *testing.T, cmd *exec.Cmd, hosts string) *exec.Cmd {
	shell := tool(t, "sh")
	cmd.Path, cmd.Args = shell, append([]string{"sh", "-c", `mount --bind "$0" /etc/hosts && exec "$@"`, tempFile(t, []byte(hosts))}, cmd.Args...)
	cmd.SysProcAttr = &syscall.SysProcAttr{Unshareflags: syscall.CLONE_NEWNS}
	cmd.Env = append(cmd.Env, "GODEBUG=netdns=go")
	return cmd
}

func TestASeedAloneFormsAGroup(t *testing.T) {
	t.Parallel()
	t.Run("behind a router and firewalls", func(t *testing.T) {
		t.Parallel()
		g := newGroup(t, "abc", "--seed", "10.77.0.1:7000")
		require.NoError(t, g.LAN.Route())
		for _, name := range g.Founders {
			require.NoError(t, g.Host(name).Firewall(7000))
		}
		g.Settle(g.Found()...)
	})
	t.Run("on one host", func(t *testing.T) {
		t.Parallel()
		g := newGroup(t, "ab", "--seed", "127.0.0.1:7778", "--no-multicast")
		members := []*harness.Process{g.Start("a"), g.Launch(g.Prepare("b"), g.Host("a"))}
		harness.AwaitView(members...)
		g.Settle(members...)
	})
}

func TestTheHostsOwnNameIsAmongTheSeeds(t *testing.T) {
	t.Parallel()
	const hosts = "127.0.1.1 a\n10.77.0.2 b\n10.77.0.3 c\n"
	seeds := strings.Fields("--seed a:7778 --seed b:7778 --seed c:7778")
	g := newGroup(t, "abc", "--no-multicast")
	require.NoError(t, g.LAN.Route())
	a := g.Prepare("a", append(seeds, "--iface", "eth0")...)
	withHosts(t, a.Cmd, hosts)
	members := []*harness.Process{g.Launch(a, g.Host("a")), g.Start("b", "--listen", ":7778"), g.Start("c", "--listen", ":7778")}
	harness.AwaitView(members...)
	onA := func(args ...string) string {
		cmd := withHosts(t, harness.Urgcnode(t, slices.Concat(args, g.Flags[1:3])...), hosts)
		cmd.Stdin = strings.NewReader("hello\n")
		return g.On(g.Host("a"), cmd).Result(0)
	}
	onA("send", "--seed", "a:7778")
	assert.Regexp(t, `ok +members: .*10\.77\.0\.1:7778`, onA(append([]string{"doctor", "--wait", "1s"}, seeds...)...))
	assert.NotContains(t, a.Stderr.String(), "127.0.1.1")

	a.Kill()
	onA(append([]string{"send"}, seeds...)...)
	g.Settle(members[1:]...)
}

func TestASeedKeepsItsZone(t *testing.T) {
	t.Parallel()
	g := newGroup(t, "ab", "--no-multicast")
	for _, h := range g.LAN.Hosts {
		require.NoError(t, errors.Join(h.RemoveAddress("eth0", h.IPv6.String()+"/64"), h.AddDeadEnd("wan0", "fd78::1/64", true)))
	}
	require.NoError(t, g.Host("a").AddAddress("eth0", "fe80::1/64"))
	const seed = "[fe80::1%eth0]:7778"
	members := []*harness.Process{g.Start("a", "--seed", seed), g.Start("b", "--seed", seed)}
	harness.AwaitView(members...)
	g.send("hello\n", "--seed", seed)
	g.Settle(members...)
}

func TestAClientBehindAFirewallIsNamedAtBothEnds(t *testing.T) {
	t.Parallel()
	g := newGroup(t, "a", "--listen", ":7778", "--http", loopback)
	a := g.Found()[0]
	require.NoError(t, g.Host("b").Firewall(7777, 7778))
	patient, hasty := g.outside("hello\n", "send", "--timeout", "0"), g.outside("hello\n", "send", "--timeout", "1s")
	hasty.RequireExit(1)
	assert.Regexp(t, `no member answers.*asks from 10\.77\.0\.2:\d+ on eth0, and a firewall must let in`, hasty.Stderr.String())
	const cure = `let UDP from port 7778 of this host in through the firewalls of \[10\.77\.0\.2:`
	a.AwaitLog(cure)
	g.awaitStatus(0, cure)
	patient.Kill()
}

func TestAStrangerIsNamedByItsAddress(t *testing.T) {
	t.Parallel()
	g := newGroup(t, "ab", "--listen", ":7778", "--http", loopback)
	a, b := g.Start("a"), g.Start("b", "--key-file", newKey(t))
	a.AwaitLog(`this key does not open.*10\.77\.0\.2:7778`)
	b.AwaitLog(`this key does not open.*10\.77\.0\.1:7778`)
	g.awaitStatus(1, `network: .*the same key: from \[10\.77\.0\.2:7778\]`)
	client := g.outside("hello\n", "send", "--timeout", "1s", "--seed", "10.77.0.2:7778")
	client.RequireExit(1)
	assert.Regexp(t, `this key does not open.*10\.77\.0\.2:7778`, client.Stderr.String())
}
