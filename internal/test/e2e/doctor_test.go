//go:build linux

package e2e

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/urgc/urgc/internal/test/harness"
)

// consult starts a doctor, and returns a function that waits for its findings.
func (g *group) consult(name string, flags ...string) func() (string, int) {
	g.T.Helper()
	cmd := harness.Urgcnode(g.T, slices.Concat([]string{"doctor", "--name", name, "--wait", "2s"}, g.Flags, flags)...)
	var out bytes.Buffer
	cmd.Stdout, cmd.Stderr = &out, &out
	require.NoError(g.T, g.Host(name).Start(cmd))
	return func() (string, int) {
		if err := cmd.Wait(); err != nil {
			require.ErrorAs(g.T, err, new(*exec.ExitError))
		}
		return out.String(), cmd.ProcessState.ExitCode()
	}
}

func TestDoctorNamesEachFault(t *testing.T) {
	t.Parallel()
	const seeded = "--listen :7778 --seed 10.77.0.1:7778 --seed 10.77.0.2:7778"
	type exam struct {
		fault      func(g *group) error
		both, onB  string
		atA, atB   string
		status     int
		findings   func() (string, int)
		ofTheOther func() (string, int)
	}
	exams := map[string]*exam{
		"none": {atA: `(?s)ok +unicast: works both ways with b.*ok +multicast: works both.*ok +path MTU: packets of 1500.*ok +settings`, atB: "ok +settings"},
		"multicast one way": {
			fault: func(g *group) error { return g.LAN.BlockMulticast(g.LAN.Hosts[:1], g.LAN.Hosts[1:]) },
			atA:   "multicast: does not reach b", atB: "multicast: does not arrive from a",
		},
		"a router": {
			fault: func(g *group) error { return g.LAN.Route() }, both: seeded,
			atA: "multicast: works in neither direction", atB: "ok +unicast",
		},
		"no multicast and no seed": {
			fault: func(g *group) error { return g.LAN.BlockMulticast(g.LAN.Hosts, g.LAN.Hosts) },
			atA:   "no other host was heard on eth0", atB: "--seed", status: 1,
		},
		"unicast one way": {
			fault: func(g *group) error { return g.LAN.BlockUnicast(g.LAN.Hosts[:1], g.LAN.Hosts[1:]) },
			atA:   "PROBLEM +unicast: does not reach b", atB: "PROBLEM +unicast: does not arrive from a", status: 1,
		},
		"everything one way": {
			fault: func(g *group) error { return g.LAN.Block(g.Host("a"), g.Host("b")) }, both: seeded,
			atA: "nothing from this host reaches it", atB: `nothing answers at 10\.77\.0\.1:7778`, status: 1,
		},
		"a narrow path": {
			fault: func(g *group) error { return g.Host("b").Narrow(1400) },
			// A bridge lets four bytes more through, for a VLAN tag.
			atA: `ok +path MTU: packets of 140[04] bytes reach b`, atB: "ok +path MTU.*by themselves",
		},
		"a narrow router": {
			fault: func(g *group) error { return errors.Join(g.LAN.Route(), g.Host("b").Narrow(1337)) }, both: seeded,
			atA: `ok +path MTU: packets of 1337 bytes reach b`, atB: "ok +path MTU.*by themselves",
		},
		"two interfaces": {
			fault: func(g *group) error { g.addDecoy("b"); return nil },
			atA:   "no other host", atB: `PROBLEM +interface:.*eth0 \(10.77.0.2\), wan0`, status: 1,
		},
		"the wrong interface": {
			fault: func(g *group) error { g.addDecoy("b"); return nil }, onB: "--iface wan0",
			atA: "no other host", atB: "(?s)no other host was heard on wan0.*check --iface", status: 1,
		},
		"no key given": {both: "--key-file=", atA: "(?s)warning +key: none was given.*ok +unicast.*ok +path MTU", atB: "ok +settings"},
		"a key on one": {onB: "--key-file=", atA: "ok +settings", atB: "ok +settings"},
		"no address": {
			fault: func(g *group) error { return g.Host("b").RemoveAddress("eth0", "10.77.0.2/24") },
			atA:   "no other host", atB: `PROBLEM +interface: .*eth0 \(no IPv4 address\)`, status: 1,
		},
		"a second address": {
			fault: func(g *group) error { return g.Host("a").AddAddress("eth0", "10.77.0.101/24") }, both: seeded + " --seed 10.77.0.101:7778",
			atA: "ok +multicast", atB: "ok +multicast",
		},
		"key":      {onB: "--key-file " + newKey(t), atA: `b \(10.77.0.2\) has a different key`, atB: "(?s)ok +unicast.*different key", status: 1},
		"insecure": {onB: "--key-file= --insecure", atA: "only one of this host and b", atB: "only one of this host and a", status: 1},
		"cluster":  {onB: "--cluster blue", atA: `calls the cluster "blue"`, atB: `calls the cluster "urgc"`, status: 1},
	}
	// The doctors mostly wait, so they all run at once.
	for _, e := range exams {
		g := newGroup(t, "ab", strings.Fields(e.both)...)
		if e.fault != nil {
			require.NoError(t, e.fault(g))
		}
		e.findings, e.ofTheOther = g.consult("a"), g.consult("b", strings.Fields(e.onB)...)
	}
	for name, e := range exams {
		atA, statusA := e.findings()
		atB, statusB := e.ofTheOther()
		assert.Regexp(t, e.atA, atA, name)
		assert.Regexp(t, e.atB, atB, name)
		assert.Equal(t, []int{e.status, e.status}, []int{statusA, statusB}, "%s:\n%s%s", name, atA, atB)
	}
}

