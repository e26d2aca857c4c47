package uic_test

import (
	"flag"
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/urgc/urgc/uic"
)

var fixtureTo = flag.String("write-fixture", "", "write a data directory in today's format to this new `directory`")

var copyTo = flag.String("write-copied", "", "write the directory of a member that has copied its past to this new `directory`")

// fixtureCount is how many messages each fixture holds.
const fixtureCount = 31

// replica runs a counter on a data directory, as a founder of its own.
func (g *group) replica(dir string) *node {
	service := &counter{}
	n := g.open("a", small, func(c *uic.Config) { c.Peers, c.DataDir, c.State, c.Replies = []string{"a"}, dir, service, true })
	g.tasks.Go(func() {
		for ind, err := range n.Indications(g.ctx) {
			if err == nil {
				service.Apply(ind, func(request uic.Order, data []byte) { assert.NoError(g.t, n.Reply(request, data)) })
			}
		}
	})
	return n
}

// writeFixture leaves every kind of file and record: a session with a reply that
// is still to come, subjects, an idempotency key, a snapshot, views, and a restart.
func writeFixture(t *testing.T, g *group, dir string) {
	require.NoError(t, os.Mkdir(dir, 0o700), "a fixture is never written again")
	a := g.replica(dir)
	client := g.dial()
	client.ask("first")
	a.fill(1, "/fixture")
	a.once("key", "once")
	a.fill(fixtureCount-5, "/fixture")
	b := g.open("b").read()
	g.untilView("a,b", a, b)
	require.NoError(t, b.Leave(g.ctx))
	closeAll(t, a)
	a = g.replica(dir)
	a.say("after the restart")
	end := a.Status().Order
	client.start("wait")
	g.until("it is ordered", func() bool { return a.Status().Order > end })
	closeAll(t, a)
	require.NoError(t, os.Remove(filepath.Join(dir, "lock")))
}

// checkFixture opens two copies of what writeFixture left, with the service and without.
// It returns the member of the second.
func (g *group) checkFixture(withState, bare string) *node {
	t := g.t
	states, _ := filepath.Glob(filepath.Join(withState, "*.state"))
	require.Len(t, states, 1)

	a := g.replica(withState)
	assert.Equal(t, uic.Order(4), a.once("key", "once"))
	assert.Equal(t, "32", string(g.dial().ask("count").Reply))
	assert.Equal(t, 2, a.Status().Sessions)
	closeAll(t, a)

	a = g.open("a", func(c *uic.Config) { c.DataDir = bare }).read()
	g.level(a)
	texts := a.texts()
	require.Len(t, texts, fixtureCount+1)
	assert.Equal(t, "first", texts[0])
	assert.Equal(t, []string{"after the restart", "wait", "level"}, texts[fixtureCount-2:])
	assert.Equal(t, "/fixture", a.only(uic.KindMessage)[1].Subject)
	return a
}

func TestEveryStoredFormatOpens(t *testing.T) {
	if *fixtureTo != "" {
		inBubble(t, func(t *testing.T, g *group) { writeFixture(t, g, *fixtureTo) })
	}
	fixtures, err := filepath.Glob("testdata/format*")
	require.NoError(t, err)
	require.NotEmpty(t, fixtures)
	for _, fixture := range fixtures {
		inBubble(t, func(t *testing.T, g *group) {
			withState, bare := t.TempDir(), t.TempDir()
			require.NoError(t, os.CopyFS(withState, os.DirFS(fixture)))
			require.NoError(t, os.CopyFS(bare, os.DirFS(fixture)))
			a := g.checkFixture(withState, bare)
			assert.Len(t, a.only(uic.KindView), 3)
		})
	}
}

// writeCopied leaves the directory of a joiner that has outlived its founder.
func writeCopied(t *testing.T, g *group, dir string) {
	require.NoError(t, os.Mkdir(dir, 0o700), "a fixture is never written again")
	a := g.found("a", small, g.durable())[0]
	a.fill(fixtureCount, "/fixture")
	b := g.open("b", small, func(c *uic.Config) { c.Peers, c.DataDir = nil, dir }).read()
	g.untilView("a,b", a, b)
	g.until("it has the past", func() bool { return b.Status().Disk.Oldest == 1 && !b.Status().Disk.Incomplete })
	require.NoError(t, a.Leave(g.ctx))
	g.untilView("b", b)
	closeAll(t, a, b)
	require.NoError(t, os.Remove(filepath.Join(dir, "lock")))
}

func TestEveryStoredCopyOpens(t *testing.T) {
	if *copyTo != "" {
		inBubble(t, func(t *testing.T, g *group) { writeCopied(t, g, *copyTo) })
	}
	fixtures, err := filepath.Glob("testdata/copied*")
	require.NoError(t, err)
	require.NotEmpty(t, fixtures)
	for _, fixture := range fixtures {
		inBubble(t, func(t *testing.T, g *group) {
			dir := t.TempDir()
			require.NoError(t, os.CopyFS(dir, os.DirFS(fixture)))
			b := g.open("b", func(c *uic.Config) { c.Peers, c.DataDir = nil, dir }).read()
			g.level(b)
			assert.Len(t, b.texts(), fixtureCount+1)
			assert.Empty(t, b.only(uic.KindGap))
		})
	}
}
