package lab_test

import (
	"bufio"
	"io"
	"math"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"runtime"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"github.com/urgc/urgc/internal/test/lab"
	"github.com/urgc/urgc/internal/test/lab/labtest"
)

const (
	port     = 7000
	patience = 30 * time.Second
)

var group4, group6 = netip.MustParseAddr("239.1.2.3"), netip.MustParseAddr("ff15::77")

// listen opens a socket on h that takes unicast and the group's multicast.
func listen(t *testing.T, h *lab.Host, group netip.Addr) (conn *net.UDPConn) {
	t.Helper()
	require.NoError(t, h.Do(func() error {
		link, err := net.InterfaceByName(lab.Interface)
		if err != nil {
			return err
		}
		conn, err = net.ListenMulticastUDP("udp", link, net.UDPAddrFromAddrPort(netip.AddrPortFrom(group, port)))
		return err
	}))
	t.Cleanup(func() { assert.NoError(t, conn.Close()) })
	require.NoError(t, conn.SetDeadline(time.Now().Add(patience)))
	return conn
}

func send(t *testing.T, conn *net.UDPConn, to netip.Addr, text string) {
	t.Helper()
	_, err := conn.WriteToUDPAddrPort([]byte(text), netip.AddrPortFrom(to, port))
	require.NoError(t, err)
}

func receive(t *testing.T, conn *net.UDPConn) string {
	t.Helper()
	buf := make([]byte, 1<<16)
	n, err := conn.Read(buf)
	require.NoError(t, err)
	return string(buf[:n])
}

func setOption(t *testing.T, conn *net.UDPConn, level, option, value int) {
	t.Helper()
	raw, err := conn.SyscallConn()
	require.NoError(t, err)
	require.NoError(t, raw.Control(func(fd uintptr) { err = unix.SetsockoptInt(int(fd), level, option, value) }))
	require.NoError(t, err)
}

func awaitDrops(t *testing.T, lan *lab.LAN, want lab.Drops) {
	t.Helper()
	require.EventuallyWithT(t, func(c *assert.CollectT) {
		got, err := lan.Drops()
		assert.NoError(c, err)
		assert.Equal(c, want, got)
	}, patience, time.Millisecond)
}

func TestFirstDatagramArrives(t *testing.T) {
	for _, group := range []netip.Addr{group4, group6} {
		hosts := labtest.New(t, 3).Hosts
		a, b, c := listen(t, hosts[0], group), listen(t, hosts[1], group), listen(t, hosts[2], group)
		send(t, a, group, "all")
		assert.Equal(t, "all", receive(t, b))
		assert.Equal(t, "all", receive(t, c))
		to := hosts[2].IPv4
		if group.Is6() {
			to = hosts[2].IPv6
		}
		send(t, b, to, "one")
		assert.Equal(t, "one", receive(t, c))
	}
}

func TestOwnNamespaceIsUntouched(t *testing.T) {
	before, err := net.Interfaces()
	require.NoError(t, err)
	own, err := os.Readlink("/proc/self/ns/net")
	require.NoError(t, err)
	for _, h := range labtest.New(t, 25).Hosts {
		require.NoError(t, h.Do(func() error { return nil }))
		for _, path := range []string{"/proc/self/ns/net", "/proc/thread-self/ns/net"} {
			now, err := os.Readlink(path)
			require.NoError(t, err)
			require.Equal(t, own, now)
		}
	}
	after, err := net.Interfaces()
	require.NoError(t, err)
	assert.Equal(t, before, after)
}

func TestPartitions(t *testing.T) {
	lan := labtest.New(t, 3)
	h := lan.Hosts
	a, b, c := listen(t, h[0], group4), listen(t, h[1], group4), listen(t, h[2], group4)

	require.NoError(t, lan.Block(h[0], h[1]))
	send(t, a, group4, "not for b")
	assert.Equal(t, "not for b", receive(t, c))
	send(t, b, h[0].IPv4, "the way back")
	assert.Equal(t, "the way back", receive(t, a))
	awaitDrops(t, lan, lab.Drops{Blocked: 1})

	require.NoError(t, lan.Partition(h[:1], h[1:]))
	send(t, a, group4, "for nobody")
	send(t, c, group4, "one side")
	assert.Equal(t, "one side", receive(t, b))
	awaitDrops(t, lan, lab.Drops{Blocked: 4})

	require.NoError(t, lan.Heal())
	send(t, a, group4, "healed")
	assert.Equal(t, "healed", receive(t, b))
	assert.Equal(t, "healed", receive(t, c))
	awaitDrops(t, lan, lab.Drops{Blocked: 4})
}

func TestLossHitsSingleDatagramsOfOneReceiver(t *testing.T) {
	const runs, perRun = 100, 40
	lan := labtest.New(t, 3)
	a, b, c := listen(t, lan.Hosts[0], group4), listen(t, lan.Hosts[1], group4), listen(t, lan.Hosts[2], group4)
	setOption(t, a, unix.SOL_UDP, unix.UDP_SEGMENT, 1)
	require.NoError(t, lan.Hosts[1].SetLoss(0.25))
	require.ErrorContains(t, lan.SetOffloads(true), "loss")

	for range runs {
		send(t, a, group4, string(make([]byte, perRun)))
		for range perRun {
			receive(t, c)
		}
	}
	require.NoError(t, lan.SetLoss(0))
	drops, err := lan.Hosts[1].Drops()
	require.NoError(t, err)
	assert.InDelta(t, runs*perRun/4, drops.Lost, 220, "eight standard deviations")
	receive(t, b)
	require.NoError(t, lan.SetOffloads(true))
}

