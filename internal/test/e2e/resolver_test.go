//go:build linux

package e2e

import (
	"net"
	"os/exec"
	"strings"
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/urgc/urgc/internal/test/harness"
)

// resolveWith gives a command a hosts file, and a name server on its own host's loopback.
func resolveWith(t *testing.T, cmd *exec.Cmd, hosts string) {
	cmd.Args = append([]string{
		"sh", "-c", `mount --bind "$0" /etc/hosts && mount --bind "$1" /etc/resolv.conf && shift && exec "$@"`,
		tempFile(t, []byte(hosts)), tempFile(t, []byte("nameserver 127.0.0.1\n")),
	}, cmd.Args...)
	cmd.Path, cmd.Env = tool(t, "sh"), append(cmd.Env, "GODEBUG=netdns=go")
	cmd.SysProcAttr = &syscall.SysProcAttr{Unshareflags: syscall.CLONE_NEWNS}
}

// sendByName sends a line from the free host, and requires that to succeed.
func (g *group) sendByName(hosts string, flags ...string) {
	g.T.Helper()
	cmd := harness.Urgcnode(g.T, append([]string{"send", "--key-file", g.Flags[2]}, flags...)...)
	cmd.Stdin = strings.NewReader("hello\n")
	resolveWith(g.T, cmd, hosts)
	g.On(g.LAN.Hosts[len(g.Founders)], cmd).RequireExit(0)
}

// One after the other, the two lookups would use up the client's timeout.
func TestANameServerThatHangsHoldsUpNoOtherSeed(t *testing.T) {
	t.Parallel()
	g := newCloud(t, "ab")
	g.Found()
	var mute net.PacketConn
	require.NoError(t, g.Host("c").Do(func() (err error) {
		mute, err = net.ListenPacket("udp", "127.0.0.1:53")
		return err
	}))
	defer mute.Close()
	g.sendByName("10.77.0.1 a.test\n", "--seed", "x.test:7778", "--seed", "y.test:7778", "--seed", "a.test:7778")
}

func TestAClientFindsEitherIPVersionBehindOneName(t *testing.T) {
	t.Parallel()
	for name, listen := range map[string]string{"IPv4": "0.0.0.0:7778", "IPv6": "[::]:7778"} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			g := newGroup(t, "a", "--no-multicast", "--listen", listen)
			g.Found()
			g.sendByName("10.77.0.1 a.test\nfd77::1 a.test\n", "--seed", "a.test:7778")
		})
	}
}

func TestAMemberSaysThatItsSeedHasOnlyTheOtherIPVersion(t *testing.T) {
	t.Parallel()
	g := newGroup(t, "ab", "--no-multicast")
	b := g.Prepare("b", "--seed", "a.test:7778")
	resolveWith(t, b.Cmd, "fd77::1 a.test\n")
	g.Launch(b, g.Host("b")).AwaitLog(`a.test:7778: it has only addresses of the other IP version.*listen on \[::\]:7778`)
}
