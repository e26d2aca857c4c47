//go:build linux

package compat

import (
	"os"
	"regexp"
	"slices"
	"strings"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

var jsonFlag = regexp.MustCompile(`(?m)^urgcnode .* --json$`)

// describeOutput gives the fields that each command prints with --json.
func (d *daemons) describeOutput() (lines []string) {
	describe := func(command, text string) {
		lines = append(lines, describeBody("urgcnode "+command+" --json prints ", text)...)
	}
	run := func(group, command, arguments string) {
		cmd := d.command(group, command+" --json "+arguments)
		var out, log strings.Builder
		cmd.Stdin, cmd.Stdout, cmd.Stderr = strings.NewReader("x\n"), &out, &log
		if err := d.host.Run(cmd); command != "status" { // whose exit status is the health
			require.NoError(d, err, log.String())
		}
		describe(command, out.String())
	}
	for _, command := range []string{"run", "channel"} {
		describe(command, d.printedBy(command))
	}
	run(top, "propose", "text x")
	run(top, "watch", "--all --from 1 --until 5")
	run(top, "send", "")
	// A directory that is in use cannot be read.
	require.NoError(d, d.host.Run(d.command("", "backup file --http "+top)))
	require.NoError(d, d.host.Run(d.command("", "restore file --data-dir copy --name a --peers a")))
	run("", "log", "copy")
	run("", "queues aside", "q --http "+top)
	for _, command := range []string{"status", "members", "decisions", "queues", "tree"} {
		run("", command, "--http "+top)
	}
	run("", "tree", "--http "+child)
	run("", "status", "--http "+child)
	run("", "status", "--http "+unwell)

	flags, err := os.ReadFile("../../../api/flags.txt")
	require.NoError(d, err)
	for _, command := range jsonFlag.FindAllString(string(flags), -1) {
		described := slices.ContainsFunc(lines, func(line string) bool { return strings.HasPrefix(line, command) })
		assert.True(d, described, "run %s here, so that its output is recorded", command)
	}
	return lines
}
