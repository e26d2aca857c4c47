//go:build linux

package upgrade

import (
	"errors"
	"slices"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/urgc/urgc/internal/test/harness"
)

func TestOldMembersFollowANewOneThatMoves(t *testing.T) {
	eachRelease(t, func(t *testing.T, old *release) {
		g := newGroup(t, setup{flags: keepView})
		g.start(old, "a")
		g.start(old, "b")
		c, h := g.start(today, "c"), g.Host("c")
		harness.Traffic(g.members()...)
		require.NoError(t, errors.Join(h.RemoveAddress("eth0", "10.77.0.3/24"), h.AddAddress("eth0", "10.77.0.33/24")))
		c.AwaitLog(`the network has changed.*10\.77\.0\.33`)
		require.NoError(t, g.LAN.BlockMulticast(g.LAN.Hosts, g.LAN.Hosts))
		harness.AwaitProgress(10, g.members()...)
		g.Settle(g.members()...)
		harness.RequireOneView(g.members()...)
	})
}

func TestTheDoctorMindsANarrowPathOnlyBesideOldMembers(t *testing.T) {
	eachRelease(t, func(t *testing.T, old *release) {
		g := newGroup(t, setup{})
		require.NoError(t, g.Host("c").Narrow(1300))
		consult := func(there *release) *harness.Process {
			args := slices.Concat([]string{"doctor", "--wait", "2s"}, g.Flags)
			other, here := g.command(there, "c", append(args, "--name", "c")...), g.command(today, "a", slices.Concat(args, []string{"--name", "a"})...)
			<-other.Exited
			return here
		}
		assert.Regexp(t, `PROBLEM +path MTU: .* runs at \[10\.77\.0\.3:\d+\]\n.*--mtu 130\d`, consult(old).Result(1))
		g.start(today, "a")
		g.start(old, "b")
		g.start(today, "c")
		harness.AwaitView(g.members()...)
		assert.Regexp(t, `PROBLEM +path MTU: .* runs at \[10\.77\.0\.2:\d+\]`, consult(today).Result(1))
	})
}
