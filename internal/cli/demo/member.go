package demo

import (
	"bufio"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"slices"
	"strings"
	"sync"

	"github.com/urgc/urgc/internal/cli/agree"
	"github.com/urgc/urgc/internal/cli/config"
)

// logTail is how many bytes of a member's log a failure shows.
const logTail = 2048

// Member is one process, and what has been recorded of its output.
type Member struct {
	Name  string
	Log   []agree.Event
	View  []string
	Heard map[string]int // Messages delivered, by sender.
	Ended bool

	process *os.Process
	input   io.Writer
	stderr  tail
	sent    int
	killed  bool
}

// Start runs a member for each of the first size letters, with the command that
// launch gives for its place in the group and its arguments. Call Stop even if it fails.
func (g *Group) Start(size int, launch func(i int, args ...string) *exec.Cmd) error {
	g.reports = make(chan report, unrecorded)
	names := strings.Split("abcdefghijklmnopqrstuvwxyz"[:size], "")
	for i, name := range names {
		if err := g.start(name, launch(i, "run", "--json", "--name", name, "--peers", strings.Join(names, ","))); err != nil {
			return fmt.Errorf("start member %s: %w", name, err)
		}
	}
	return nil
}

func (g *Group) start(name string, cmd *exec.Cmd) (err error) {
	m := &Member{Name: name, Heard: make(map[string]int)}
	// Settings meant for a real group must not reach these members.
	cmd.Env = slices.DeleteFunc(os.Environ(), func(v string) bool { return strings.HasPrefix(v, config.Prefix) })
	cmd.Stderr = io.MultiWriter(&m.stderr, cmp.Or(cmd.Stderr, io.Discard))
	dieWithParent(cmd)
	if m.input, err = cmd.StdinPipe(); err != nil {
		return err
	}
	output, err := cmd.StdoutPipe()
	if err != nil {
		return err
	}
	if err := cmd.Start(); err != nil {
		return err
	}
	m.process, g.Members = cmd.Process, append(g.Members, m)
	go func() {
		end := g.relay(m, output)
		_ = cmd.Process.Kill() // In case it was the output that failed.
		if err := cmd.Wait(); errors.Is(end, io.EOF) && err != nil {
			end = err
		}
		g.reports <- report{from: m, end: end}
	}()
	return nil
}

// relay reports m's deliveries and returns why they ended. A last line that
// the kill cut short is no delivery.
func (g *Group) relay(m *Member, output io.Reader) error {
	lines := bufio.NewReader(output)
	for {
		text, err := lines.ReadSlice('\n')
		if err != nil {
			return err
		}
		var e struct {
			Order   uint64   `json:"order"`
			Members []string `json:"members"`
			Sender  string   `json:"sender"`
			Data    string   `json:"data"`
		}
		if err := json.Unmarshal(text, &e); err != nil {
			return fmt.Errorf("it printed %q: %w", text, err)
		}
		g.reports <- report{from: m, event: agree.Event{Order: e.Order, View: e.Members, Sender: e.Sender, Data: []byte(e.Data)}}
	}
}

// SendEach has each of members send its next Line. If one has ended, the next wait says why.
func SendEach(members []*Member) {
	for _, m := range members {
		m.sent++
		_, _ = fmt.Fprintln(m.input, Line(m.Name, m.sent))
	}
}

// HasAllOf reports whether m has delivered every line that senders have sent.
func (m *Member) HasAllOf(senders []*Member) bool {
	return !slices.ContainsFunc(senders, func(from *Member) bool { return m.Heard[from.Name] < from.sent })
}

// Kill crashes the member, whose end is then no failure.
func (m *Member) Kill() error {
	m.killed = true
	return m.process.Kill()
}

func (m *Member) withLog(err error) error {
	m.stderr.mu.Lock()
	defer m.stderr.mu.Unlock()
	return fmt.Errorf("%w\nits log ends:\n%s", err, m.stderr.text)
}

// tail keeps the end of what is written to it.
type tail struct {
	mu   sync.Mutex
	text []byte
}

func (t *tail) Write(b []byte) (int, error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.text = append(t.text, b...)
	t.text = t.text[max(len(t.text)-logTail, 0):]
	return len(b), nil
}
