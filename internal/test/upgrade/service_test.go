//go:build linux

package upgrade

import (
	"bytes"
	"crypto/sha256"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/urgc/urgc/internal/test/harness"
)

// snapshotPadding makes a steady sender fill the log to a snapshot within a second.
const snapshotPadding = 2000

// restoredBy waits until a replica has restored a snapshot, and says which program took it.
func restoredBy(p *harness.Process) harness.Program {
	p.T.Helper()
	const pattern = `restored a snapshot by (.*)\n`
	p.AwaitLog(pattern)
	return harness.Program(regexp.MustCompile(pattern).FindSubmatch(p.Stderr.Bytes())[1])
}

// awaitSnapshot waits until a replica's directory has snapshots of its own program only.
func (g *group) awaitSnapshot(name string) {
	g.T.Helper()
	p := g.latest[name]
	p.Until("save a snapshot", func() bool {
		files, err := filepath.Glob(filepath.Join(g.dir(name), "*.state"))
		require.NoError(g.T, err)
		return len(files) != 0 && !slices.ContainsFunc(files, func(file string) bool {
			data, _ := os.ReadFile(file) // one that was just replaced is looked for again
			return !bytes.Contains(data, []byte(p.Cmd.Path))
		})
	})
}

// readAll asks every replica for its state.
func (g *group) readAll(r *release) confirmation {
	g.T.Helper()
	read := g.send(r, "\n", "--replies", "all")[0]
	require.Len(g.T, read.Replies, len(founders))
	return read
}

// requireChain works out the service's state from what was confirmed to its only
// writer, and holds every reply against it.
func requireChain(writer sender, reads ...confirmation) {
	t := writer.T
	t.Helper()
	writes, hash := writer.finish(), ""
	for i, c := range writes {
		hash = fmt.Sprintf("%x", sha256.Sum256(fmt.Appendf(nil, "%s %d %s", hash, c.Order, writer.line(i+1))))
		require.Equal(t, hash, c.Reply, "the reply to line %d, at order %d", i+1, c.Order)
	}
	for _, read := range reads {
		var want string
		for _, c := range writes {
			if c.Order < read.Order {
				want = c.Reply
			}
		}
		for _, r := range read.Replies {
			require.Equal(t, want, r.Reply, "the state of %s at order %d", r.Member, read.Order)
		}
	}
}

// rollService follows the itinerary, and requires that each release has restored a
// snapshot of the other: from another replica in memory, or else from its directory.
func rollService(g *group, old *release) {
	t := g.T
	g.found(old)
	writer := g.load(old, "x", snapshotPadding)
	writer.awaitProgress(10)
	var reads []confirmation
	passed := make(map[[2]harness.Program]bool)

	for _, s := range itinerary(old) {
		t.Logf("restarting %s on %s", s.name, s.on.name)
		if g.durable {
			g.awaitSnapshot(s.name)
		}
		g.stop(s.name)
		writer.awaitProgress(10)
		passed[[2]harness.Program{restoredBy(g.start(s.on, s.name)), s.on.service(t)}] = true
		writer.awaitProgress(10)
		reads = append(reads, g.readAll(today))
	}
	requireChain(writer, reads...)
	require.True(t, passed[[2]harness.Program{old.service(t), today.service(t)}], "no snapshot passed from old to new")
	require.True(t, passed[[2]harness.Program{today.service(t), old.service(t)}], "no snapshot passed from new to old")
}

func TestRollingUpgradeOfAServiceInMemory(t *testing.T) {
	slow(t)
	eachRelease(t, func(t *testing.T, old *release) { rollService(newGroup(t, setup{service: true}), old) })
}

func TestRollingUpgradeOfAServiceOnDisks(t *testing.T) {
	slow(t)
	eachRelease(t, func(t *testing.T, old *release) {
		rollService(newGroup(t, setup{service: true, durable: true, flags: keepView}), old)
	})
}
