//go:build linux

package e2e

import (
	"bytes"
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"regexp"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/urgc/urgc/internal/cli/agree"
)

// capture is a stream that a process writes while the test reads it.
type capture struct {
	mu   sync.Mutex
	data []byte
}

func (c *capture) Write(p []byte) (int, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.data = append(c.data, p...)
	return len(p), nil
}

func (c *capture) bytes() []byte {
	c.mu.Lock()
	defer c.mu.Unlock()
	return slices.Clip(c.data)
}

func (c *capture) String() string { return string(c.bytes()) }

// process is one run of "urgcnode run". Only the test's goroutine uses it.
type process struct {
	t              *testing.T
	name           string
	cmd            *exec.Cmd
	input          *source
	stdout, stderr capture
	exited         chan struct{}

	parsed int // Bytes of stdout that seen covers.
	seen   transcript
}

// transcript is what a process has printed with --json.
type transcript struct {
	runs  [][]agree.Event // A gap starts a new one.
	views [][]string
	gaps  int
	last  uint64         // The last order number delivered or declared missed.
	heard map[string]int // The last line delivered from each source.
}

// output brings the transcript up to date.
func (p *process) output() *transcript {
	p.t.Helper()
	for text := range bytes.Lines(p.stdout.bytes()[p.parsed:]) {
		if !bytes.HasSuffix(text, []byte("\n")) {
			break
		}
		p.parsed += len(text)
		require.NoError(p.t, p.seen.add(text), "%s printed %.200q", p.name, text)
	}
	return &p.seen
}

func (s *transcript) add(text []byte) error {
	var e struct {
		Type    string   `json:"type"`
		Order   uint64   `json:"order"`
		From    uint64   `json:"from"`
		To      uint64   `json:"to"`
		Members []string `json:"members"`
		Sender  string   `json:"sender"`
		Data    string   `json:"data"`
		Raw     []byte   `json:"data_base64"`
	}
	if err := json.Unmarshal(text, &e); err != nil {
		return err
	}
	if e.Type == "gap" {
		if e.From != s.last+1 || e.To < e.From {
			return fmt.Errorf("this gap does not follow order %d", s.last)
		}
		s.runs, s.last = append(s.runs, nil), e.To
		s.gaps++
		return nil
	}
	if e.Order != s.last+1 {
		return fmt.Errorf("no gap was reported since order %d", s.last)
	}
	s.last = e.Order
	event := agree.Event{Order: e.Order, View: e.Members, Sender: e.Sender, Data: append(e.Raw, e.Data...)}
	s.runs[len(s.runs)-1] = append(s.runs[len(s.runs)-1], event)
	if e.Type == "view" {
		s.views = append(s.views, e.Members)
	} else if id, n, ok := parseLine(event.Data); ok {
		s.heard[id] = n
	}
	return nil
}

// view is the latest view, as in "abc".
func (s *transcript) view() string {
	if len(s.views) == 0 {
		return ""
	}
	return strings.Join(s.views[len(s.views)-1], "")
}

// from lists the messages of one sender.
func (s *transcript) from(sender string) []string {
	var messages []string
	for _, e := range slices.Concat(s.runs...) {
		if e.Sender == sender {
			messages = append(messages, string(e.Data))
		}
	}
	return messages
}

func (p *process) signal(sig os.Signal) {
	p.t.Helper()
	require.NoError(p.t, p.cmd.Process.Signal(sig))
}

// pause returns once the process has really stopped.
func (p *process) pause() {
	p.t.Helper()
	p.signal(syscall.SIGSTOP)
	await(p.t, p.name+" to stop", func() bool {
		stat, err := os.ReadFile(fmt.Sprintf("/proc/%d/stat", p.cmd.Process.Pid))
		require.NoError(p.t, err)
		return bytes.Contains(stat, []byte(") T "))
	})
}

func (p *process) kill() {
	p.t.Helper()
	p.signal(syscall.SIGKILL)
	p.requireExit(-1)
}

func (p *process) running() bool {
	select {
	case <-p.exited:
		return false
	default:
		return true
	}
}

func (p *process) requireExit(status int) {
	p.t.Helper()
	await(p.t, p.name+" to exit", func() bool { return !p.running() })
	require.Equal(p.t, status, p.cmd.ProcessState.ExitCode(), "exit status of %s", p.name)
}

// until waits for something that only a running process can bring about.
func (p *process) until(what string, done func() bool) {
	p.t.Helper()
	await(p.t, p.name+" to "+what, func() bool {
		running := p.running()
		if done() {
			return true
		}
		if !running {
			p.t.Fatalf("%s ended (%v) and did not %s", p.name, p.cmd.ProcessState, what)
		}
		return false
	})
}

func (p *process) awaitLog(pattern string) {
	p.t.Helper()
	re := regexp.MustCompile(pattern)
	p.until("log "+pattern, func() bool { return re.Match(p.stderr.bytes()) })
}
