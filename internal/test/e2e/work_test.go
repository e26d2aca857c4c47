//go:build linux

package e2e

import (
	"io"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/urgc/urgc/internal/test/harness"
	"github.com/urgc/urgc/internal/test/lab"
)

const printJob = `echo "$(cat)"`

// work runs a shell script for each job of the queue q.
func (g *group) work(script string, flags ...string) *harness.Process {
	g.T.Helper()
	p := g.outside("", slices.Concat([]string{"work", "/jobs/*", "--queue", "q", "--timeout", "45s"}, flags, []string{"--", "sh", "-c", script})...)
	p.AwaitLog("watching")
	return p
}

func (g *group) queues(status int, args ...string) string {
	g.T.Helper()
	return g.On(g.Host("a"), harness.Urgcnode(g.T, slices.Concat([]string{"queues"}, args, []string{"--http", loopback})...)).Result(status)
}

func stop(p *harness.Process) {
	p.T.Helper()
	p.Signal(syscall.SIGTERM)
	p.RequireExit(0)
}

func TestWorkRetriesSetsAsideAndRefuses(t *testing.T) {
	t.Parallel()
	g := newGroup(t, "a", "--http", loopback)
	g.Found()
	send := func(status int, input string, flags ...string) string {
		t.Helper()
		p := g.outside(input, append([]string{"send", "--subject", "/jobs/a", "--timeout", "45s"}, flags...)...)
		p.RequireExit(status)
		return p.Stderr.String()
	}
	assert.Regexp(t, `no such queue.*\nlines confirmed: 0; from line 1 on nothing was sent`, send(1, "x\ny", "--acks", "some"))

	w := g.work(`d=$(cat); echo "$d $JOB_TRY $JOB_SUBJECT $JOB_SENDER $JOB_ORDER"; case $d in bad) exit 3;; slow) sleep 100;; esac`,
		"--tries", "2", "--retry-delay", "1ms", "--job-timeout", "1s", "--max-jobs", "4")
	send(0, "good", "--acks", "all")
	assert.Contains(t, send(1, "bad", "--acks", "all"), `the queue "q" has set it aside`)
	assert.Contains(t, send(1, "slow", "--acks", "some"), "not acknowledged")
	assert.Equal(t, []string{"good 1 /jobs/a client 2", "bad 1 /jobs/a client 3", "bad 2 /jobs/a client 3", "slow 1 /jobs/a client 4", "slow 2 /jobs/a client 4"},
		w.AwaitLines(5))
	stop(w)
	assert.Regexp(t, `3 +client +/jobs/a +2 +failed +3 +bad\n4 .* slow\n$`, g.queues(0, "aside", "q"))
	assert.Equal(t, "slow", g.queues(0, "aside", "q", "4"))

	patient := g.outside("unheard", "send", "--subject", "/jobs/a", "--acks", "all", "--timeout", "0")
	patient.AwaitLog("waiting for a line to be acknowledged")
	g.awaitStatus(0, `round-robin +0 +1 `)
	patient.Signal(syscall.SIGINT)
	patient.RequireExit(1)
	assert.Regexp(t, `the queue "q" is full.*\nlines confirmed: 1; from line 2 on nothing was sent`, send(1, "kept\ntwo\nthree\n"))
	g.awaitStatus(1, `(?s)queue_full.*q +/jobs/\* +round-robin +0 +2 +0 +2 +1 +0.0 MiB, full`)
	assert.Equal(t, "dropped 1 job(s)\n", g.queues(0, "drop", "q", "4"))
	g.queues(1, "drop", "q", "4")
	assert.Equal(t, "retried 1 job(s)\n", g.queues(0, "retry", "q"))
	w = g.work(printJob)
	assert.Equal(t, []string{"unheard", "kept", "bad"}, w.AwaitLines(3))
	g.queues(0, "delete", "q")
	w.RequireExit(1)
	assert.Contains(t, w.Stderr.String(), `"q" was deleted`)
	assert.NotContains(t, g.queues(0), "/jobs")
}

