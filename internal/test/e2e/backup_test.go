//go:build linux

package e2e

import (
	"os"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/urgc/urgc/internal/test/harness"
)

func TestTaskBackUpAndRestore(t *testing.T) {
	t.Parallel()
	const healthy = "urgcnode status --http 127.0.0.1:8080"
	task := harness.NewTask(t, "backup.md", "abc")
	send := func(words string, members []*harness.Process) {
		task.Shell("d", `printf '%s\n' `+words+" | urgcnode send --key-file group.key").RequireExit(0)
		last := words[strings.LastIndex(words, " ")+1:]
		for _, p := range members {
			p.Until("deliver "+last, func() bool { return strings.Contains(p.Stdout.String(), `"data":"`+last+`"`) })
		}
	}
	old := task.Serve("--data-dir data")
	harness.AwaitView(old...)
	send("one two three", old)
	task.AwaitSuccess("a", healthy)
	saved := old[0].Stdout.String()

	assert.Contains(t, task.Run("urgcnode backup")[0].Stderr.String(), "from 1 to at least 4")
	info, err := os.Stat(task.Path("a", "monday.backup"))
	require.NoError(t, err)
	assert.Equal(t, os.FileMode(0o600), info.Mode())
	send("lost", old)
	harness.KillAll(old)

	assert.Contains(t, task.Run("urgcnode restore")[0].Stderr.String(), "up to 4")
	members := append(task.Serve("--name a"), task.Serve("--data-dir restored")...)
	harness.AwaitView(members...)
	task.AwaitSuccess("a", healthy)
	task.Run("urgcnode status")
	send("four", members)
	assert.True(t, strings.HasPrefix(members[0].Stdout.String(), saved), "the events and their numbers")
	assert.Equal(t, []string{"one", "two", "three", "four"}, members[0].Output().From("client"))

	assert.True(t, strings.HasPrefix(task.Run("urgcnode log")[0].Stdout.String(), saved))
}
