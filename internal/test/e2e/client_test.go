//go:build linux

package e2e

import (
	"fmt"
	"os"
	"os/exec"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

// outside starts a client command on the free host.
func (g *group) outside(input string, args ...string) *process {
	g.t.Helper()
	key := g.flags[slices.Index(g.flags, "--key-file")+1]
	p := &process{t: g.t, name: args[0], exited: make(chan struct{}), cmd: urgcnode(g.t, append(args, "--key-file", key)...)}
	p.cmd.Stdin, p.cmd.Stdout, p.cmd.Stderr = strings.NewReader(input), &p.stdout, &p.stderr
	require.NoError(g.t, g.lan.Hosts[len(g.founders)].Start(p.cmd))
	go func() { _ = p.cmd.Wait(); close(p.exited) }()
	g.t.Cleanup(func() {
		if <-p.exited; g.t.Failed() {
			g.t.Logf("%v: %s", args, p.stderr.String())
		}
	})
	return p
}

func (g *group) send(input string, flags ...string) string {
	g.t.Helper()
	p := g.outside(input, append([]string{"send"}, flags...)...)
	p.requireExit(0)
	return p.stdout.String()
}

func (g *group) watch(args ...string) *process {
	g.t.Helper()
	p := g.outside("", append([]string{"watch"}, args...)...)
	p.awaitLog("watching")
	return p
}

func (p *process) awaitLines(n int) []string {
	p.t.Helper()
	p.until(fmt.Sprint("print ", n, " lines"), func() bool { return strings.Count(p.stdout.String(), "\n") >= n })
	return strings.Split(strings.TrimSuffix(p.stdout.String(), "\n"), "\n")
}

func numbered(n int) (lines []string) {
	for i := range n {
		lines = append(lines, strconv.Itoa(i))
	}
	return lines
}

// The clients know only a, which is killed while they are at work.
func TestSendAndWatchOutliveTheirSeed(t *testing.T) {
	t.Parallel()
	const count = 20_000
	g := newGroup(t, "abc", "--listen", ":7778")
	members := g.found()
	seeded := []string{"--seed", g.host("a").IPv4.String() + ":7778", "--group", "239.255.0.1:1", "--timeout", "45s"}
	watcher := g.watch(append(seeded, "/n/*")...)
	require.NoError(t, g.lan.SetLoss(0.05))
	want := numbered(count)
	sender := g.outside(strings.Join(want, "\n"), append([]string{"send", "--json", "--subject", "/n/1"}, seeded...)...)
	sender.awaitLines(1)
	members[0].kill()
	sender.requireExit(0)

	assert.Equal(t, want, watcher.awaitLines(count))
	b := members[1]
	b.until("deliver every line", func() bool { return len(b.output().from("client")) >= count })
	var orders []string
	for _, e := range b.output().runs[0] {
		if e.Sender == "client" {
			orders = append(orders, fmt.Sprintf(`{"order":%d}`, e.Order))
		}
	}
	assert.Equal(t, want, b.output().from("client"))
	assert.Equal(t, orders, sender.awaitLines(count))
}

func TestWatchFromHistoryQueuesAndReplies(t *testing.T) {
	t.Parallel()
	g := newGroup(t, "ab")
	g.found()
	assert.Empty(t, g.send("\xff\n\n", "--subject", `/a/"b"`, "--name", "x"))
	assert.Equal(t, []string{
		`{"order":2,"type":"message","sender":"x","subject":"/a/\"b\"","data_base64":"/w=="}`,
		`{"order":3,"type":"message","sender":"x","subject":"/a/\"b\"","data":""}`,
	}, g.watch("/**", "--from", "1", "--json").awaitLines(2))
	assert.Regexp(t, `^{"order":4,"replies":\[{"member":"[ab]"},{"member":"[ab]"}\]}\n$`, g.send("all", "--replies", "all", "--json"))

	first, second := g.watch("/jobs", "--queue", "q"), g.watch("/jobs", "--queue", "q")
	g.send("1\n2\n3\n", "--subject", "/jobs")
	first.signal(syscall.SIGTERM)
	first.requireExit(0)
	g.send("4\n5\n", "--subject", "/jobs")
	assert.Equal(t, "1\n3\n", first.stdout.String())
	assert.Equal(t, []string{"2", "4", "5"}, second.awaitLines(3))
}

func TestSendSaysHowFarItGot(t *testing.T) {
	t.Parallel()
	g := newGroup(t, "a")
	alone := g.outside("x", "send", "--timeout", "300ms")
	alone.requireExit(1)
	assert.Contains(t, alone.stderr.String(), "no member answers")

	g.found()
	p := g.outside("one\n"+strings.Repeat("x", 16<<20+1)+"\nthree\n", "send", "--json", "--timeout", "45s")
	p.requireExit(1)
	assert.Equal(t, `{"order":2}`+"\n", p.stdout.String())
	assert.Regexp(t, `line 2: not sent.*\nlines confirmed: 1; from line 2 on nothing was sent`, p.stderr.String())
}

func TestClientsGetNoneOfTheGroupsTraffic(t *testing.T) {
	t.Parallel()
	const lines = perSecond / 2
	g := newGroup(t, "ab")
	members := g.found()
	watcher := g.watch("/quiet")
	received := func() int {
		snmp, err := os.ReadFile(fmt.Sprintf("/proc/%d/net/netstat", watcher.cmd.Process.Pid))
		require.NoError(t, err)
		rows := regexp.MustCompile(`IpExt: (.*)`).FindAllStringSubmatch(string(snmp), 2)
		n, err := strconv.Atoi(strings.Fields(rows[1][1])[slices.Index(strings.Fields(rows[0][1]), "InMcastPkts")])
		require.NoError(t, err)
		return n
	}
	traffic(members...)
	awaitProgress(lines, members...)
	assert.Zero(t, received())

	// The counter does count, once something on that host joins the group.
	g.start("c")
	await(t, "multicast to reach a joiner", func() bool { return received() > 0 })
}

func TestClientCommandsRefuseBadUsage(t *testing.T) {
	for cure, args := range map[string]string{
		"start it with a slash": "send --insecure --subject a",
		"only a subscription":   "send --insecure --subject /*",
		"or all":                "send --insecure --replies 0",
		"--key-file FILE":       "send",
		"a host and a port":     "send --insecure --seed nowhere",
		"from 1s to 24h":        "send --insecure --session-timeout 1ms",
		"in quotes":             "watch --insecure /bin /etc",
		"a whole level":         "watch --insecure /a*",
		"start at 1":            "watch --insecure /a --from 0",
		"not both":              "watch --insecure /a --from 1 --queue q",
	} {
		out, err := urgcnode(t, strings.Fields(args)...).CombinedOutput()
		var exit *exec.ExitError
		require.ErrorAs(t, err, &exit, args)
		assert.Equal(t, 2, exit.ExitCode(), args)
		assert.Contains(t, string(out), cure)
	}
}
