//go:build linux

package e2e

import (
	"fmt"
	"regexp"
	"strings"
	"syscall"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/urgc/urgc/internal/test/harness"
)

// withAddressesAsPeers is a group of two whose --peers are written as for etcd.
func withAddressesAsPeers(t *testing.T) (g *group, peers []string) {
	t.Parallel()
	g = newGroup(t, "ab")
	for _, name := range g.Founders {
		peers = append(peers, fmt.Sprintf("%v:%d", g.Host(name).IPv4, listenPort))
	}
	g.Flags[len(g.Flags)-1] = strings.Join(peers, ",")
	return g, peers
}

func TestTheLineShownForPeersThatAreAddressesFoundsTheGroup(t *testing.T) {
	g, _ := withAddressesAsPeers(t)
	lost := g.Start("a", "--http", loopback)
	lost.AwaitLog("--peers takes the founders' names")
	status := g.On(g.Host("a"), harness.Urgcnode(t, "status", "--http", loopback)).Result(1)
	line := regexp.MustCompile(`write --name a (.*), with`).FindStringSubmatch(status)
	require.NotNil(t, line, status)
	lost.Kill()

	g.Flags = append(g.Flags[:len(g.Flags)-2], strings.Fields(line[1]+" --no-multicast")...)
	g.Found()
}

func TestMembersThatAreNamedByTheirAddressesStillRun(t *testing.T) {
	g, peers := withAddressesAsPeers(t)
	members := []*harness.Process{g.Launch(g.Prepare(peers[0]), g.Host("a")), g.Launch(g.Prepare(peers[1]), g.Host("b"))}
	harness.AwaitView(members...)
	assert.NotContains(t, members[0].Stderr.String(), "--peers takes")
	harness.AwaitView(append(members, g.Start("c"))...)
}

func TestAStartBeyondThePresentNamesTheWait(t *testing.T) {
	t.Parallel()
	const warning = `waiting for the group to reach --from.* from=4 reached=`
	dir, g := t.TempDir(), newGroup(t, "a")
	a := g.Start("a", "--data-dir", dir)
	harness.AwaitView(a)
	watch := func(from string) *harness.Process {
		return g.Client(harness.Today(t), nil, "watch", "--all", "--from", from)
	}
	next, ahead := watch("2"), watch("4")
	ahead.AwaitLog(warning + "1")
	g.Client(harness.Today(t), strings.NewReader("2\n3\n4\n"), "send").RequireExit(0)
	assert.Equal(t, []string{"4"}, ahead.AwaitLines(1))
	assert.Equal(t, []string{"2", "3", "4"}, next.AwaitLines(3))
	assert.NotContains(t, next.Stderr.String(), "waiting for")

	a.Signal(syscall.SIGTERM)
	a.RequireExit(0)
	g.Start("a", "--data-dir", dir, "--from", "99999").AwaitLog(`waiting for the group to reach --from.* from=99999 reached=\d\n`)
}

func TestAdviceThroughALostMajorityKeepsEveryDirectory(t *testing.T) {
	slow(t)
	g := withDefaults(t, "abc")
	members := g.atWork()
	harness.KillAll(members[1:])
	g.awaitStatusOf("a", 1, `no_majority.*Recover a lost majority`)
	assert.Regexp(t, `not removed, .* majority, and a removal needs one.*keep every directory.*tasks/majority.md`, g.askMembers("a", 1, "remove", "b"))
	assert.FileExists(t, harness.ModuleRoot+"/docs/tasks/majority.md")

	members[0].Signal(syscall.SIGUSR2)
	g.awaitStatusOf("a", 1, `absent \(b, c\).*forced recovery .* new, empty --data-dir, and its old directory should be kept`)
}
