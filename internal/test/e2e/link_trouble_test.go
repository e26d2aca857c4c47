//go:build linux

package e2e

import (
	"encoding/binary"
	"fmt"
	"net"
	"os"
	"strings"
	"testing"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/urgc/urgc/internal/test/harness"
	"github.com/urgc/urgc/internal/test/lab"
)

// newCloud is a group with no multicast, whose seeds are a and b.
func newCloud(t *testing.T, founders string, flags ...string) *group {
	return newGroup(t, founders, append(flags, "--no-multicast", "--listen", ":7778", "--seed", "10.77.0.1:7778", "--seed", "10.77.0.2:7778")...)
}

// setRule gives a host one rule for the UDP datagrams that pass a hook, in place of the last.
func (g *group) setRule(name string, family nftables.TableFamily, chain nftables.Chain, action ...expr.Any) {
	g.T.Helper()
	require.NoError(g.T, g.Host(name).Do(func() error {
		var conn nftables.Conn
		chain.Name, chain.Table = "rules", conn.AddTable(&nftables.Table{Name: "host", Family: family})
		conn.FlushChain(conn.AddChain(&chain))
		conn.AddRule(&nftables.Rule{Table: chain.Table, Chain: &chain, Exprs: append([]expr.Any{
			&expr.Meta{Key: expr.MetaKeyL4PROTO, Register: 1}, &expr.Cmp{Register: 1, Data: []byte{unix.IPPROTO_UDP}},
		}, action...)})
		return conn.Flush()
	}))
}

// metric reads one of a member's metrics.
func (g *group) metric(name, series string) string {
	g.T.Helper()
	all := g.On(g.Host(name), harness.Program(tool(g.T, "curl")).Command(g.T, "-s", loopback+"/metrics")).Result(0)
	_, rest, found := strings.Cut(all, "\n"+series+" ")
	require.True(g.T, found, series)
	value, _, _ := strings.Cut(rest, "\n")
	return value
}

func TestTwoMembersThatDoNotHearEachOtherStayAndSaySo(t *testing.T) {
	t.Parallel()
	g := newGroup(t, "abc", "--http", loopback)
	members := g.Found()
	harness.Traffic(members...)
	require.NoError(t, g.LAN.Partition(g.LAN.Hosts[:1], g.LAN.Hosts[1:2]))
	members[1].AwaitLog(`the group hears these members, and this one does not.*members=\[a\]`)
	g.awaitStatus(1, `(?s)^degraded.*\n  unheard \(b\)`)
	harness.AwaitProgress(10, members...)
	require.NoError(t, g.LAN.Heal())
	g.awaitStatus(0, `^healthy`)
	g.Settle(members...)
	harness.RequireOneView(members...)
	assert.NotContains(t, members[2].Stderr.String(), "this one does not")
}

// Together the outages last longer than it takes to exclude a member.
func TestAFlappingLinkExcludesNobody(t *testing.T) {
	slow(t)
	t.Parallel()
	g := newGroup(t, "abc")
	members := g.Found()
	harness.Traffic(members...)
	for range 8 {
		require.NoError(t, g.LAN.Partition(g.LAN.Hosts[:2], g.LAN.Hosts[2:]))
		harness.AwaitProgress(harness.PerSecond/2, members[:2]...)
		require.NoError(t, g.LAN.Heal())
		harness.AwaitProgress(1, members...)
	}
	g.Settle(members...)
	harness.RequireOneView(members...)
}

