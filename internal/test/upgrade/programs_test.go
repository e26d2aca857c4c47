//go:build linux

package upgrade

import (
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/urgc/urgc/internal/test/harness"
)

var buildProgram = sync.OnceValue(func() error {
	return harness.Compile("build", "-o", harness.BuildPath("today", "program"), "./internal/test/upgrade/testdata/program")
})

// startPackage runs a replica of package primary or object.
func (g *group) startPackage(pkg, name string) *harness.Process {
	g.T.Helper()
	require.NoError(g.T, buildProgram())
	g.latest[name] = g.Launch(g.PrepareWith(harness.Program(harness.BuildPath("today", "program")), name, "--package", pkg), g.Host(name))
	return g.latest[name]
}

func TestPrimaryAndObjectShareNoGroupWithTheRelease(t *testing.T) {
	slow(t)
	eachRelease(t, func(t *testing.T, old *release) {
		// The first founder by name is the one that founds, so each release has its turn at that.
		for pkg, odd := range map[string]string{"primary": "a", "object": "c"} {
			t.Run(pkg, func(t *testing.T) {
				t.Parallel()
				g := newGroup(t, setup{service: true})
				g.start(old, odd)
				joiner := g.start(old, "d") // it is there before any feature can be on
				for _, name := range founders {
					if name != odd {
						g.startPackage(pkg, name).AwaitLog(`would apply the log differently.*members=\[` + odd + `\]`)
					}
				}
				g.latest[odd].Kill()
				assert.NotContains(t, g.latest[odd].Stderr.String(), "new view")
				g.startPackage(pkg, odd).AwaitLog(wholeView)
				g.latest["b"].AwaitLog(`refusing processes.*members=\[d\]`)
				g.latest["b"].AwaitLog("every member has these features")
				assert.NotContains(t, joiner.Stderr.String(), "restored a snapshot")
			})
		}
		t.Run("joining", func(t *testing.T) {
			t.Parallel()
			g := newGroup(t, setup{service: true})
			g.found(old)
			before := g.send(old, "one\n")[0]
			for _, pkg := range []string{"primary", "object"} {
				p := g.startPackage(pkg, "d")
				p.RequireExit(1)
				p.AwaitLog("the group runs package uic alone, and this member package " + pkg)
			}
			for _, r := range g.readAll(old).Replies {
				assert.Equal(t, before.Reply, r.Reply, "%s has applied something of the joiner's", r.Member)
			}
		})
	})
}

func TestASiteWaitsForTheLastMember(t *testing.T) {
	slow(t)
	eachRelease(t, func(t *testing.T, old *release) {
		g, key := newGroup(t, setup{}), filepath.Join(t.TempDir(), "tree.key")
		g.command(today, "d", "keygen", key).RequireExit(0)
		require.FileExists(t, key)
		site := func(name string) *harness.Process {
			g.latest[name] = g.Launch(g.PrepareWith(harness.Today(t), name, "--tree-key-file", key), g.Host(name))
			return g.latest[name]
		}
		channel := func() *harness.Process { return g.client(today, strings.NewReader("hello\n"), "channel", "ops") }
		site("a")
		site("b")
		g.start(old, "c")
		harness.AwaitView(g.members()...)
		g.latest["a"].AwaitLog(`cannot be a site yet: .*"tree\\" is off until .*: c`)
		refused := channel()
		refused.RequireExit(2)
		refused.AwaitLog(`"tree" is off until .*[:,] c\n`)
		assert.Len(t, g.send(old, "the old member is not disturbed\n"), 1)
		g.Settle(g.members()...)

		g.stop("c")
		site("c").AwaitLog("the site has its place in the tree")
		channel().AwaitLog("entered")
	})
}
