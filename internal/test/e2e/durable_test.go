//go:build linux

package e2e

import (
	"bytes"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"github.com/urgc/urgc/internal/test/harness"
)

// onDisks is a group in which each name has a data directory.
type onDisks struct {
	*group
	root string
}

func newDurable(t *testing.T) onDisks {
	t.Parallel()
	root := t.TempDir()
	// A slow start on a busy machine must not change the view.
	return onDisks{newGroup(t, "abc", "--exclude-after", "1m"), root}
}

func (g onDisks) dir(name string) string { return filepath.Join(g.root, name) }

func (g onDisks) up(names string) (started []*harness.Process) {
	for name := range strings.SplitSeq(names, "") {
		started = append(started, g.Start(name, "--data-dir", g.dir(name)))
	}
	return started
}

// log runs "urgcnode log", and returns its output, its summary and its exit status.
func (g onDisks) log(args ...string) (string, string, int) {
	var out, summary strings.Builder
	cmd := harness.Urgcnode(g.T, append([]string{"log"}, args...)...)
	cmd.Stdout, cmd.Stderr = &out, &summary
	_ = cmd.Run() // the status says it
	return out.String(), summary.String(), cmd.ProcessState.ExitCode()
}

func (g onDisks) lastLog(name string) (path string, data []byte) {
	logs, err := filepath.Glob(filepath.Join(g.dir(name), "*.log"))
	require.NoError(g.T, err)
	path = logs[len(logs)-1]
	data, err = os.ReadFile(path)
	require.NoError(g.T, err)
	return path, data
}

func TestNothingDeliveredIsLostWhenAllAreKilled(t *testing.T) {
	g := newDurable(t)
	members := g.up("abc")
	for _, next := range []string{"cb", "ac", "abc"} {
		harness.Traffic(members...)
		harness.KillAll(members)
		members = g.up(next)
	}
	g.Settle(members...)
	harness.RequireOneView(members...)
	for _, p := range g.All {
		assert.Zero(t, p.Output().Gaps)
	}
}

func TestAllStoppedBySIGTERMResume(t *testing.T) {
	g := newDurable(t)
	members := g.up("abc")
	harness.Traffic(members...)
	g.Settle(members...)
	for _, p := range members {
		p.Signal(syscall.SIGTERM)
		p.RequireExit(0)
	}
	out, summary, status := g.log(g.dir("a"), "--json")
	assert.Zero(t, status, summary)
	assert.Equal(t, members[0].Stdout.String(), out)

	last := members[0].Output().Last
	a := g.Prepare("a", "--data-dir", g.dir("a"), "--from", fmt.Sprint(last))
	a.Seen.Last = last - 1
	g.Settle(g.Launch(a, g.Host("a")), g.up("b")[0])
	assert.Zero(t, a.Output().Gaps)
}

func TestD2AFileThatCannotGrow(t *testing.T) {
	g := newDurable(t)
	members := g.up("abc")
	harness.Traffic(members...)
	c := members[2]
	require.NoError(t, unix.Prlimit(c.Cmd.Process.Pid, unix.RLIMIT_FSIZE, &unix.Rlimit{Cur: 1, Max: 1}, nil))
	c.RequireExit(1)
	assert.Regexp(t, `cannot write to the data directory: .*c/\d+\.log.*make room`, c.Stderr.String())
	harness.AwaitProgress(10, members[:2]...)
	g.Settle(members[0], members[1], g.up("c")[0])
}

func TestD3AndD4OnRealFiles(t *testing.T) {
	g := newDurable(t)
	members := g.atWork()
	// Damage in the last write would pass for a torn one, so another must follow it.
	confirmOne(members[2])
	victim := fmt.Appendf(nil, "#%s %d ", members[2].Input.ID, members[2].Input.Count())
	confirmOne(members[2])
	harness.Traffic(members...)
	harness.KillAll(members[2:])
	path, data := g.lastLog("c")
	used := len(bytes.TrimRight(data, "\x00")) // zeros are written ahead
	at := bytes.Index(data, victim)
	require.Positive(t, at)
	data[at] ^= 1
	require.NoError(t, os.WriteFile(path, data, 0o600))
	_, summary, status := g.log(g.dir("c"))
	assert.Equal(t, 1, status)
	assert.Contains(t, summary, filepath.Base(path)+", at byte")
	c := g.up("c")[0]
	c.RequireExit(1)
	assert.Contains(t, c.Stderr.String(), filepath.Base(path)+", at byte")
	assert.Empty(t, c.Stdout.String())

	data[at] ^= 1
	data = append(data, make([]byte, 4096)...)
	copy(data[used+100:], "a torn write")
	require.NoError(t, os.WriteFile(path, data, 0o600))
	c = g.up("c")[0]
	c.AwaitLog("dropped a write that did not finish")
	g.Settle(members[0], members[1], c)
	assert.Zero(t, c.Output().Gaps)
}

