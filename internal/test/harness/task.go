//go:build linux

package harness

import (
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

var (
	shellBlock = regexp.MustCompile("(?ms)^ *```sh\n(.*?)^ *```$")
	// blockHeading is as in "# On a:" or "# On a, b and c, and leave it running:".
	blockHeading = regexp.MustCompile(`^ *# On ([a-z](?:(?:, | and )[a-z])*)(, and leave it running)?:\n`)
	hostList     = regexp.MustCompile(`, | and `)
)

// Task runs the sh blocks of a page in docs/tasks, as they are written and in their
// order. A block's first line names its hosts. Each host has a working directory with
// the group's key as group.key, urgcnode on its PATH, and its name in NAME. The test
// does what the prose between the blocks asks for, and fails if a block is left over.
type Task struct {
	*Group
	root   string
	blocks []block
}

type block struct {
	hosts   []string
	script  string
	running bool // it is one command, which does not end
}

// NewTask reads a page, such as "backup.md". The founders are as for NewGroup.
func NewTask(t *testing.T, page, founders string) *Task {
	t.Helper()
	text, err := os.ReadFile(filepath.Join(ModuleRoot, "docs", "tasks", page))
	require.NoError(t, err)
	task := &Task{root: t.TempDir(), Group: NewGroup(t, founders)}
	for _, m := range shellBlock.FindAllStringSubmatch(string(text), -1) {
		heading := blockHeading.FindStringSubmatch(m[1])
		require.NotNil(t, heading, "this block does not begin by naming its hosts:\n%s", m[1])
		task.blocks = append(task.blocks, block{hostList.Split(heading[1], -1), m[1][len(heading[0]):], heading[2] != ""})
	}
	key, err := os.ReadFile(task.keyFile())
	require.NoError(t, err)
	for i := range task.LAN.Hosts {
		name := string(rune('a' + i))
		require.NoError(t, os.Mkdir(task.Path(name), 0o700))
		require.NoError(t, os.WriteFile(task.Path(name, "group.key"), key, 0o600))
	}
	t.Cleanup(func() {
		assert.True(t, t.Failed() || len(task.blocks) == 0, "blocks that were never run: %v", task.blocks)
	})
	return task
}

// Path names a file in a host's working directory.
func (k *Task) Path(host string, elem ...string) string {
	return filepath.Join(k.root, host, filepath.Join(elem...))
}

// next takes the next block. What it must contain keeps the test in step with the page.
func (k *Task) next(contains string, running bool) block {
	k.T.Helper()
	require.NotEmpty(k.T, k.blocks, "the page has no block left for %q", contains)
	b := k.blocks[0]
	k.blocks = k.blocks[1:]
	require.Contains(k.T, b.script, contains)
	require.Equal(k.T, running, b.running, "whether to leave it running: %s", b.script)
	return b
}

// Shell starts a script on a host, as a block would be. It ends at the first failure.
func (k *Task) Shell(host, script string) *Process {
	k.T.Helper()
	p := &Process{T: k.T, Name: host, Exited: make(chan struct{}), Cmd: Program("sh").Command(k.T, "-euc", script)}
	p.Seen = newTranscript()
	p.Cmd.Dir, p.Cmd.Stdout, p.Cmd.Stderr = k.Path(host), &p.Stdout, &p.Stderr
	p.Cmd.Env = append(p.Cmd.Env, "NAME="+host, "PATH="+filepath.Dir(string(Today(k.T)))+":"+os.Getenv("PATH"))
	return p.start(k.Host(host), &p.Stderr)
}

// Run runs the next block on each of its hosts in turn, and requires it to succeed.
func (k *Task) Run(contains string) (ended []*Process) {
	k.T.Helper()
	b := k.next(contains, false)
	for _, host := range b.hosts {
		p := k.Shell(host, b.script)
		p.RequireExit(0)
		ended = append(ended, p)
	}
	return ended
}

// Serve starts the next block, which is to be left running, on each of its hosts.
func (k *Task) Serve(contains string) (started []*Process) {
	k.T.Helper()
	b := k.next(contains, true)
	command := strings.TrimSpace(b.script)
	require.NotContains(k.T, strings.ReplaceAll(command, "\\\n", ""), "\n", "a block that is left running is one command")
	for _, host := range b.hosts {
		started = append(started, k.Shell(host, "exec "+command)) // so that signals reach it
	}
	return started
}

// AwaitSuccess repeats a script on a host until it succeeds, for where the page says to wait.
func (k *Task) AwaitSuccess(host, script string) {
	k.T.Helper()
	Await(k.T, script+" to succeed on "+host, func() bool {
		p := k.Shell(host, script)
		<-p.Exited
		return p.Cmd.ProcessState.Success()
	})
}
