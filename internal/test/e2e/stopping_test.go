//go:build linux

package e2e

import (
	"io"
	"os"
	"syscall"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"
)

// startUnread starts a member whose output is a pipe that is left to the caller.
func (g *group) startUnread(name string, flags ...string) (*process, *os.File) {
	g.t.Helper()
	r, w, err := os.Pipe()
	require.NoError(g.t, err)
	g.t.Cleanup(func() { _ = r.Close() })
	p := g.prepare(name, flags...)
	p.cmd.Stdout = w
	g.launch(p, g.host(name))
	require.NoError(g.t, w.Close())
	return p, r
}

// floodLines of floodWidth are many times what a 1 MiB history holds.
const floodLines, floodWidth = 4000, 4000

func TestUnreadOutputWithMaxStallEndsInSuicide(t *testing.T) {
	t.Parallel()
	g := newGroup(t, "abc", "--history", "1MiB")
	rest := g.startEach("ab")
	c, _ := g.startUnread("c", "--max-stall", "500ms")
	rest[0].input.write(floodLines, floodWidth, 0)

	c.requireExit(3)
	assert.Regexp(t, `urgcnode: .*(stall|read)`, c.stderr.String())
	awaitView(rest...)
	rest[0].input.finish()
	g.settle(rest...)
}

func TestUnreadOutputHoldsSendersBackAndLosesNothing(t *testing.T) {
	slow(t)
	t.Parallel()
	g := newGroup(t, "abc", "--history", "1MiB")
	a, b := g.start("a"), g.start("b")
	c, output := g.startUnread("c")
	a.input.write(floodLines, floodWidth, 0)

	a.awaitLog(`held back.*\[c\]`)
	require.Less(t, a.input.count(), floodLines)

	go func() { _, _ = io.Copy(&c.stdout, output) }()
	a.input.finish()
	g.settle(a, b, c)
	requireOneView(a, b, c)
}

func TestSignalEndsAMemberWhoseLogIsBlocked(t *testing.T) {
	slow(t)
	t.Parallel()
	g := newGroup(t, "a")
	r, w, err := os.Pipe()
	require.NoError(t, err)
	defer func() { _, _ = r.Close(), w.Close() }()
	size, err := unix.FcntlInt(w.Fd(), unix.F_GETPIPE_SZ, 0)
	require.NoError(t, err)
	_, err = w.Write(make([]byte, size))
	require.NoError(t, err)

	a := g.prepare("a")
	a.cmd.Stderr = w
	g.settle(g.launch(a, g.host("a")))
	a.signal(syscall.SIGTERM)
	a.requireExit(1)
}

func TestClosedOutputIsACleanFailure(t *testing.T) {
	t.Parallel()
	// So long that only a graceful leave can change the view.
	g := newGroup(t, "abc", "--exclude-after", "1h")
	rest := g.startEach("ab")
	c, output := g.startUnread("c")
	traffic(rest...)
	require.NoError(t, output.Close())

	c.requireExit(1)
	assert.Contains(t, c.stderr.String(), "cannot write to standard output")
	awaitView(rest...)
	g.settle(rest...)
}

func TestInterruptSendsEveryLineAlreadyRead(t *testing.T) {
	t.Parallel()
	g := newGroup(t, "abc", "--exclude-after", "1h")
	members := g.found()
	a := members[0]
	require.NoError(t, g.lan.SetLoss(0.05))
	a.input.send(5000)
	_, err := a.input.w.WriteString("half a li")
	require.NoError(t, err)
	a.input.awaitRead()

	a.signal(syscall.SIGINT)
	a.requireExit(0)
	assert.Contains(t, a.stderr.String(), "last_line=5000 unfinished_bytes=9")
	awaitView(members[1:]...)
	g.settle(members[1:]...)
	for _, p := range members {
		assert.Len(t, p.output().from("a"), 5000)
	}
}

func TestWholeGroupLeavesAtOnce(t *testing.T) {
	t.Parallel()
	g := newGroup(t, "abcde")
	members := g.found()
	traffic(members...)
	for _, p := range members {
		p.signal(syscall.SIGTERM)
	}
	for _, p := range members {
		p.requireExit(0)
		assert.NotContains(t, p.stderr.String(), "without the group's agreement")
	}
}

func TestFounderThatNeverJoinedStopsAndSaysWhatItDidNotSend(t *testing.T) {
	t.Parallel()
	g := newGroup(t, "abc")
	a, idle := g.start("a"), g.start("b")
	a.input.pipe("one\ntwo\n") // In one write, as the member reads no further while it waits.
	a.input.finish()
	a.input.awaitRead()
	idle.awaitLog("waiting")
	a.signal(syscall.SIGTERM)
	idle.signal(syscall.SIGTERM)

	idle.requireExit(0)
	a.requireExit(1)
	assert.Equal(t, map[int]string{1: notSent, 2: notSent}, a.failedLines())
}

// stranded returns a member that has read one line which it can never confirm.
func stranded(t *testing.T) *process {
	t.Helper()
	members := newGroup(t, "ab").found()
	members[1].kill()
	members[0].input.send(1)
	members[0].input.awaitRead()
	return members[0]
}

func TestLeaveWithoutAMajorityIsBounded(t *testing.T) {
	slow(t)
	t.Parallel()
	a := stranded(t)
	a.signal(syscall.SIGTERM)
	a.requireExit(1)
	assert.Contains(t, a.failedLines(), 1)
	assert.Contains(t, a.stderr.String(), "not confirmed")
}

func TestSecondSignalExitsAtOnce(t *testing.T) {
	t.Parallel()
	a := stranded(t)
	a.signal(syscall.SIGTERM)
	a.awaitLog("a second signal exits at once")
	a.signal(syscall.SIGINT)
	a.requireExit(1)
	assert.Contains(t, a.stderr.String(), "stopped at once")
}