func TestACommandEndsWithItsWorker(t *testing.T) {
	t.Parallel()
	g := newGroup(t, "a")
	g.Found()
	killed := g.work(`echo $$; exec sleep 100`, "--session-timeout", "1s")
	g.send("x", "--subject", "/jobs/a")
	pid := numberIn(t, killed.AwaitLines(1)[0])
	killed.Kill()
	harness.Await(t, "the command to end", func() bool { return !running(pid) })

	w := g.work(`sleep 100 & echo $!; wait`)
	pid = numberIn(t, w.AwaitLines(1)[0])
	w.Signal(syscall.SIGTERM)
	w.AwaitLog("taking no more")
	require.True(t, running(pid))
	w.Signal(syscall.SIGTERM)
	w.RequireExit(1)
	harness.Await(t, "the command's child to end", func() bool { return !running(pid) })
	assert.Equal(t, []string{"x 3"}, g.work(`echo "$(cat) $JOB_TRY"`).AwaitLines(1))
}

func TestNoJobIsLostToLossPausesPartitionsKillsAndAnOutage(t *testing.T) {
	slow(t)
	g := newDurable(t)
	members := g.up("abc")
	harness.AwaitView(members...)
	var workers []*harness.Process
	hire := func() *harness.Process {
		// A third of the first tries fail.
		w := g.work(`d=$(cat); [ $((JOB_ORDER % 3)) != 0 -o $JOB_TRY != 1 ] && echo "$d"`,
			"--parallel", "2", "--session-timeout", "1s", "--retry-delay", "1ms", "--tries", "100")
		workers = append(workers, w)
		return w
	}
	const batch = 40
	want := numbered(7 * batch)
	input, feed := io.Pipe()
	defer feed.Close()
	sender := g.Client(harness.Today(t), input, "send", "--subject", "/jobs/a", "--json", "--timeout", "45s", "--session-timeout", "1m")
	fed := 0
	more := func() {
		_, err := io.WriteString(feed, strings.Join(want[fed:fed+batch], "\n")+"\n")
		require.NoError(t, err)
		fed += batch
	}
	done := func() (lines []string) {
		for _, w := range workers {
			lines = append(lines, strings.Fields(w.Stdout.String())...)
		}
		slices.Sort(lines)
		return slices.Compact(lines)
	}
	await := func(count int) { harness.Await(t, "jobs to be done", func() bool { return len(done()) >= count }) }

	stop(hire())
	more() // with no worker
	sender.AwaitLines(fed)
	require.NoError(t, g.LAN.SetLoss(0.05))
	killed, paused := hire(), hire()
	more()
	await(10)
	killed.Kill()
	hire()
	more()
	paused.Pause()
	members[0].Pause()
	await(fed)
	members[0].Signal(syscall.SIGCONT)
	paused.Signal(syscall.SIGCONT)
	more()
	require.NoError(t, g.LAN.Partition(g.LAN.Hosts[1:2], []*lab.Host{g.Host("a"), g.Host("c"), g.LAN.Hosts[3]}))
	more()
	await(fed - batch)
	require.NoError(t, g.LAN.Heal())
	more()
	sender.AwaitLines(fed)
	harness.KillAll(append(members, paused))
	more()
	g.up("cb")
	require.NoError(t, feed.Close())
	sender.RequireExit(0)
	await(len(want))
	assert.ElementsMatch(t, want, done())
}

func TestTheStatusPageShowsQueuesAsText(t *testing.T) {
	slow(t)
	t.Parallel()
	g := newGroup(t, "a", "--http", loopback)
	b := g.browse(g.Host("a"))
	g.Found()
	stop(g.work("true", "--queue", "<i>q</i>"))
	g.send("1\n2\n3\n", "--subject", "/jobs/a")
	b.visit("http://" + loopback + "/")
	b.shows("#work:not([hidden]) #queues", "<i>q</i>/jobs/*0300")
	b.screenshot("queues")
}
