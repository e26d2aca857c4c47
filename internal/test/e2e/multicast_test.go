//go:build linux

package e2e

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/urgc/urgc/internal/test/lab"
)

const (
	usingUnicast  = "multicast does not get through"
	multicastBack = "multicast reaches every member again"
)

func TestMulticastStopsAndReturns(t *testing.T) {
	t.Parallel()
	for name, cut := range map[string]func(l *lab.LAN) error{
		"for all": func(l *lab.LAN) error { return l.BlockMulticast(l.Hosts, l.Hosts) },
		"for one": func(l *lab.LAN) error {
			if err := l.BlockMulticast(l.Hosts, l.Hosts[2:3]); err != nil {
				return err
			}
			return l.BlockMulticast(l.Hosts[2:3], l.Hosts)
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			g := newGroup(t, "abc", "--exclude-after", "2s")
			members := g.found()
			traffic(members...)
			require.NoError(t, cut(g.lan))
			awaitProgress(perSecond, members...)
			for _, p := range members {
				p.awaitLog(usingUnicast)
			}

			require.NoError(t, g.lan.Heal())
			for _, p := range members {
				p.awaitLog(multicastBack)
			}
			g.settle(members...)
			requireOneView(members...)
			for _, p := range members {
				assert.Equal(t, 1, strings.Count(p.stderr.String(), usingUnicast), "warnings of %s", p.name)
			}
		})
	}
}

// Each process knows one other, so it must learn the rest from that one.
func TestGroupFormsFromOneSeedAcrossARouter(t *testing.T) {
	t.Parallel()
	for name, flags := range map[string][]string{"found out": nil, "told": {"--no-multicast"}} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			g := newGroup(t, "abc", append(flags, "--listen", ":7778")...)
			require.NoError(t, g.lan.Route())
			a, b, c := g.start("a"), g.start("b", "--seed", "10.77.0.1:7778"), g.start("c", "--seed", "10.77.0.1:7778")
			traffic(a, b, c)
			d := g.start("d", "--seed", "10.77.0.3:7778")
			awaitView(a, b, c, d)
			traffic(d)

			// The seed is needed no more, and finds its way back with one of its own.
			a.kill()
			awaitProgress(10, b, c, d)
			a = g.start("a", "--seed", "10.77.0.4:7778")
			awaitView(a, b, c, d)
			g.settle(a, b, c, d)
			if flags != nil {
				assert.NotContains(t, b.stderr.String(), usingUnicast)
			}
		})
	}
}

func TestSeedNameIsResolvedAgain(t *testing.T) {
	slow(t)
	t.Parallel()
	g := newGroup(t, "ab", "--no-multicast", "--listen", ":7778")
	hosts := filepath.Join(t.TempDir(), "hosts")
	point := func(h *lab.Host) {
		require.NoError(t, os.WriteFile(hosts, fmt.Appendln(nil, h.IPv4, "seed.test"), 0o600))
	}
	point(g.host("c"))

	a, b := g.start("a"), g.prepare("b", "--seed", "seed.test:7778", "--seed", "nowhere.invalid:7778")
	shell, err := exec.LookPath("sh")
	require.NoError(t, err)
	b.cmd.Path, b.cmd.Args = shell, append([]string{"sh", "-c", `mount --bind "$0" /etc/hosts && exec "$@"`, hosts}, b.cmd.Args...)
	b.cmd.SysProcAttr = &syscall.SysProcAttr{Unshareflags: syscall.CLONE_NEWNS}
	b.cmd.Env = append(b.cmd.Env, "GODEBUG=netdns=go")
	g.launch(b, g.host("b"))
	b.awaitLog(`no member answers at these seeds.*10\.77\.0\.3:7778`)
	b.awaitLog(`cannot resolve a seed.*nowhere\.invalid`)

	point(g.host("a"))
	awaitView(a, b)
	g.settle(a, b)
}