// A bond in broadcast mode sends every frame twice.
func TestDuplicatedFramesAreCountedAndChangeNothing(t *testing.T) {
	t.Parallel()
	g := newGroup(t, "abc", "--http", loopback)
	one := binary.NativeEndian.AppendUint32(nil, 1)
	for _, name := range g.Founders {
		var index uint32
		g.onLink(name, func(link netlink.Link) error { index = uint32(link.Attrs().Index); return nil })
		g.setRule(name, nftables.TableFamilyNetdev,
			nftables.Chain{Type: nftables.ChainTypeFilter, Hooknum: nftables.ChainHookEgress, Priority: nftables.ChainPriorityFilter, Device: lab.Interface},
			// The mark keeps the copy from being copied.
			&expr.Meta{Key: expr.MetaKeyMARK, Register: 1}, &expr.Cmp{Register: 1, Op: expr.CmpOpNeq, Data: one},
			&expr.Immediate{Register: 1, Data: one}, &expr.Meta{Key: expr.MetaKeyMARK, Register: 1, SourceRegister: true},
			&expr.Immediate{Register: 1, Data: binary.NativeEndian.AppendUint32(nil, index)}, &expr.Dup{RegAddr: 1, IsRegDevSet: true, RegDev: 1})
	}
	g.sendLarge(g.Found()...)
	assert.NotEqual(t, "0", g.metric("a", `urgc_dropped_datagrams_total{reason="replayed"}`))
}

// translate makes a host's datagrams leave from one port, and forgets its old mappings.
func (g *group) translate(name string, port uint16) {
	g.T.Helper()
	g.setRule(name, nftables.TableFamilyIPv4,
		nftables.Chain{Type: nftables.ChainTypeNAT, Hooknum: nftables.ChainHookPostrouting, Priority: nftables.ChainPriorityNATSource},
		&expr.Immediate{Register: 1, Data: g.Host(name).IPv4.AsSlice()}, &expr.Immediate{Register: 2, Data: binary.BigEndian.AppendUint16(nil, port)},
		&expr.NAT{Type: expr.NATTypeSourceNAT, Family: unix.NFPROTO_IPV4, RegAddrMin: 1, RegProtoMin: 2, Specified: true})
	require.NoError(g.T, g.Host(name).Do(func() error { return netlink.ConntrackTableFlush(netlink.ConntrackTable) }))
}

func TestAMemberAndAClientOutliveANATThatForgetsThem(t *testing.T) {
	t.Parallel()
	g := newCloud(t, "abc", "--http", loopback)
	g.translate("c", 20_000)
	g.translate("d", 20_000)
	members := g.Found()
	watcher := g.watch("--all", "--seed", "10.77.0.1:7778")
	harness.Traffic(members...)
	g.awaitStatus(0, `"health":"healthy".*"address":"10.77.0.3:20000"`, "--json")

	g.translate("c", 30_000)
	g.translate("d", 30_000)
	harness.AwaitProgress(10, members...)
	line := fmt.Sprintf("#%s %d ", members[2].Input.ID, members[2].Input.Count()+1)
	watcher.Until("go on", func() bool { return strings.Contains(watcher.Stdout.String(), line) })
	g.Settle(members...)
	harness.RequireOneView(members...)
	g.awaitStatus(0, `"health":"healthy".*"address":"10.77.0.3:30000"`, "--json")
}

func TestADeadMembersAddressIsTakenByAnotherCluster(t *testing.T) {
	t.Parallel()
	g := newCloud(t, "abc")
	members := g.Found()
	a, c := members[0], members[2]
	harness.Traffic(a, c)
	members[1].Kill()
	other := &group{&harness.Group{T: t, LAN: g.LAN, Flags: append(g.Flags[:3:3], "--cluster", "other", "--peers", "b", "--no-multicast", "--listen", ":7778")}}
	stranger := other.Start("b")
	harness.AwaitView(stranger)

	harness.AwaitView(a, c)
	g.send("hello\n", "--seed", "10.77.0.2:7778", "--seed", "10.77.0.1:7778")
	g.Settle(a, c)
	other.Settle(stranger)
	assert.Len(t, stranger.Output().Heard, 1)
	a.AwaitLog(`another cluster name.*10\.77\.0\.2:7778`)
}

