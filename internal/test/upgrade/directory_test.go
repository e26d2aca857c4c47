//go:build linux

package upgrade

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/urgc/urgc/internal/test/harness"
)

// powerCut ends every member, and leaves each log with another kind of torn tail.
// None of those takes anything that a member has promised.
func (g *group) powerCut() {
	g.T.Helper()
	g.stop("c")
	harness.KillAll(g.members("c"))
	for name, tear := range map[string]func([]byte) []byte{
		"a": func(log []byte) []byte { return append(log, make([]byte, 4096)...) },
		"b": func(log []byte) []byte { return append(log, "a stale block of some other file"...) },
		// A clean stop ends the log with an empty batch.
		"c": func(log []byte) []byte { return log[:len(log)-5] },
	} {
		logs, err := filepath.Glob(filepath.Join(g.dir(name), "*.log"))
		require.NoError(g.T, err)
		last := logs[len(logs)-1]
		log, err := os.ReadFile(last)
		require.NoError(g.T, err)
		require.NoError(g.T, os.WriteFile(last, tear(log), 0o600))
	}
}

// resume starts every member on today's code. No old one is left to make up for
// anything that is misread.
func (g *group) resume() {
	g.T.Helper()
	for _, name := range founders {
		g.start(today, name)
	}
	for _, p := range g.members() {
		p.AwaitLog("dropped a write that did not finish")
	}
}

// readLog is the output of "urgcnode log", which must find the directory whole.
func (g *group) readLog(r *release, name string) string {
	g.T.Helper()
	var summary strings.Builder
	cmd := r.urgcnode(g.T).Command(g.T, "log", "--json", g.dir(name))
	cmd.Stderr = &summary
	out, err := cmd.Output()
	require.NoError(g.T, err, "%s reading %s: %s", r.name, name, &summary)
	return string(out)
}

func TestOldDirectoriesKeepEventsSessionsQueuesAndKeys(t *testing.T) {
	slow(t)
	eachRelease(t, func(t *testing.T, old *release) {
		g := newGroup(t, setup{durable: true, flags: append([]string{"--retain", "1MiB"}, keepView...)})
		g.found(old)
		worker := g.watch(old, "/x", "--queue", "q")
		client := g.load(old, "x", 0)
		client.awaitProgress(10)
		keys := keyed{}
		keys.add(g, "a", "in a checkpoint")
		// Once the start of the log is gone, only checkpoints know of that key, the
		// sessions and the queue.
		g.latest["a"].Input.Write(2000, 1000, 0)
		g.latest["a"].Input.Finish()
		harness.AwaitProgress(0, g.members()...)
		for _, p := range g.members() {
			p.Until("drop its first segments", func() bool {
				logs, err := filepath.Glob(filepath.Join(g.dir(p.Name), "*.log"))
				require.NoError(t, err)
				return !slices.ContainsFunc(logs, func(log string) bool {
					data, _ := os.ReadFile(log) // it may be gone already
					return strings.Contains(string(data), "in a checkpoint")
				})
			})
		}
		keys.add(g, "b", "in the log")
		client.awaitProgress(10)
		worker.AwaitLines(client.Input.Count())
		g.powerCut()

		saved := make(map[string]string)
		for _, name := range founders {
			saved[name] = g.readLog(old, name)
			require.Contains(t, saved[name], `"sender":"x"`)
			require.Equal(t, saved[name], g.readLog(today, name), "the log of %s", name)
		}
		g.resume()
		client.awaitProgress(10)
		for _, name := range founders {
			keys.requireKnownTo(g, name)
		}
		confirmed := client.finish()
		requirePrints(worker, client.requireDelivered(confirmed, g.Settle(g.members()...)))
		for _, p := range g.members() {
			// The gap for what is no longer retained is no part of the log.
			_, events, _ := strings.Cut(saved[p.Name], `{"order":`)
			if !strings.Contains(p.Stdout.String(), events) {
				t.Errorf("%s did not replay all of its log", p.Name)
			}
		}
	})
}

func TestOldDirectoriesKeepAServiceAndItsSessions(t *testing.T) {
	slow(t)
	eachRelease(t, func(t *testing.T, old *release) {
		g := newGroup(t, setup{service: true, durable: true, flags: keepView})
		g.found(old)
		writer := g.load(old, "x", snapshotPadding)
		for _, name := range founders {
			g.awaitSnapshot(name)
		}
		writer.awaitProgress(10)
		g.powerCut()
		for _, name := range founders {
			require.Equal(t, g.readLog(old, name), g.readLog(today, name), "the log of %s", name)
		}
		g.resume()
		for _, p := range g.members() {
			require.Equal(t, old.service(t), restoredBy(p))
		}
		writer.awaitProgress(10)
		requireChain(writer, g.readAll(today))
	})
}
