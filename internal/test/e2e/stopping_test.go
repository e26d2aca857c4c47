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

	"github.com/urgc/urgc/internal/test/harness"
)

// startUnread starts a member whose output is a pipe that is left to the caller.
func (g *group) startUnread(name string, flags ...string) (*harness.Process, *os.File) {
	g.T.Helper()
	r, w, err := os.Pipe()
	require.NoError(g.T, err)
	g.T.Cleanup(func() { _ = r.Close() })
	p := g.Prepare(name, flags...)
	p.Cmd.Stdout = w
	g.Launch(p, g.Host(name))
	require.NoError(g.T, w.Close())
	return p, r
}

// floodLines of floodWidth are many times what a 1 MiB history holds.
const floodLines, floodWidth = 4000, 4000

func TestUnreadOutputWithMaxStallEndsInSuicide(t *testing.T) {
	t.Parallel()
	g := newGroup(t, "abc", "--history", "1MiB")
	rest := g.StartEach("ab")
	c, _ := g.startUnread("c", "--max-stall", "500ms")
	rest[0].Input.Write(floodLines, floodWidth, 0)

	c.RequireExit(3)
	assert.Regexp(t, `urgcnode: .*(stall|read)`, c.Stderr.String())
	harness.AwaitView(rest...)
	rest[0].Input.Finish()
	g.Settle(rest...)
}

func TestUnreadOutputHoldsSendersBackAndLosesNothing(t *testing.T) {
	slow(t)
	t.Parallel()
	g := newGroup(t, "abc", "--history", "1MiB")
	a, b := g.Start("a"), g.Start("b")
	c, output := g.startUnread("c")
	a.Input.Write(floodLines, floodWidth, 0)

	a.AwaitLog(`held back.*\[c\]`)
	require.Less(t, a.Input.Count(), floodLines)

	go func() { _, _ = io.Copy(&c.Stdout, output) }()
	a.Input.Finish()
	g.Settle(a, b, c)
	harness.RequireOneView(a, b, c)
}

// With --http a member logs before it reads its first message.
func TestAMemberWhoseLogIsBlockedWorksAndStops(t *testing.T) {
	t.Parallel()
	g := newGroup(t, "a", "--http", loopback)
	r, w, err := os.Pipe()
	require.NoError(t, err)
	defer func() { _, _ = r.Close(), w.Close() }()
	size, err := unix.FcntlInt(w.Fd(), unix.F_GETPIPE_SZ, 0)
	require.NoError(t, err)
	_, err = w.Write(make([]byte, size))
	require.NoError(t, err)

	a := g.Prepare("a")
	a.Cmd.Stderr = w
	g.Settle(g.Launch(a, g.Host("a")))
	a.Signal(syscall.SIGTERM)
	a.RequireExit(0)
}

func TestClosedOutputIsACleanFailure(t *testing.T) {
	t.Parallel()
	// So long that only a graceful leave can change the view.
	g := newGroup(t, "abc", "--exclude-after", "1h")
	rest := g.StartEach("ab")
	c, output := g.startUnread("c")
	harness.Traffic(rest...)
	require.NoError(t, output.Close())

	c.RequireExit(1)
	assert.Contains(t, c.Stderr.String(), "cannot write to standard output")
	harness.AwaitView(rest...)
	g.Settle(rest...)
}

func TestInterruptSendsEveryLineAlreadyRead(t *testing.T) {
	t.Parallel()
	g := newGroup(t, "abc", "--exclude-after", "1h")
	members := g.Found()
	a := members[0]
	require.NoError(t, g.LAN.SetLoss(0.05))
	a.Input.Send(5000)
	_, err := a.Input.W.WriteString("half a li")
	require.NoError(t, err)
	a.Input.AwaitRead()

	a.Signal(syscall.SIGINT)
	a.RequireExit(0)
	assert.Contains(t, a.Stderr.String(), "last_line=5000 unfinished_bytes=9")
	harness.AwaitView(members[1:]...)
	g.Settle(members[1:]...)
	for _, p := range members {
		assert.Len(t, p.Output().From("a"), 5000)
	}
}

func TestWholeGroupLeavesAtOnce(t *testing.T) {
	t.Parallel()
	g := newGroup(t, "abcde")
	members := g.Found()
	harness.Traffic(members...)
	for _, p := range members {
		p.Signal(syscall.SIGTERM)
	}
	for _, p := range members {
		p.RequireExit(0)
		assert.NotContains(t, p.Stderr.String(), "without the group's agreement")
	}
}

func TestFounderThatNeverJoinedStopsAndSaysWhatItDidNotSend(t *testing.T) {
	t.Parallel()
	g := newGroup(t, "abc")
	a, idle := g.Start("a"), g.Start("b")
	a.Input.Pipe("one\ntwo\n") // In one write, as the member reads no further while it waits.
	a.Input.Finish()
	a.Input.AwaitRead()
	idle.AwaitLog("waiting")
	a.Signal(syscall.SIGTERM)
	idle.Signal(syscall.SIGTERM)

	idle.RequireExit(0)
	a.RequireExit(1)
	assert.Equal(t, map[int]string{1: harness.NotSent, 2: harness.NotSent}, a.FailedLines())
}

// stranded returns a member that has read one line which it can never confirm.
func stranded(t *testing.T) *harness.Process {
	t.Helper()
	members := newGroup(t, "ab").Found()
	members[1].Kill()
	members[0].Input.Send(1)
	members[0].Input.AwaitRead()
	return members[0]
}

func TestLeaveWithoutAMajorityIsBounded(t *testing.T) {
	slow(t)
	t.Parallel()
	a := stranded(t)
	a.Signal(syscall.SIGTERM)
	a.RequireExit(1)
	assert.Contains(t, a.FailedLines(), 1)
	assert.Contains(t, a.Stderr.String(), "not confirmed")
}

func TestSecondSignalExitsAtOnce(t *testing.T) {
	t.Parallel()
	a := stranded(t)
	a.Signal(syscall.SIGTERM)
	a.AwaitLog("a second signal exits at once")
	a.Signal(syscall.SIGINT)
	a.RequireExit(1)
	assert.Contains(t, a.Stderr.String(), "stopped at once")
}