// stockSendBuffers gives a process's sockets the size that Linux grants by default.
func stockSendBuffers(p *harness.Process) {
	process, err := unix.PidfdOpen(p.Cmd.Process.Pid, 0)
	require.NoError(p.T, err)
	defer func() { _ = unix.Close(process) }()
	sockets := 0
	for target := 3; target < 64; target++ {
		if fd, err := unix.PidfdGetfd(process, target, 0); err == nil {
			if kind, _ := unix.GetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_PROTOCOL); kind == unix.IPPROTO_UDP {
				require.NoError(p.T, unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_SNDBUF, 212_992))
				sockets++
			}
			_ = unix.Close(fd)
		}
	}
	require.NotZero(p.T, sockets)
}

// Datagrams for a host that does not answer ARP stay in the send buffer for 3 s.
func TestSeedsThatAreSwitchedOffDoNotFillTheSendBuffer(t *testing.T) {
	t.Parallel()
	var seeds []string
	for i := range 40 {
		seeds = append(seeds, "--seed", net.JoinHostPort(fmt.Sprint("10.77.0.", 100+i), "7778"))
	}
	g := newCloud(t, "ab")
	a, b := g.Start("a", seeds...), g.Start("b")
	harness.AwaitView(a, b)
	stockSendBuffers(a)
	harness.Traffic(a, b)
	harness.AwaitProgress(3*harness.PerSecond, a, b)
	g.Settle(a, b)
	assert.NotContains(t, a.Stderr.String(), "cannot send")
}

func TestAHostThatRefusesToSendBlamesItsFirewall(t *testing.T) {
	t.Parallel()
	g := newCloud(t, "abc", "--http", loopback, "--exclude-after", "1m")
	members := g.Found()
	output := nftables.Chain{Type: nftables.ChainTypeFilter, Hooknum: nftables.ChainHookOutput, Priority: nftables.ChainPriorityFilter}
	for _, name := range []string{"c", "d"} {
		g.setRule(name, nftables.TableFamilyIPv4, output, &expr.Reject{Type: unix.NFT_REJECT_ICMP_UNREACH, Code: 3})
	}
	const blame = `this host refuses to send.*operation not permitted: let UDP out`
	client := g.outside("hello\n", "send", "--seed", "10.77.0.1:7778", "--timeout", "1s")
	g.awaitStatusOf("c", 1, `(?s)^down.*`+blame)
	client.RequireExit(1)
	assert.Regexp(t, blame, client.Stderr.String())

	g.setRule("c", nftables.TableFamilyIPv4, output)
	g.Settle(members...)
	harness.RequireOneView(members...)
}

func TestAHostWithNoMulticastMembershipsLeftNamesTheLimit(t *testing.T) {
	t.Parallel()
	g := newGroup(t, "ab", "--listen", ":7778")
	require.NoError(t, g.Host("b").Do(func() error { return os.WriteFile("/proc/sys/net/ipv4/igmp_max_memberships", []byte("0"), 0o600) }))
	unseeded := g.Start("b")
	unseeded.RequireExit(1)
	assert.Contains(t, unseeded.Stderr.String(), "igmp_max_memberships")
	g.sendLarge(g.Start("a"), g.Start("b", "--seed", "10.77.0.1:7778"))
}

func TestAHostThatLostItsRouteSaysSo(t *testing.T) {
	t.Parallel()
	g := newCloud(t, "ab", "--http", loopback)
	members := g.Found()
	_, subnet, _ := net.ParseCIDR("10.77.0.0/24")
	route := &netlink.Route{Dst: subnet, Scope: netlink.SCOPE_LINK}
	g.onLink("b", func(link netlink.Link) error { route.LinkIndex = link.Attrs().Index; return netlink.RouteDel(route) })
	g.awaitStatusOf("b", 1, `(?s)^down.*this host lacks a route: send to 10.77.0.1:7778`)
	g.onLink("b", func(netlink.Link) error { return netlink.RouteAdd(route) })
	g.Settle(members...)
}
