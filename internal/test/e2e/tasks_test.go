//go:build linux

package e2e

import (
	"fmt"
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/urgc/urgc/internal/test/harness"
)

// operator follows a page of docs/tasks, and sends lines from the last host between its steps.
type operator struct {
	*harness.Task
	client string
	sent   []string
}

// follow starts the members of the page's first block, and gives them a log to lose.
func follow(t *testing.T, page, hosts string) (*operator, []*harness.Process) {
	t.Parallel()
	o := &operator{Task: harness.NewTask(t, page, hosts), client: string(rune('a' + len(hosts)))}
	founders := o.Serve("--peers a,b,c")
	harness.AwaitView(founders...)
	o.send(200, founders...)
	for _, p := range founders {
		o.AwaitSuccess(p.Name, "urgcnode status --http "+loopback)
	}
	return o, founders
}

// send returns once members have delivered n more lines.
func (o *operator) send(n int, members ...*harness.Process) {
	o.T.Helper()
	first := len(o.sent)
	for i := range n {
		o.sent = append(o.sent, fmt.Sprint(first+i))
	}
	o.Shell(o.client, fmt.Sprintf("seq %d %d | urgcnode send --key-file group.key --timeout %v", first, first+n-1, harness.Patience)).RequireExit(0)
	for _, p := range members {
		p.Until("deliver the last line", func() bool { return slices.Contains(p.Output().From("client"), o.sent[first+n-1]) })
	}
}

// requireAllOnDisk reads the directory of a member that has ended.
func (o *operator) requireAllOnDisk(host, dir string) {
	o.T.Helper()
	require.Equal(o.T, o.sent, strings.Fields(o.Shell(host, "urgcnode log "+dir).Result(0)), "the log of %s", host)
}

// rows counts the members in a table of status or members.
func rows(table string) int {
	_, body, _ := strings.Cut(table, "MEMBER ")
	return strings.Count(body, "\n") - 1
}

func TestTaskReplaceEveryHost(t *testing.T) {
	o, old := follow(t, "replace.md", "abcde")

	d := o.Serve("--data-dir data")[0]
	o.Run("members remove a")
	old[0].RequireExit(0)
	o.send(10, old[1], old[2], d)

	old[1].Kill()
	o.Run("members remove b")
	e := o.Serve("--data-dir data")[0]
	o.Run("until urgcnode status")
	o.send(10, old[2], d, e)

	old[2].Signal(syscall.SIGTERM)
	old[2].RequireExit(0)
	c := o.Serve("--data-dir new-disk/data")[0]
	o.Run("until urgcnode status")
	o.send(10, c, d, e)

	// The others' word that they have copied it all may be on its way.
	o.AwaitSuccess("c", "urgcnode status --http "+loopback)
	table := o.Run("urgcnode members")[0].Stdout.String()
	assert.Equal(t, 3, rows(table), table)
	for _, name := range []string{"c", "d", "e"} {
		assert.Regexp(t, `(?m)^`+name+` .* from order 1$`, table)
	}
	assert.Equal(t, 1, c.Output().Gaps)
	harness.KillAll([]*harness.Process{c, d, e})
	o.requireAllOnDisk("c", "new-disk/data")
	o.requireAllOnDisk("d", "data")
	o.requireAllOnDisk("e", "data")
}

func TestTaskGrowAndShrink(t *testing.T) {
	o, members := follow(t, "resize.md", "abcde")

	members = append(members, o.Serve("--data-dir data")...)
	o.Run("until urgcnode status")
	harness.AwaitView(members...)
	o.send(10, members...)

	o.AwaitSuccess("c", "urgcnode status --http "+loopback)
	assert.Contains(t, o.Run("members remove a")[0].Stdout.String(), "removed a\n")
	o.Run("members remove e")
	members[0].RequireExit(0)
	members[4].RequireExit(0)
	status := o.Run("urgcnode status")[0].Stdout.String()
	assert.Equal(t, 3, rows(status), status)

	again := o.Shell("a", members[0].Cmd.Args[2])
	again.RequireExit(2)
	assert.Contains(t, again.Stderr.String(), "an operator has removed this member")

	// Two of five would be no majority.
	members[1].Kill()
	o.send(10, members[2:4]...)
	harness.KillAll(members[2:4])
	o.requireAllOnDisk("d", "data")
}

func TestTaskRecoverALostMajority(t *testing.T) {
	o, old := follow(t, "majority.md", "abc")
	c := old[2]
	before := c.Output().Last
	harness.KillAll(old[:2])
	require.NoError(t, os.WriteFile(o.Path("c", "member.pid"), fmt.Appendln(nil, c.Cmd.Process.Pid), 0o600))

	assert.Contains(t, o.Run("no_majority")[0].Stdout.String(), fmt.Sprintf("order %d\n", before))
	assert.Contains(t, o.Run("urgcnode backup")[0].Stderr.String(), fmt.Sprint("from 1 to at least ", before))
	o.Run("kill -USR2")
	c.AwaitLog("going on alone as a new group")
	harness.AwaitView(c)
	assert.Equal(t, before+1, c.Output().Last)
	o.send(10, c)

	returned := o.Shell("a", old[0].Cmd.Args[2])
	returned.RequireExit(2)
	assert.Contains(t, returned.Stderr.String(), "keep this directory")
	c.Kill()
	c = o.Shell("c", c.Cmd.Args[2])

	joined := o.Serve("--data-dir recovered")
	o.Run("until urgcnode status")
	c.Kill()
	o.send(10, joined...)
	harness.KillAll(joined)
	o.requireAllOnDisk("a", "recovered")
	o.requireAllOnDisk("b", "recovered")
}
