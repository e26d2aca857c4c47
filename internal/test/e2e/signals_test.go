//go:build linux

package e2e

import (
	"fmt"
	"net"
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

func awaitOutput(p *harness.Process, text string) {
	p.T.Helper()
	p.Until("print "+text, func() bool { return strings.Contains(p.Stdout.String(), text) })
}

func TestStraySignalsEndNothingThatRunsInsecure(t *testing.T) {
	t.Parallel()
	dir, g := t.TempDir(), newGroup(t, "a")
	start := func(line string) (*harness.Process, *harness.Source) {
		cmd, input := harness.Urgcnode(t, append(strings.Fields(line), "--insecure")...), harness.NewSource(t, "a")
		cmd.Stdin = input.R
		return g.On(g.Host("a"), cmd), input
	}
	member, _ := start("run --name a --peers a --data-dir " + dir)
	watcher, _ := start("watch --all --from 1")
	sender, input := start("send")
	_, err := input.W.WriteString("before\n")
	require.NoError(t, err)
	awaitOutput(watcher, "before\n")
	for _, p := range []*harness.Process{member, watcher, sender} {
		for _, sig := range []os.Signal{syscall.SIGUSR1, syscall.SIGUSR2, syscall.SIGPIPE, syscall.SIGALRM, syscall.SIGWINCH, syscall.SIGHUP} {
			p.Signal(sig)
		}
		awaitOutput(p, "going on as before")
	}
	_, err = input.W.WriteString("after\n")
	require.NoError(t, err)
	awaitOutput(watcher, "after\n")
}

// slowFile holds a process that reads it, and returns its other end once one does.
func slowFile(t *testing.T, path string) (awaitReader func(*harness.Process) *os.File) {
	require.NoError(t, unix.Mkfifo(path, 0o600))
	return func(p *harness.Process) (w *os.File) {
		p.Until("open "+path, func() bool {
			w, _ = os.OpenFile(path, os.O_WRONLY|unix.O_NONBLOCK, 0)
			return w != nil
		})
		t.Cleanup(func() { _ = w.Close() })
		return w
	}
}

func TestAReloadDuringTheStartEndsNothing(t *testing.T) {
	t.Parallel()
	dir, g := t.TempDir(), newGroup(t, "a")
	for _, line := range []string{"run --name a --peers a --data-dir " + dir, "watch --all --from 1"} {
		settings := filepath.Join(t.TempDir(), "urgcnode.toml")
		awaitReader := slowFile(t, settings)
		cmd := harness.Urgcnode(t, append(strings.Fields(line), "--config", settings)...)
		cmd.Stdin = strings.NewReader("hello\n")
		p := g.On(g.Host("a"), cmd)
		w := awaitReader(p)
		p.Signal(syscall.SIGHUP)
		_, _ = w.WriteString("insecure = true\n") // it fails if the process has died, which shows below
		require.NoError(t, w.Close())
		awaitOutput(p, "hello\n")
	}
}

func TestSignalsEndAMemberWhoseDiskHangsAsItOpens(t *testing.T) {
	t.Parallel()
	dir, g := t.TempDir(), newGroup(t, "a")
	// Opening it waits for a writer that never comes.
	require.NoError(t, unix.Mkfifo(filepath.Join(dir, "000000000000.log"), 0o600))
	a := g.Start("a", "--data-dir", dir)
	a.Until("lock its directory", func() bool { _, err := os.Stat(filepath.Join(dir, "lock")); return err == nil })
	a.Signal(syscall.SIGTERM)
	a.Signal(syscall.SIGINT)
	a.RequireExit(1)
	assert.Contains(t, a.Stderr.String(), "stopped at once")
}

func TestAWatcherThatHasFoundNobodyStopsCleanly(t *testing.T) {
	t.Parallel()
	g := newGroup(t, "a")
	tape := g.record()
	watcher := g.Client(harness.Today(t), nil, "watch", "--all", "--timeout", "0")
	watcher.Until("look for the group", func() bool { multicast, _ := tape.tapes(); return len(multicast) != 0 })
	watcher.Signal(syscall.SIGHUP)
	watcher.Signal(syscall.SIGTERM)
	watcher.RequireExit(0)
}

func TestAClosedTerminalLeavesNoPartOfABackup(t *testing.T) {
	t.Parallel()
	dir, g := t.TempDir(), newGroup(t, "a")
	var mute net.Listener
	require.NoError(t, g.Host("a").Do(func() (err error) { mute, err = net.Listen("tcp", loopback); return err }))
	defer mute.Close()
	files := func() []string { names, _ := filepath.Glob(filepath.Join(dir, "*")); return names }
	// The tests themselves may run under nohup.
	backup := g.On(g.Host("a"), exec.CommandContext(t.Context(), "env", "--default-signal=HUP",
		string(harness.Today(t)), "backup", filepath.Join(dir, "backup"), "--http", loopback))
	backup.Until("begin its file", func() bool { return len(files()) != 0 })
	backup.Signal(syscall.SIGHUP)
	backup.RequireExit(1)
	assert.Empty(t, files())
}

// terminal returns a new terminal's keyboard, and the end that programs have.
func terminal(t *testing.T) (keys, tty *os.File) {
	keys, err := os.OpenFile("/dev/ptmx", os.O_RDWR|unix.O_NOCTTY, 0)
	require.NoError(t, err)
	require.NoError(t, unix.IoctlSetPointerInt(int(keys.Fd()), unix.TIOCSPTLCK, 0))
	number, err := unix.IoctlGetUint32(int(keys.Fd()), unix.TIOCGPTN)
	require.NoError(t, err)
	tty, err = os.OpenFile(fmt.Sprint("/dev/pts/", number), os.O_RDWR|unix.O_NOCTTY, 0)
	require.NoError(t, err)
	t.Cleanup(func() { _, _ = tty.Close(), keys.Close() })
	return keys, tty
}

func TestTypingAtTheShellDoesNotStopAMemberInTheBackground(t *testing.T) {
	t.Parallel()
	g := newGroup(t, "a")
	keys, tty := terminal(t)
	fifo := filepath.Join(t.TempDir(), "resume")
	awaitReader := slowFile(t, fifo)
	// Job control takes the terminal from standard error, and gives the job a process group of its own.
	shell := exec.CommandContext(t.Context(), "setsid", "--ctty", "bash", "-c", `exec 2>&0; set -m
		setpriv --pdeathsig KILL "$0" run --name a --peers a --insecure 2>&1 &
		read -r <"$1"; fg`, string(harness.Today(t)), fifo)
	shell.Stdin = tty
	member := g.On(g.Host("a"), shell)
	awaitOutput(member, "new view")
	_, err := keys.WriteString("typed\n")
	require.NoError(t, err)

	send := harness.Urgcnode(t, "send", "--insecure")
	send.Stdin = strings.NewReader("sent\n")
	g.On(g.Host("b"), send).RequireExit(0)
	require.NoError(t, awaitReader(member).Close())
	awaitOutput(member, "typed\n")
}
