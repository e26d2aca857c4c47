//go:build linux

package harness

import (
	"cmp"
	"fmt"
	"maps"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/urgc/urgc/internal/cli/agree"
	"github.com/urgc/urgc/internal/test/lab"
	"github.com/urgc/urgc/internal/test/lab/labtest"
)

const (
	// Patience is generous because only a failing test uses it up.
	Patience = 45 * time.Second
	// PastExclusion lines of a steady source outlast the default --exclude-after.
	PastExclusion = 4 * PerSecond
)

func Await(t *testing.T, what string, done func() bool) {
	t.Helper()
	for deadline := time.Now().Add(Patience); !done(); time.Sleep(5 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("waited %v for %s", Patience, what)
		}
	}
}

// Group is a LAN on which member a runs on the first host, b on the second and
// so on. One more host than there are founders is free for a newcomer.
type Group struct {
	T        *testing.T
	LAN      *lab.LAN
	Founders []string
	Flags    []string
	All      []*Process // The dead ones too.
}

// NewGroup takes the founders' one-letter names, as in "abc", and flags for all.
func NewGroup(t *testing.T, founders string, flags ...string) *Group {
	t.Helper()
	g := &Group{T: t, LAN: labtest.New(t, len(founders)+1), Founders: strings.Split(founders, "")}
	key := filepath.Join(t.TempDir(), "group.key")
	require.NoError(t, Urgcnode(t, "keygen", key).Run())
	g.Flags = append([]string{"--json", "--key-file", key, "--peers", strings.Join(g.Founders, ",")}, flags...)
	return g
}

func (g *Group) Host(name string) *lab.Host { return g.LAN.Hosts[name[0]-'a'] }

// Prepare returns a process whose streams can be changed before launch.
func (g *Group) Prepare(name string, flags ...string) *Process {
	g.T.Helper()
	return g.PrepareWith(Today(g.T), name, flags...)
}

// PrepareWith is Prepare for another program than today's urgcnode.
func (g *Group) PrepareWith(program Program, name string, flags ...string) *Process {
	g.T.Helper()
	p := &Process{
		T: g.T, Name: name, Exited: make(chan struct{}),
		Cmd:   program.Command(g.T, slices.Concat([]string{"run", "--name", name}, g.Flags, flags)...),
		Input: NewSource(g.T, fmt.Sprint(name, len(g.All))),
		Seen:  newTranscript(),
	}
	p.Cmd.Stdout, p.Cmd.Stderr = &p.Stdout, &p.Stderr
	g.All = append(g.All, p)
	return p
}

func (g *Group) Launch(p *Process, host *lab.Host) *Process {
	g.T.Helper()
	return g.launchWith(p, host.Start)
}

func (g *Group) launchWith(p *Process, start func(*exec.Cmd) error) *Process {
	g.T.Helper()
	p.Cmd.Stdin = p.Input.R
	require.NoError(g.T, start(p.Cmd))
	go func() { _ = p.Cmd.Wait(); close(p.Exited) }()
	g.T.Cleanup(func() {
		<-p.Exited // The test's context has killed it.
		log := p.Stderr.String()
		if strings.Contains(log, "DATA RACE") || strings.Contains(log, "panic:") {
			g.T.Errorf("%s crashed:\n%s", p.Name, log)
		} else if g.T.Failed() {
			g.T.Logf("%s (%v) reached order %d, views %v, lines %v; its log ends:\n%s",
				p.Name, p.Cmd.ProcessState, p.Seen.Last, p.Seen.Views, p.Seen.Heard, log[max(0, len(log)-3000):])
		}
	})
	return p
}

func (g *Group) Start(name string, flags ...string) *Process {
	g.T.Helper()
	return g.Launch(g.Prepare(name, flags...), g.Host(name))
}

// StartEach starts the members named, as in "ab".
func (g *Group) StartEach(names ...string) []*Process {
	g.T.Helper()
	var started []*Process
	for _, name := range strings.Split(strings.Join(names, ""), "") {
		started = append(started, g.Start(name))
	}
	return started
}

// Found starts the founders and waits for their view.
func (g *Group) Found() []*Process {
	g.T.Helper()
	members := g.StartEach(g.Founders...)
	AwaitView(members...)
	return members
}