func TestDoctorBesideARunningGroup(t *testing.T) {
	t.Parallel()
	g := newGroup(t, "ab")
	members := []*harness.Process{g.Start("a", "--listen", ":7778"), g.Start("b")}
	harness.Traffic(members...)
	const bySeed = "--no-multicast --seed 10.77.0.1:7778 "
	for flags, want := range map[string]string{
		"":                                 "ok +members: .* by multicast",
		bySeed:                             "ok +members: .* by unicast",
		bySeed + "--key-file " + newKey(t): "PROBLEM +members: .* a different key",
	} {
		out, _ := g.consult("c", append(strings.Fields(flags), "--wait", "1s")...)()
		assert.Regexp(t, want, out)
	}
	g.Settle(members...)
	harness.RequireOneView(members...)
}

func TestDoctorAgreesWithAGroupBehindFirewalls(t *testing.T) {
	t.Parallel()
	settings := tempFile(t, []byte("[run]\nlisten = ':7778'\n"))
	const cloud = "--no-multicast --seed 10.77.0.1:7778 --seed 10.77.0.2:7778"
	for name, c := range map[string]struct {
		members, doctors, want string
		open                   []uint16
	}{
		"with the members' port": {"", "--config " + settings, "ok +unicast: works both ways", []uint16{7777, 7778}},
		"with no settings":       {"", "--key-file=", "warning +unicast: members run here and on", []uint16{7777, 7778}},
		"with one port open":     {cloud, cloud, `ok +seeds: the member at 10\.77\.0\.[12]:7778 works with the group`, []uint16{7778}},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			g := newGroup(t, "ab")
			var members []*harness.Process
			for _, name := range g.Founders {
				require.NoError(t, g.Host(name).Firewall(c.open...))
				members = append(members, g.Start(name, append(strings.Fields(c.members), "--listen", ":7778")...))
			}
			harness.AwaitView(members...)
			for _, findings := range []func() (string, int){g.consult("a", strings.Fields(c.doctors)...), g.consult("b", strings.Fields(c.doctors)...)} {
				out, status := findings()
				assert.Regexp(t, c.want, out)
				assert.Zero(t, status, out)
			}
			g.Settle(members...)
			assert.NotContains(t, members[0].Stderr.String(), "clients keep asking")
		})
	}
}

func TestDoctorFollowsItsHost(t *testing.T) {
	t.Parallel()
	g := newGroup(t, "ab")
	require.NoError(t, g.Host("b").RemoveAddress("eth0", "10.77.0.2/24"))
	doctors := make([]*harness.Process, 2)
	for i, name := range []string{"b", "a"} {
		doctors[i] = g.On(g.Host(name), harness.Urgcnode(t, "doctor", "--name", name, "--wait", "3s"))
		// Its socket shows that it has looked at the host.
		doctors[i].Until("listen", func() bool {
			table, _ := os.ReadFile(fmt.Sprintf("/proc/%d/net/udp", doctors[i].Cmd.Process.Pid))
			return bytes.Count(table, []byte("\n")) > 1
		})
	}
	require.NoError(t, g.Host("b").AddAddress("eth0", "10.77.0.32/24"))
	assert.Regexp(t, `(?s)changed meanwhile: now using eth0 \(10\.77\.0\.32\).*ok +multicast`, doctors[0].Result(0))
	assert.Regexp(t, `ok +unicast: works both ways with b \(10\.77\.0\.32\)`, doctors[1].Result(0))
}
