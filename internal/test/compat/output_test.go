//go:build linux

package compat

import (
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

var (
	jsonFlag = regexp.MustCompile(`(?m)^urgcnode .* --json$`)
	// writtenField is as in append(b, `,"to":`...).
	writtenField = regexp.MustCompile("`[^`\n]*\"(\\w+)\":[^`\n]*`\\.\\.\\.")
)

func describePrinted(command, text string) []string {
	return describeBody("urgcnode "+command+" --json prints ", text)
}

// describeOutput gives the fields that each command prints with --json.
func (d *daemons) describeOutput() (lines []string) {
	run := func(group, command, arguments string) string {
		cmd := d.command(group, command+" --json "+arguments)
		var out, log strings.Builder
		cmd.Stdin, cmd.Stdout, cmd.Stderr = strings.NewReader("x\n\xff\n"), &out, &log
		if err := d.host.Run(cmd); command != "status" { // whose exit status is the health
			require.NoError(d, err, log.String())
		}
		lines = append(lines, describePrinted(command, out.String())...)
		return out.String()
	}
	run(top, "propose", "text x")
	run(top, "watch", "--all --from 1 --until 5")
	run(brief, "watch", "--all --from 1 --until 2")
	run(top, "send", "")
	run(echoes, "send", "--timeout 1m")
	run(echoes, "send", "--timeout 1m --replies all")
	// A directory that is in use cannot be read.
	require.NoError(d, d.host.Run(d.command("", "backup file --http "+top)))
	require.NoError(d, d.host.Run(d.command("", "restore file --data-dir copy --name a --peers a")))
	segments, err := filepath.Glob(filepath.Join(d.dir, "copy", "*.log"))
	require.NoError(d, err)
	for ; !strings.Contains(run("", "log", "copy"), `"gap"`); segments = segments[1:] {
		require.NoError(d, os.Remove(segments[0])) // as retention does
	}
	run("", "queues aside", "q --http "+top)
	for _, command := range []string{"status", "members", "decisions", "queues", "tree"} {
		run("", command, "--http "+top)
	}
	run("", "tree", "--http "+child)
	run("", "status", "--http "+child)
	run("", "status", "--http "+unwell)
	return lines
}

// describeStreams is for the commands that go on running. It needs the child to have reinstalled.
func (d *daemons) describeStreams() []string {
	d.awaitPrinted("channel", `"gap"`)
	return slices.Concat(describePrinted("run", d.printedBy("run")), describePrinted("channel", d.printedBy("channel")))
}

// checkOutput fails if a command or a field has been left out.
func checkOutput(t *testing.T, lines []string) {
	requireShown(t, lines, commandSource, writtenField, ".%s ")
	flags, err := os.ReadFile("../../../api/flags.txt")
	require.NoError(t, err)
	for _, command := range jsonFlag.FindAllString(string(flags), -1) {
		described := slices.ContainsFunc(lines, func(line string) bool { return strings.HasPrefix(line, command) })
		assert.True(t, described, "run %s here, so that its output is recorded", command)
	}
}
