//go:build linux

package e2e

import (
	"fmt"
	"slices"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/urgc/urgc/internal/test/harness"
)

// withDefaults is a durable group that drops a silent member as soon as an operator's would.
func withDefaults(t *testing.T, hosts string) onDisks {
	t.Parallel()
	root := t.TempDir()
	g := onDisks{newGroup(t, hosts, "--http", loopback), root}
	g.Flags[slices.Index(g.Flags, "--peers")+1] = "a,b,c"
	return g
}

// askMembers runs "urgcnode members" on a member's host.
func (g onDisks) askMembers(name string, exit int, args ...string) string {
	g.T.Helper()
	return g.On(g.Host(name), harness.Urgcnode(g.T, slices.Concat([]string{"members"}, args, []string{"--http", loopback})...)).Result(exit)
}

func TestAStoppedMemberMakesAMajorityWhenItReturns(t *testing.T) {
	slow(t)
	g := withDefaults(t, "abc")
	members := g.atWork()
	a, b, c := members[0], members[1], members[2]
	g.awaitStatusOf("a", 0, `(?s)^healthy.*features on: .*voters`)

	c.Signal(syscall.SIGTERM)
	c.RequireExit(0)
	away := time.After(10 * time.Second)
	harness.AwaitView(a, b)
	assert.Regexp(t, `(?m)^c +absent voter `, g.askMembers("a", 0))
	confirmOne(b) // which c has to get from a
	<-away

	b.Kill()
	g.awaitStatusOf("a", 1, `(?s)^down.*no_majority \(b, c\)`)
	c = g.up("c")[0]
	harness.Traffic(a, c)
	harness.AwaitView(a, c)
	g.Settle(a, c)
	assert.Zero(t, c.Output().Gaps)
	assert.Equal(t, a.Output().From("b"), c.Output().From("b"))
}

func TestHealthExpectsThoseWhoJoinedAndWereNotRemoved(t *testing.T) {
	slow(t)
	g := withDefaults(t, "abcde")
	founders := g.atWork()
	joiners := g.up("de")
	harness.AwaitView(slices.Concat(founders, joiners)...)
	g.awaitStatusOf("a", 0, `^healthy`)
	table := g.askMembers("a", 0)
	assert.Regexp(t, `^MEMBER +STATE +ADDRESS +RELEASE +FEATURES +LAG +DISK\n`, table)
	for _, name := range g.Founders {
		assert.Regexp(t, fmt.Sprintf(`(?m)^%s +\w+ +%v:\d+ +\S+ +\S*voters\S* +\d+ +[\d.]+ MiB from order 1$`, name, g.Host(name).IPv4), table)
	}

	harness.KillAll(joiners)
	harness.AwaitView(founders...)
	g.awaitStatusOf("a", 1, `(?s)^degraded.*absent \(d, e\)`)
	assert.Regexp(t, `\nd +absent +- .*\ne +absent +- .*\n$`, g.askMembers("a", 0))

	// Whom the group expects is in its log.
	harness.KillAll(founders)
	founders = g.up("abc")
	g.awaitStatusOf("b", 1, `(?s)^degraded.*absent \(d, e\)`)

	assert.Contains(t, g.askMembers("b", 1, "remove", "x"), `no such member: "x"`)
	assert.Equal(t, "removed e\n", g.askMembers("b", 0, "remove", "e"))
	g.awaitStatusOf("b", 1, `(?s)^degraded.*absent \(d\)`)
	d := g.up("d")[0]
	g.awaitStatusOf("b", 0, `^healthy`)

	assert.Equal(t, "removed a\n", g.askMembers("b", 0, "remove", "a"))
	founders[0].RequireExit(0)
	harness.AwaitView(founders[1], founders[2], d)
	for _, name := range []string{"b", "c", "d"} {
		g.awaitStatusOf(name, 0, `^healthy`)
		assert.Regexp(t, `^MEMBER .*\nb .*\nc .*\nd .*\n$`, g.askMembers(name, 0))
	}
}

func TestADataDirectoryOnOneMemberOnlyIsReported(t *testing.T) {
	g := withDefaults(t, "abc")
	members := append(g.up("a"), g.StartEach("bc")...)
	harness.AwaitView(members...)
	g.awaitStatusOf("a", 1, `(?s)^degraded.*mismatch \(b, c\): [^\n]*--data-dir`)
	g.awaitStatusOf("b", 1, `(?s)^degraded.*mismatch \(a\): [^\n]*--data-dir`)
	for _, p := range members {
		p.AwaitLog("some members have a data directory and others none")
	}
	assert.Regexp(t, `\na .* from order 1\nb .* -\nc .* -\n$`, g.askMembers("a", 0))

	// The cure that it names.
	for i, name := range []string{"b", "c"} {
		members[i+1].Signal(syscall.SIGTERM)
		members[i+1].RequireExit(0)
		members[i+1] = g.up(name)[0]
		harness.AwaitView(members...)
	}
	for _, p := range members {
		g.awaitStatusOf(p.Name, 0, `(?s)^healthy.*\ndisk: [^\n]* from order 1,`)
	}
}
