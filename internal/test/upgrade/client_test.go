//go:build linux

package upgrade

import (
	"strings"
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/urgc/urgc/internal/test/harness"
)

func TestOldClientsOfNewMembers(t *testing.T) {
	eachRelease(t, func(t *testing.T, old *release) { serveClients(t, today, old) })
}

func TestNewClientsOfOldMembers(t *testing.T) {
	eachRelease(t, func(t *testing.T, old *release) { serveClients(t, old, today) })
}

func serveClients(t *testing.T, members, clients *release) {
	g := newGroup(t, setup{})
	g.found(members)
	harness.Await(t, "a healthy status", func() bool {
		status := g.command(clients, "a", "status", "--http", httpAddr)
		<-status.Exited
		return status.Cmd.ProcessState.Success() && strings.HasPrefix(status.Stdout.String(), "healthy")
	})

	send := func(subject string, lines ...string) (sent []message) {
		confirmed := g.send(clients, strings.Join(lines, "\n")+"\n", "--subject", subject)
		require.Len(t, confirmed, len(lines))
		for i, c := range confirmed {
			sent = append(sent, message{"message", c.Order, "client", lines[i]})
		}
		return sent
	}
	live := g.watch(clients, "/news/*")
	news := send("/news/today", "one", "", strings.Repeat("many datagrams ", 20_000))
	send("/other", "fits no pattern")
	news = append(news, send("/news/late", "two")...)
	requirePrints(live, news)
	requirePrints(g.watch(clients, "/news/**", "--from", "1"), news)
	g.readAll(clients)

	first, second := g.watch(clients, "/jobs", "--queue", "q"), g.watch(clients, "/jobs", "--queue", "q")
	jobs := send("/jobs", "0", "1", "2")
	first.Signal(syscall.SIGTERM)
	first.RequireExit(0)
	jobs = append(jobs, send("/jobs", "3", "4")...)
	requirePrints(first, []message{jobs[0], jobs[2]})
	requirePrints(second, []message{jobs[1], jobs[3], jobs[4]})

	// Whichever member the clients have chosen, they lose it.
	watcher, client := g.watch(clients, "/x"), g.load(clients, "x", 0)
	require.NoError(t, g.LAN.SetLoss(0.02))
	for _, name := range founders {
		client.awaitProgress(20)
		watcher.AwaitLines(client.Input.Count())
		g.stop(name)
		harness.AwaitView(g.members(name)...)
		g.start(members, name)
		harness.AwaitView(g.members()...)
	}
	client.awaitProgress(20)
	confirmed := client.finish()
	requirePrints(watcher, client.requireDelivered(confirmed, g.Settle(g.members()...)))
}
