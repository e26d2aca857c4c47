package manual

import (
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"github.com/vishvananda/netlink"
	"github.com/yuin/goldmark"
	"github.com/yuin/goldmark/ast"
	"github.com/yuin/goldmark/text"

	"github.com/urgc/urgc/internal/test/harness"
	"github.com/urgc/urgc/internal/test/lab"
	"github.com/urgc/urgc/internal/test/lab/labtest"
)

// step is an sh block, and the text block after it if the page shows what it prints.
type step struct{ commands, output string }

// readPage returns the steps of a page in docs/start, and the Go code that it quotes.
func readPage(t *testing.T, page string) (steps []step, quotes []string) {
	t.Helper()
	source, err := os.ReadFile(filepath.Join(root, "docs", "start", page))
	require.NoError(t, err)
	require.NoError(t, ast.Walk(goldmark.DefaultParser().Parse(text.NewReader(source)), func(node ast.Node, entering bool) (ast.WalkStatus, error) {
		if block, ok := node.(*ast.FencedCodeBlock); ok && entering {
			switch body := string(block.Lines().Value(source)); string(block.Language(source)) {
			case "sh":
				steps = append(steps, step{commands: body})
			case "text":
				steps[len(steps)-1].output += body
			case "go":
				quotes = append(quotes, body)
			default:
				t.Errorf("nothing would check this block:\n%s", body)
			}
		}
		return ast.WalkContinue, nil
	}))
	return steps, quotes
}

// offlineHost has no interface but loopback, and so also has the page's ports free.
func offlineHost(t *testing.T) *lab.Host {
	t.Helper()
	host := labtest.New(t, 1).Hosts[0]
	require.NoError(t, host.Do(func() error {
		link, err := netlink.LinkByName(lab.Interface)
		if err != nil {
			return err
		}
		return netlink.LinkDel(link)
	}))
	return host
}

func TestTutorial(t *testing.T) { follow(t, "tutorial.md") }

func TestRunningTheExamples(t *testing.T) {
	if testing.Short() {
		t.Skip("it builds every example")
	}
	follow(t, "examples.md")
}

// follow gives all the steps to one shell, with no pause between them, which ends at the first failure.
func follow(t *testing.T, page string) {
	const endOfStep = "\x1e"
	t.Parallel()
	steps, _ := readPage(t, page)
	var script strings.Builder
	for _, s := range steps {
		script.WriteString(s.commands + "printf " + endOfStep + "\n")
	}
	script.WriteString("jobs -r")

	var stdout, stderr harness.Capture
	temp := t.TempDir()
	shell := harness.Program("bash").Command(t, "-euo", "pipefail", "-c", script.String())
	shell.Dir, shell.Stdout, shell.Stderr = root, &stdout, &stderr
	// The timeouts are for a loaded machine.
	shell.Env = append(shell.Env, "TMPDIR="+temp, "URGC_TIMEOUT=1m", "URGC_EXCLUDE_AFTER=1m")
	shell.SysProcAttr, shell.WaitDelay = &syscall.SysProcAttr{Setpgid: true}, time.Second
	require.NoError(t, offlineHost(t).Start(shell))
	killAll := func() { _ = syscall.Kill(-shell.Process.Pid, syscall.SIGKILL) }
	defer time.AfterFunc(5*harness.Patience, killAll).Stop() // the build may find its cache empty
	err := shell.Wait()
	outputs := strings.Split(stdout.String(), endOfStep)
	if err != nil {
		killAll()
		logs, _ := filepath.Glob(filepath.Join(temp, "*", "*.log"))
		for _, name := range logs {
			log, _ := os.ReadFile(name)
			t.Logf("%s:\n%s", filepath.Base(name), log)
		}
		t.Fatalf("%v in this step:\n%s\n%s%s", err, steps[min(len(outputs), len(steps))-1].commands, outputs[len(outputs)-1], &stderr)
	}

	require.Len(t, outputs, len(steps)+1)
	shown := 0
	for i, s := range steps {
		if s.output != "" {
			shown++
			assert.Equal(t, s.output, outputs[i], "the output of\n%s", s.commands)
		}
	}
	assert.NotZero(t, shown, "the page shows no output")
	assert.Empty(t, outputs[len(steps)], "processes that are left running")
	left, err := os.ReadDir(temp)
	require.NoError(t, err)
	assert.Empty(t, left, "files that are left behind")
}

func TestTutorialQuotesTheExample(t *testing.T) {
	var example []byte
	for _, name := range []string{"counter.go", "main.go"} {
		source, err := os.ReadFile(filepath.Join(root, "examples/counter", name))
		require.NoError(t, err)
		example = append(example, source...)
	}
	_, quotes := readPage(t, "tutorial.md")
	require.NotEmpty(t, quotes)
	for _, quote := range quotes {
		assert.Contains(t, string(example), quote)
	}
}