func TestLogReadsTheFixture(t *testing.T) {
	g := onDisks{group: &group{&harness.Group{T: t}}}
	const fixture = "../../../uic/testdata/format1"
	out, summary, status := g.log(fixture, "--from", "33")
	assert.Zero(t, status)
	assert.Equal(t, "after the restart\nwait\n", out)
	assert.Contains(t, summary, "events    1 to 34\n")
	for _, args := range [][]string{{}, {t.TempDir()}, {filepath.Join(t.TempDir(), "absent")}} {
		_, _, status = g.log(args...)
		assert.Equal(t, 2, status, args)
	}
}

func TestKeysAndStreamsOverHTTPOutliveAKillOfAll(t *testing.T) {
	g, curlPath := newDurable(t), tool(t, "curl")
	g.Flags = append(g.Flags, "--http", loopback)
	curl := func(name, path string, args ...string) *harness.Process {
		args = append([]string{"-q", "-sSN", "--noproxy", "*", loopback + path}, args...)
		return g.On(g.Host(name), exec.CommandContext(t.Context(), curlPath, args...))
	}
	// As the manual says: it is posted again until the answer is sure.
	post := func(name, key, data string) (answer string) {
		harness.Await(t, "an answer from "+name, func() bool {
			p := curl(name, "/v1/messages", "-H", "Idempotency-Key: "+key, "--data-binary", data)
			<-p.Exited
			answer = p.Stdout.String()
			return strings.Contains(answer, `"order"`) || strings.Contains(answer, "key_reused")
		})
		return answer
	}
	members := g.up("abc")
	assert.JSONEq(t, `{"order":2}`, post("a", "1", "one"))
	assert.JSONEq(t, `{"order":3}`, post("b", "2", "two"))
	members[2].Until("deliver both", func() bool { return members[2].Output().Last == 3 })
	harness.KillAll(members)

	// Alone, it cannot tell how far the group has come, and must not say "start again".
	members = g.up("c")
	g.awaitStatusOf("c", 1, `(?s)^down.*\ndisk: .* from order 1,`)
	assert.Contains(t, curl("c", "/v1/events", "-H", "Last-Event-ID: 4").Result(0), `"unavailable"`)

	members = append(members, g.up("a")...)
	assert.JSONEq(t, `{"order":3}`, post("c", "2", "two"))
	assert.Contains(t, post("a", "2", "other"), "key_reused")
	assert.JSONEq(t, `{"order":4}`, post("a", "3", "three"))
	assert.Equal(t, []string{
		`{"order":3,"type":"message","sender":"b","data":"two"}`, `{"order":4,"type":"message","sender":"a","data":"three"}`,
	}, curl("c", "/v1/events", "-H", "Last-Event-ID: 2").AwaitLines(2))
	harness.KillAll(members)

	// Now a has the keys from a checkpoint, and b from the others' logs.
	a := g.Prepare("a", "--data-dir", g.dir("a"), "--from", "5")
	g.Launch(a, g.Host("a"))
	g.up("b")
	assert.JSONEq(t, `{"order":2}`, post("a", "1", "one"))
	resumed := curl("a", "/v1/events", "-H", "Last-Event-ID: 4")
	assert.JSONEq(t, `{"order":4}`, post("b", "3", "three"))
	assert.JSONEq(t, `{"order":5}`, post("b", "4", "four"))
	assert.Equal(t, []string{`{"order":5,"type":"message","sender":"b","data":"four"}`}, resumed.AwaitLines(1))
}
