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

	"github.com/urgc/urgc/internal/test/harness"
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
			members := g.Found()
			harness.Traffic(members...)
			require.NoError(t, cut(g.LAN))
			harness.AwaitProgress(harness.PerSecond, members...)
			for _, p := range members {
				p.AwaitLog(usingUnicast)
			}

			require.NoError(t, g.LAN.Heal())
			for _, p := range members {
				p.AwaitLog(multicastBack)
			}
			g.Settle(members...)
			harness.RequireOneView(members...)
			for _, p := range members {
				assert.Equal(t, 1, strings.Count(p.Stderr.String(), usingUnicast), "warnings of %s", p.Name)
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
			require.NoError(t, g.LAN.Route())
			a, b, c := g.Start("a"), g.Start("b", "--seed", "10.77.0.1:7778"), g.Start("c", "--seed", "10.77.0.1:7778")
			harness.Traffic(a, b, c)
			d := g.Start("d", "--seed", "10.77.0.3:7778")
			harness.AwaitView(a, b, c, d)
			harness.Traffic(d)

			// The seed is needed no more, and finds its way back with one of its own.
			a.Kill()
			harness.AwaitProgress(10, b, c, d)
			a = g.Start("a", "--seed", "10.77.0.4:7778")
			harness.AwaitView(a, b, c, d)
			g.Settle(a, b, c, d)
			if flags != nil {
				assert.NotContains(t, b.Stderr.String(), usingUnicast)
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
	point(g.Host("c"))

	a, b := g.Start("a"), g.Prepare("b", "--seed", "seed.test:7778", "--seed", "nowhere.invalid:7778")
	shell, err := exec.LookPath("sh")
	require.NoError(t, err)
	b.Cmd.Path, b.Cmd.Args = shell, append([]string{"sh", "-c", `mount --bind "$0" /etc/hosts && exec "$@"`, hosts}, b.Cmd.Args...)
	b.Cmd.SysProcAttr = &syscall.SysProcAttr{Unshareflags: syscall.CLONE_NEWNS}
	b.Cmd.Env = append(b.Cmd.Env, "GODEBUG=netdns=go")
	g.Launch(b, g.Host("b"))
	b.AwaitLog(`no member answers at these seeds.*10\.77\.0\.3:7778`)
	b.AwaitLog(`cannot resolve a seed.*nowhere\.invalid`)

	point(g.Host("a"))
	harness.AwaitView(a, b)
	g.Settle(a, b)
}
