//go:build linux

package harness

import (
	"bytes"
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/urgc/urgc/internal/cli/agree"
)

// Capture is a stream that a process writes while the test reads it.
type Capture struct {
	mu   sync.Mutex
	data []byte
}

func (c *Capture) Write(p []byte) (int, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.data = append(c.data, p...)
	return len(p), nil
}

func (c *Capture) Bytes() []byte {
	c.mu.Lock()
	defer c.mu.Unlock()
	return slices.Clip(c.data)
}

func (c *Capture) String() string { return string(c.Bytes()) }

// Process is one run of a member or of another command. Only the test's goroutine uses it.
type Process struct {
	T              *testing.T
	Name           string
	Cmd            *exec.Cmd
	Input          *Source
	Stdout, Stderr Capture
	Exited         chan struct{}

	parsed int // Bytes of Stdout that Seen covers.
	Seen   Transcript
}

// Transcript is what a process has printed with --json.
type Transcript struct {
	Runs  [][]agree.Event // A gap starts a new one.
	Views [][]string
	Gaps  int
	Last  uint64         // The last order number delivered or declared missed.
	Heard map[string]int // The last line delivered from each source.
}

func newTranscript() Transcript {
	return Transcript{Runs: make([][]agree.Event, 1), Heard: make(map[string]int)}
}

// Output brings the transcript up to date.
func (p *Process) Output() *Transcript {
	p.T.Helper()
	for text := range bytes.Lines(p.Stdout.Bytes()[p.parsed:]) {
		if !bytes.HasSuffix(text, []byte("\n")) {
			break
		}
		p.parsed += len(text)
		require.NoError(p.T, p.Seen.add(text), "%s printed %.200q", p.Name, text)
	}
	return &p.Seen
}

func (s *Transcript) add(text []byte) error {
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
		if e.From != s.Last+1 || e.To < e.From {
			return fmt.Errorf("this gap does not follow order %d", s.Last)
		}
		s.Runs, s.Last = append(s.Runs, nil), e.To
		s.Gaps++
		return nil
	}
	if e.Order != s.Last+1 {
		return fmt.Errorf("no gap was reported since order %d", s.Last)
	}
	s.Last = e.Order
	event := agree.Event{Order: e.Order, View: e.Members, Sender: e.Sender, Data: append(e.Raw, e.Data...)}
	s.Runs[len(s.Runs)-1] = append(s.Runs[len(s.Runs)-1], event)
	if e.Type == "view" {
		s.Views = append(s.Views, e.Members)
	} else if id, n, ok := ParseLine(event.Data); ok {
		s.Heard[id] = n
	}
	return nil
}

// View is the latest view, as in "abc".
func (s *Transcript) View() string {
	if len(s.Views) == 0 {
		return ""
	}
	return strings.Join(s.Views[len(s.Views)-1], "")
}

// From lists the messages of one sender.
func (s *Transcript) From(sender string) []string {
	var messages []string
	for _, e := range slices.Concat(s.Runs...) {
		if e.Sender == sender {
			messages = append(messages, string(e.Data))
		}
	}
	return messages
}

func (p *Process) Signal(sig os.Signal) {
	p.T.Helper()
	require.NoError(p.T, p.Cmd.Process.Signal(sig))
}

// Pause returns once every thread has stopped. Until then one may still write or rename a file.
func (p *Process) Pause() {
	p.T.Helper()
	p.Signal(syscall.SIGSTOP)
	Await(p.T, p.Name+" to stop", func() bool {
		threads, _ := filepath.Glob(fmt.Sprintf("/proc/%d/task/*/stat", p.Cmd.Process.Pid))
		require.NotEmpty(p.T, threads, "%s is gone", p.Name)
		return !slices.ContainsFunc(threads, func(path string) bool {
			stat, _ := os.ReadFile(path) // one that has just ended is not listed the next time
			return !bytes.Contains(stat, []byte(") T "))
		})
	})
}

func (p *Process) Kill() {
	p.T.Helper()
	p.Signal(syscall.SIGKILL)
	p.RequireExit(-1)
}

func (p *Process) Running() bool {
	select {
	case <-p.Exited:
		return false
	default:
		return true
	}
}

func (p *Process) RequireExit(status int) {
	p.T.Helper()
	Await(p.T, p.Name+" to exit", func() bool { return !p.Running() })
	require.Equal(p.T, status, p.Cmd.ProcessState.ExitCode(), "exit status of %s", p.Name)
}

// Until waits for something that only a running process can bring about.
func (p *Process) Until(what string, done func() bool) {
	p.T.Helper()
	Await(p.T, p.Name+" to "+what, func() bool {
		running := p.Running()
		if done() {
			return true
		}
		if !running {
			p.T.Fatalf("%s ended (%v) and did not %s", p.Name, p.Cmd.ProcessState, what)
		}
		return false
	})
}

func (p *Process) AwaitLog(pattern string) {
	p.T.Helper()
	re := regexp.MustCompile(pattern)
	p.Until("log "+pattern, func() bool { return re.Match(p.Stderr.Bytes()) })
}

func (p *Process) AwaitLines(n int) []string {
	p.T.Helper()
	p.Until(fmt.Sprint("print ", n, " lines"), func() bool { return strings.Count(p.Stdout.String(), "\n") >= n })
	return strings.Split(strings.TrimSuffix(p.Stdout.String(), "\n"), "\n")
}

func (p *Process) Result(status int) string {
	p.T.Helper()
	p.RequireExit(status)
	return p.Stdout.String()
}

func KillAll(members []*Process) {
	for _, p := range members {
		p.Signal(syscall.SIGKILL)
	}
	for _, p := range members {
		p.RequireExit(-1)
	}
}
