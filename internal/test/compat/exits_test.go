//go:build linux

package compat

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

var exitConstant = regexp.MustCompile(`\bexit[A-Z]\w* +(?:exitStatus )?= (\d+)\n`)

// endings run side by side. The record has the status that each gives, whatever that is.
var endings = []struct{ group, line, when string }{
	{"", "run --no-such-flag", "with an unknown flag"},
	{"", "run --config token", "with bad settings"},
	{top, "run --name a --peers a --data-dir top", "with a directory that is in use"},
	{echoes, "run --name a", "with a name that is in use"},
	{"stalls", "run --name a --peers a --history 64KiB --max-stall 100ms", "that has lost its place"},
	{"", "status --http " + top, "of a healthy group"},
	{"", "status --http " + unwell, "of a group that is down"},
	{"", "status --http 127.0.0.1:1", "with no answer"},
	{"", "members remove nobody --http " + top, "remove of an unknown name"},
	{"absent", "send --timeout 100ms", "that finds no group"},
	{top, "watch --all --from 1 --until 1", "after --until"},
	{top, "work /other --queue q -- true", "with another pattern than its queue's"},
	{top, "lock l --wait 100ms -- true", "that does not get the lock"},
	{top, "lock own -- sh seven", "whose command gives 7"},
	{top, "lock plain -- ./token", "whose command cannot be run"},
	{top, "lock none -- no-such-command", "whose command is not found"},
	{"", "keygen token", "of a file that exists"},
	{"", "log nowhere", "of a directory that is missing"},
	{"", "log top", "of a directory that is in use"},
	{"", "restore token --data-dir new --name a --peers a", "of a damaged backup"},
	{"", "restore file --data-dir copy --name a --peers a", "into a directory that is not empty"},
}

// describeExit waits for a command, and kills one that would run for ever.
func describeExit(t *testing.T, cmd *exec.Cmd, when string) string {
	defer time.AfterFunc(time.Minute, func() { _ = cmd.Process.Kill() }).Stop()
	_ = cmd.Wait()
	require.True(t, cmd.ProcessState.Exited(), "%s did not end by itself", cmd)
	return fmt.Sprintf("%s %s %s exits with %d", filepath.Base(cmd.Path), cmd.Args[1], when, cmd.ProcessState.ExitCode())
}

func (d *daemons) describeExits() (lines []string) {
	require.NoError(d, os.WriteFile(filepath.Join(d.dir, "seven"), []byte("exit 7\n"), 0o600))
	unread, full, err := os.Pipe()
	require.NoError(d, err)
	defer unread.Close()
	defer full.Close()
	var commands []*exec.Cmd
	for _, e := range endings {
		cmd := d.command(e.group, e.line)
		cmd.Env = append(os.Environ(), "URGC_TIMEOUT=1m") // however slow this machine is
		if e.group == "stalls" {
			cmd.Stdin, cmd.Stdout = strings.NewReader(strings.Repeat(strings.Repeat("x", 3999)+"\n", 4000)), full
		}
		require.NoError(d, d.host.Start(cmd))
		commands = append(commands, cmd)
	}
	for i, cmd := range commands {
		lines = append(lines, describeExit(d.T, cmd, endings[i].when))
	}
	return lines
}

// describeStops is for the commands that were running. It needs b removed, and the queue deleted.
func (d *daemons) describeStops() []string {
	lines := []string{
		describeExit(d.T, d.started[joiner], "that is removed"),
		describeExit(d.T, d.started[worker], "whose queue is deleted"),
	}
	for _, line := range []string{entity, forgetter} {
		require.NoError(d, d.started[line].Process.Signal(syscall.SIGTERM))
		lines = append(lines, describeExit(d.T, d.started[line], "after SIGTERM"))
	}
	return lines
}
