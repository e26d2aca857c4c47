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

	"github.com/urgc/urgc/internal/test/harness"
)

// outside starts a client command on the free host.
func (g *group) outside(input string, args ...string) *harness.Process {
	g.T.Helper()
	return g.Client(harness.Today(g.T), strings.NewReader(input), args...)
}

func (g *group) send(input string, flags ...string) string {
	g.T.Helper()
	p := g.outside(input, append([]string{"send"}, flags...)...)
	p.RequireExit(0)
	return p.Stdout.String()
}

func (g *group) watch(args ...string) *harness.Process {
	g.T.Helper()
	p := g.outside("", append([]string{"watch"}, args...)...)
	p.AwaitLog("watching")
	return p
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
	members := g.Found()
	seeded := []string{"--seed", g.Host("a").IPv4.String() + ":7778", "--group", "239.255.0.1:1", "--timeout", "45s"}
	watcher := g.watch(append(seeded, "/n/*")...)
	require.NoError(t, g.LAN.SetLoss(0.05))
	want := numbered(count)
	sender := g.outside(strings.Join(want, "\n"), append([]string{"send", "--json", "--subject", "/n/1"}, seeded...)...)
	sender.AwaitLines(1)
	members[0].Kill()
	sender.RequireExit(0)

	assert.Equal(t, want, watcher.AwaitLines(count))
	b := members[1]
	b.Until("deliver every line", func() bool { return len(b.Output().From("client")) >= count })
	var orders []string
	for _, e := range b.Output().Runs[0] {
		if e.Sender == "client" {
			orders = append(orders, fmt.Sprintf(`{"order":%d}`, e.Order))
		}
	}
	assert.Equal(t, want, b.Output().From("client"))
	assert.Equal(t, orders, sender.AwaitLines(count))
}

func TestWatchFromHistoryQueuesAndReplies(t *testing.T) {
	t.Parallel()
	g := newGroup(t, "ab")
	g.Found()
	assert.Empty(t, g.send("\xff\n\n", "--subject", `/a/"b"`, "--name", "x"))
	assert.Equal(t, []string{
		`{"order":2,"type":"message","sender":"x","subject":"/a/\"b\"","data_base64":"/w=="}`,
		`{"order":3,"type":"message","sender":"x","subject":"/a/\"b\"","data":""}`,
	}, g.watch("/**", "--from", "1", "--json").AwaitLines(2))
	assert.Regexp(t, `^{"order":4,"replies":\[{"member":"[ab]"},{"member":"[ab]"}\]}\n$`, g.send("all", "--replies", "all", "--json"))

	first, second := g.watch("/jobs", "--queue", "q"), g.watch("/jobs", "--queue", "q")
	g.send("1\n2\n3\n", "--subject", "/jobs")
	first.Signal(syscall.SIGTERM)
	first.RequireExit(0)
	g.send("4\n5\n", "--subject", "/jobs")
	assert.Equal(t, "1\n3\n", first.Stdout.String())
	assert.Equal(t, []string{"2", "4", "5"}, second.AwaitLines(3))
}

func TestSendSaysHowFarItGot(t *testing.T) {
	t.Parallel()
	g := newGroup(t, "a")
	alone := g.outside("x", "send", "--timeout", "300ms")
	alone.RequireExit(1)
	assert.Contains(t, alone.Stderr.String(), "no member answers")

	g.Found()
	p := g.outside("one\n"+strings.Repeat("x", 16<<20+1)+"\nthree\n", "send", "--json", "--timeout", "45s")
	p.RequireExit(1)
	assert.Equal(t, `{"order":2}`+"\n", p.Stdout.String())
	assert.Regexp(t, `line 2: not sent.*\nlines confirmed: 1; from line 2 on nothing was sent`, p.Stderr.String())

	p = g.outside("one\ntwo\n", "send", "--replies", "2")
	p.RequireExit(1)
	assert.Contains(t, p.Stderr.String(), "lines confirmed: 0; line 1 was delivered, with too few replies; from line 2 on nothing was sent")
}

func TestClientsGetNoneOfTheGroupsTraffic(t *testing.T) {
	t.Parallel()
	const lines = harness.PerSecond / 2
	g := newGroup(t, "ab")
	members := g.Found()
	watcher := g.watch("/quiet")
	received := func() int {
		snmp, err := os.ReadFile(fmt.Sprintf("/proc/%d/net/netstat", watcher.Cmd.Process.Pid))
		require.NoError(t, err)
		rows := regexp.MustCompile(`IpExt: (.*)`).FindAllStringSubmatch(string(snmp), 2)
		n, err := strconv.Atoi(strings.Fields(rows[1][1])[slices.Index(strings.Fields(rows[0][1]), "InMcastPkts")])
		require.NoError(t, err)
		return n
	}
	harness.Traffic(members...)
	harness.AwaitProgress(lines, members...)
	assert.Zero(t, received())

	// The counter does count, once something on that host joins the group.
	g.Start("c")
	harness.Await(t, "multicast to reach a joiner", func() bool { return received() > 0 })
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
		out, err := harness.Urgcnode(t, strings.Fields(args)...).CombinedOutput()
		var exit *exec.ExitError
		require.ErrorAs(t, err, &exit, args)
		assert.Equal(t, 2, exit.ExitCode(), args)
		assert.Contains(t, string(out), cure)
	}
}
