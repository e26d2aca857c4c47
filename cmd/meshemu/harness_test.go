//go:build linux

package main

import (
	"bufio"
	"bytes"
	"encoding/json"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/urgc/urgc/cmd/meshemu/internal/emulator"
	"github.com/urgc/urgc/internal/test/lab/labtest"
)

// asProgram makes the test binary act as meshemu, with the race detector if the
// tests have it.
const asProgram = "MESHEMU_TEST_AS_PROGRAM"

func TestMain(m *testing.M) {
	if os.Getenv(asProgram) != "" {
		main()
		return
	}
	m.Run()
}

// user runs meshemu with a control folder of its own.
type user struct {
	*testing.T
	dir string
}

func newUser(t *testing.T) user {
	// The test's own folder has too long a name for a socket.
	dir, err := os.MkdirTemp("", "mesh") //nolint:usetesting // see above
	require.NoError(t, err)
	t.Cleanup(func() { _ = os.RemoveAll(dir) })
	return user{t, dir}
}

func (u user) command(line string) *exec.Cmd {
	self, err := os.Executable()
	require.NoError(u, err)
	cmd := exec.Command(self, strings.Fields(line)...)
	cmd.Env = append(os.Environ(), asProgram+"=1", emulator.DirVariable+"="+u.dir, "GORACE=atexit_sleep_ms=0")
	return cmd
}

func (u user) try(line string) (output string, status int) {
	cmd := u.command(line)
	out, _ := cmd.CombinedOutput()
	u.skipIfUnavailable(string(out))
	return string(out), cmd.ProcessState.ExitCode()
}

func (u user) skipIfUnavailable(output string) {
	if strings.Contains(output, emulator.ErrUnavailable.Error()) {
		labtest.Skip(u, output)
	}
}

func (u user) run(line string) string {
	u.Helper()
	out, status := u.try(line)
	require.Zero(u, status, "%s: %s", line, out)
	return out
}

// start returns once the command has printed a line.
func (u user) start(cmd *exec.Cmd) string {
	var stderr bytes.Buffer
	cmd.Stderr, cmd.SysProcAttr = &stderr, &syscall.SysProcAttr{Setpgid: true}
	out, err := cmd.StdoutPipe()
	require.NoError(u, err)
	require.NoError(u, cmd.Start())
	u.Cleanup(func() {
		_ = cmd.Process.Kill()
		_ = cmd.Wait()
	})
	line, err := bufio.NewReader(out).ReadString('\n')
	if err != nil {
		_ = cmd.Wait()
		u.skipIfUnavailable(stderr.String())
		u.Fatal(stderr.String())
	}
	return line
}

func (u user) up(flags string) *exec.Cmd {
	cmd := u.command("up " + flags)
	require.Regexp(u, "^ready", u.start(cmd))
	return cmd
}

// resident starts a process on a node that stays until it is ended.
func (u user) resident(place, prelude string) *exec.Cmd {
	cmd := u.command("exec " + place + " -- sh -c")
	cmd.Args = append(cmd.Args, prelude+"echo in; exec sleep 300")
	u.start(cmd)
	return cmd
}

// ping waits at node 0,0 for one answer.
func (u user) ping(to string) {
	u.Helper()
	if _, err := exec.LookPath("ping"); err != nil {
		labtest.Skip(u, "install ping")
	}
	u.run("exec 0,0 -- ping -c 1 -i 0.2 -w 30 " + to)
}

func (u user) stats(flags string) (s emulator.Stats) {
	require.NoError(u, json.Unmarshal([]byte(u.run("stats --json "+flags)), &s))
	return s
}

func (u user) awaitStats(what string, done func(emulator.Stats) bool) {
	u.Helper()
	for start := time.Now(); !done(u.stats("")); time.Sleep(20 * time.Millisecond) {
		require.Less(u, time.Since(start), time.Minute, what)
	}
}

func (u user) requireNothingLeft() {
	u.Helper()
	entries, err := os.ReadDir(u.dir)
	require.NoError(u, err)
	require.Empty(u, entries)
}
