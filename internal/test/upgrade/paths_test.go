//go:build linux

package upgrade

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/urgc/urgc/internal/test/harness"
)

func TestAnOldMemberBehindATunnelIsProbed(t *testing.T) {
	eachRelease(t, func(t *testing.T, old *release) {
		g := newGroup(t, setup{})
		require.NoError(t, g.Host("c").Narrow(1300))
		a, b, c := g.start(today, "a"), g.start(today, "b"), g.start(old, "c")
		harness.AwaitView(g.members()...)
		a.Input.Write(harness.MaxLines, 5000, 10*harness.Pace)
		harness.Traffic(b, c)
		harness.AwaitProgress(5, g.members()...)
		a.AwaitLog(`changed the size of datagrams.* bytes=127\d .*narrowest=\[c\]`)

		// It has taken a probe's nonce for the others' tokens, and can still ask them for copies.
		require.NoError(t, g.LAN.BlockMulticast(g.LAN.Hosts, g.LAN.Hosts))
		a.AwaitLog("using unicast")
		g.Settle(g.members()...)
		harness.RequireOneView(g.members()...)
		_, metrics := g.request("c", "GET", "/metrics", "", nil)
		assert.Contains(t, metrics, `dropped_datagrams_total{reason="malformed"} 0`)
	})
}

func TestANewClientBehindATunnelProbesOldMembers(t *testing.T) {
	eachRelease(t, func(t *testing.T, old *release) {
		g := newGroup(t, setup{})
		g.found(old)
		require.NoError(t, g.Host("d").Narrow(1300))
		assert.Len(t, g.send(today, strings.Repeat("x", 100_000)+"\n"), 1)
	})
}