func TestOffloadsDecideWhetherARunCrossesWhole(t *testing.T) {
	lan := labtest.New(t, 2)
	a, b := listen(t, lan.Hosts[0], group4), listen(t, lan.Hosts[1], group4)
	setOption(t, a, unix.SOL_UDP, unix.UDP_SEGMENT, 2)
	setOption(t, b, unix.SOL_UDP, unix.UDP_GRO, 1)
	for _, on := range []bool{true, false, true} {
		require.NoError(t, lan.SetOffloads(on))
		send(t, a, group4, "xxxx")
		if on {
			assert.Equal(t, "xxxx", receive(t, b))
		} else {
			assert.Equal(t, []string{"xx", "xx"}, []string{receive(t, b), receive(t, b)})
		}
	}
}

func TestJumboFrames(t *testing.T) {
	lan := labtest.New(t, 2)
	a, b := listen(t, lan.Hosts[0], group4), listen(t, lan.Hosts[1], group4)
	setOption(t, a, unix.SOL_IP, unix.IP_MTU_DISCOVER, unix.IP_PMTUDISC_DO)
	jumbo := make([]byte, 8972)
	_, err := a.WriteToUDPAddrPort(jumbo, netip.AddrPortFrom(lan.Hosts[1].IPv4, port))
	require.ErrorIs(t, err, unix.EMSGSIZE)
	require.NoError(t, lan.SetMTU(9000))
	send(t, a, lan.Hosts[1].IPv4, string(jumbo))
	assert.Len(t, receive(t, b), len(jumbo))
}

func TestCommandRunsOnItsHostUntilClose(t *testing.T) {
	lan := labtest.New(t, 1)
	var want string
	require.NoError(t, lan.Hosts[0].Do(func() (err error) {
		want, err = os.Readlink("/proc/thread-self/ns/net")
		return err
	}))
	cmd := exec.CommandContext(t.Context(), "sh", "-c", "readlink /proc/self/ns/net; exec sleep 60")
	out, err := cmd.StdoutPipe()
	require.NoError(t, err)
	require.NoError(t, lan.Hosts[0].Start(cmd))
	got, err := bufio.NewReader(out).ReadString('\n')
	require.NoError(t, err)
	assert.Equal(t, want+"\n", got)

	lan.Close()
	require.ErrorContains(t, cmd.Wait(), "killed")
	require.ErrorIs(t, lan.Hosts[0].Run(exec.CommandContext(t.Context(), "true")), lab.ErrClosed)
	require.ErrorIs(t, lan.Hosts[0].Do(nil), lab.ErrClosed)
}

func TestCommandDiesWithItsParent(t *testing.T) {
	const role = "LAB_TEST_PARENT"
	lan := labtest.New(t, 1)
	if os.Getenv(role) != "" {
		child := exec.CommandContext(t.Context(), "sh", "-c", "echo up; exec sleep 60")
		child.Stdout = os.Stdout
		require.NoError(t, lan.Hosts[0].Run(child))
		return
	}
	r, w, err := os.Pipe()
	require.NoError(t, err)
	defer r.Close()
	parent := exec.CommandContext(t.Context(), os.Args[0], "-test.run=^"+t.Name()+"$")
	parent.Env, parent.Stdout = append(os.Environ(), role+"=1"), w
	require.NoError(t, parent.Start())
	require.NoError(t, w.Close())
	require.NoError(t, r.SetDeadline(time.Now().Add(patience)))
	out := bufio.NewReader(r)
	line, err := out.ReadString('\n')
	require.NoError(t, err)
	require.Equal(t, "up\n", line)

	require.NoError(t, parent.Process.Kill())
	require.ErrorContains(t, parent.Wait(), "killed")
	_, err = out.ReadByte()
	assert.ErrorIs(t, err, io.EOF, "the child holds the pipe for as long as it lives")
}

func TestDoSurvivesAFailedAssertion(t *testing.T) {
	err := labtest.New(t, 1).Hosts[0].Do(func() error {
		runtime.Goexit()
		return nil
	})
	assert.ErrorContains(t, err, "without returning")
}

func TestBadSettingsAreRefused(t *testing.T) {
	for _, hosts := range []int{0, lab.MaxHosts + 1} {
		_, err := lab.New(hosts)
		require.ErrorContains(t, err, "1 to 250 hosts")
	}
	lan := labtest.New(t, 2)
	for _, share := range []float64{-0.1, 5, math.NaN()} {
		require.ErrorContains(t, lan.SetLoss(share), "from 0 to 1")
	}
	require.ErrorContains(t, lan.SetMTU(576), "from 1280")
	require.ErrorContains(t, lan.Partition(lan.Hosts, lan.Hosts[1:]), "both sides")
	require.ErrorContains(t, lan.Block(lan.Hosts[0], labtest.New(t, 1).Hosts[0]), "not on this LAN")
}