// AwaitView waits until each of members has a view of exactly these members.
func AwaitView(members ...*Process) {
	members[0].T.Helper()
	var names []string
	for _, p := range members {
		names = append(names, p.Name)
	}
	slices.Sort(names)
	want := strings.Join(names, "")
	for _, p := range members {
		p.Until("deliver the view "+want, func() bool { return p.Output().View() == want })
	}
}

// AwaitFeatures waits until each of members has the group's features on. That comes a moment
// after the first view, and begins a new segment, a new way of writing and the log's seals.
func AwaitFeatures(members ...*Process) {
	for _, p := range members {
		p.T.Helper()
		p.AwaitLog("every member has these features")
	}
}

func RequireOneView(members ...*Process) {
	for _, p := range members {
		p.T.Helper()
		require.Len(p.T, p.Output().Views, 1, "views at %s", p.Name)
	}
}

// Traffic makes members send steadily, and returns once that is under way.
func Traffic(members ...*Process) {
	members[0].T.Helper()
	for _, p := range members {
		p.Input.Steady()
	}
	AwaitProgress(10, members...)
}

// AwaitProgress waits until each of members has delivered, from each of them,
// n lines that are not yet written.
func AwaitProgress(n int, members ...*Process) {
	members[0].T.Helper()
	targets := make(map[string]int)
	for _, p := range members {
		targets[p.Input.ID] = p.Input.Count() + n
	}
	for _, p := range members {
		for id, target := range targets {
			p.Until(fmt.Sprintf("deliver line %d of %s", target, id), func() bool { return p.Output().Heard[id] >= target })
		}
	}
}

// Settle ends the traffic, waits until members have delivered all of theirs,
// and then judges everything that any process of the test has printed.
// It returns the events that they printed between them, in order.
func (g *Group) Settle(members ...*Process) []agree.Event {
	g.T.Helper()
	for _, p := range members {
		p.Input.Stop()
		p.Input.Send(1) // One that even the latest joiner gets.
	}
	AwaitProgress(0, members...)

	logs := make(map[string][]agree.Event)
	history := make(map[uint64]agree.Event)
	excused := make(map[string]map[int]string)
	for i, p := range g.All {
		for j, run := range p.Output().Runs {
			logs[fmt.Sprintf("%s (process %d, after %d gaps)", p.Name, i, j)] = run
			for _, e := range run {
				history[e.Order] = e
			}
		}
		excused[p.Input.ID] = p.FailedLines()
	}
	require.NoError(g.T, agree.Check(logs))

	last := make(map[string]int)
	events := slices.SortedFunc(maps.Values(history), func(a, b agree.Event) int { return cmp.Compare(a.Order, b.Order) })
	for _, e := range events {
		id, n, ok := ParseLine(e.Data)
		if !ok {
			continue
		}
		require.Equal(g.T, id[:1], e.Sender, "sender of order %d", e.Order)
		require.Greater(g.T, n, last[id], "a line of %s came twice or out of turn, at order %d", id, e.Order)
		require.NotEqual(g.T, NotSent, excused[id][n], "yet line %d of %s was delivered", n, id)
		for missing := last[id] + 1; missing < n; missing++ {
			require.NotEmpty(g.T, excused[id][missing], "line %d of %s was lost in silence", missing, id)
		}
		last[id] = n
	}
	return events
}

const NotSent = "were not sent"

var FailedRange = regexp.MustCompile(`input lines (` + NotSent + `|have an unknown outcome)" first_line=(\d+) last_line=(\d+)`)

// FailedLines maps input line numbers to what the log says became of them.
func (p *Process) FailedLines() map[int]string {
	lines := make(map[int]string)
	for _, match := range FailedRange.FindAllStringSubmatch(p.Stderr.String(), -1) {
		first, _ := strconv.Atoi(match[2])
		last, _ := strconv.Atoi(match[3])
		for n := first; n <= last; n++ {
			lines[n] = match[1]
		}
	}
	return lines
}

func (g *Group) Drops() lab.Drops {
	g.T.Helper()
	drops, err := g.LAN.Drops()
	require.NoError(g.T, err)
	return drops
}
