//go:build linux

package e2e

import (
	"cmp"
	"fmt"
	"maps"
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
	// patience is generous because only a failing test uses it up.
	patience = 45 * time.Second
	// pastExclusion lines of a steady source outlast the default --exclude-after.
	pastExclusion = 4 * perSecond
)

func await(t *testing.T, what string, done func() bool) {
	t.Helper()
	for deadline := time.Now().Add(patience); !done(); time.Sleep(5 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("waited %v for %s", patience, what)
		}
	}
}

// group is a LAN on which member a runs on the first host, b on the second and
// so on. One more host than there are founders is free for a newcomer.
type group struct {
	t        *testing.T
	lan      *lab.LAN
	founders []string
	flags    []string
	all      []*process // The dead ones too.
}

// newGroup takes the founders' one-letter names, as in "abc", and flags for all.
func newGroup(t *testing.T, founders string, flags ...string) *group {
	t.Helper()
	g := &group{t: t, lan: labtest.New(t, len(founders)+1), founders: strings.Split(founders, "")}
	key := filepath.Join(t.TempDir(), "group.key")
	require.NoError(t, urgcnode(t, "keygen", key).Run())
	g.flags = append([]string{"--json", "--key-file", key, "--peers", strings.Join(g.founders, ",")}, flags...)
	return g
}

func (g *group) host(name string) *lab.Host { return g.lan.Hosts[name[0]-'a'] }

// prepare returns a process whose streams can be changed before launch.
func (g *group) prepare(name string, flags ...string) *process {
	g.t.Helper()
	p := &process{
		t: g.t, name: name, exited: make(chan struct{}),
		cmd:   urgcnode(g.t, slices.Concat([]string{"run", "--name", name}, g.flags, flags)...),
		input: newSource(g.t, fmt.Sprint(name, len(g.all))),
		seen:  transcript{runs: make([][]agree.Event, 1), heard: make(map[string]int)},
	}
	p.cmd.Stdout, p.cmd.Stderr = &p.stdout, &p.stderr
	g.all = append(g.all, p)
	return p
}

func (g *group) launch(p *process, host *lab.Host) *process {
	g.t.Helper()
	p.cmd.Stdin = p.input.r
	require.NoError(g.t, host.Start(p.cmd))
	go func() { _ = p.cmd.Wait(); close(p.exited) }()
	g.t.Cleanup(func() {
		<-p.exited // The test's context has killed it.
		log := p.stderr.String()
		if strings.Contains(log, "DATA RACE") || strings.Contains(log, "panic:") {
			g.t.Errorf("%s crashed:\n%s", p.name, log)
		} else if g.t.Failed() {
			g.t.Logf("%s (%v) reached order %d, views %v, lines %v; its log ends:\n%s",
				p.name, p.cmd.ProcessState, p.seen.last, p.seen.views, p.seen.heard, log[max(0, len(log)-3000):])
		}
	})
	return p
}

func (g *group) start(name string, flags ...string) *process {
	g.t.Helper()
	return g.launch(g.prepare(name, flags...), g.host(name))
}

// startEach starts the members named, as in "ab".
func (g *group) startEach(names ...string) []*process {
	g.t.Helper()
	var started []*process
	for _, name := range strings.Split(strings.Join(names, ""), "") {
		started = append(started, g.start(name))
	}
	return started
}

// found starts the founders and waits for their view.
func (g *group) found() []*process {
	g.t.Helper()
	members := g.startEach(g.founders...)
	awaitView(members...)
	return members
}

// awaitView waits until each of members has a view of exactly these members.
func awaitView(members ...*process) {
	members[0].t.Helper()
	var names []string
	for _, p := range members {
		names = append(names, p.name)
	}
	slices.Sort(names)
	want := strings.Join(names, "")
	for _, p := range members {
		p.until("deliver the view "+want, func() bool { return p.output().view() == want })
	}
}

func requireOneView(members ...*process) {
	for _, p := range members {
		p.t.Helper()
		require.Len(p.t, p.output().views, 1, "views at %s", p.name)
	}
}

// traffic makes members send steadily, and returns once that is under way.
func traffic(members ...*process) {
	members[0].t.Helper()
	for _, p := range members {
		p.input.steady()
	}
	awaitProgress(10, members...)
}

// awaitProgress waits until each of members has delivered, from each of them,
// n lines that are not yet written.
func awaitProgress(n int, members ...*process) {
	members[0].t.Helper()
	targets := make(map[string]int)
	for _, p := range members {
		targets[p.input.id] = p.input.count() + n
	}
	for _, p := range members {
		for id, target := range targets {
			p.until(fmt.Sprintf("deliver line %d of %s", target, id), func() bool { return p.output().heard[id] >= target })
		}
	}
}

// settle ends the traffic, waits until members have delivered all of theirs,
// and then judges everything that any process of the test has printed.
func (g *group) settle(members ...*process) {
	g.t.Helper()
	for _, p := range members {
		p.input.stop()
		p.input.send(1) // One that even the latest joiner gets.
	}
	awaitProgress(0, members...)

	logs := make(map[string][]agree.Event)
	history := make(map[uint64]agree.Event)
	excused := make(map[string]map[int]string)
	for i, p := range g.all {
		for j, run := range p.output().runs {
			logs[fmt.Sprintf("%s (process %d, after %d gaps)", p.name, i, j)] = run
			for _, e := range run {
				history[e.Order] = e
			}
		}
		excused[p.input.id] = p.failedLines()
	}
	require.NoError(g.t, agree.Check(logs))

	last := make(map[string]int)
	for _, e := range slices.SortedFunc(maps.Values(history), func(a, b agree.Event) int { return cmp.Compare(a.Order, b.Order) }) {
		id, n, ok := parseLine(e.Data)
		if !ok {
			continue
		}
		require.Equal(g.t, id[:1], e.Sender, "sender of order %d", e.Order)
		require.Greater(g.t, n, last[id], "a line of %s came twice or out of turn, at order %d", id, e.Order)
		require.NotEqual(g.t, notSent, excused[id][n], "yet line %d of %s was delivered", n, id)
		for missing := last[id] + 1; missing < n; missing++ {
			require.NotEmpty(g.t, excused[id][missing], "line %d of %s was lost in silence", missing, id)
		}
		last[id] = n
	}
}

const notSent = "were not sent"

var failedRange = regexp.MustCompile(`input lines (` + notSent + `|have an unknown outcome)" first_line=(\d+) last_line=(\d+)`)

// failedLines maps input line numbers to what the log says became of them.
func (p *process) failedLines() map[int]string {
	lines := make(map[int]string)
	for _, match := range failedRange.FindAllStringSubmatch(p.stderr.String(), -1) {
		first, _ := strconv.Atoi(match[2])
		last, _ := strconv.Atoi(match[3])
		for n := first; n <= last; n++ {
			lines[n] = match[1]
		}
	}
	return lines
}

func (g *group) drops() lab.Drops {
	g.t.Helper()
	drops, err := g.lan.Drops()
	require.NoError(g.t, err)
	return drops
}
