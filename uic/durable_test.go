package uic_test

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/urgc/urgc/uic"
)

// durable gives each name a directory, and any process with that name the same.
func (g *group) durable() option {
	root := g.base.TempDir
	return func(c *uic.Config) { c.DataDir = filepath.Join(root, c.Name) }
}

func small(c *uic.Config) { c.HistoryBytes, c.RetainBytes = 256<<10, 1<<20 }

func from(order uic.Order) option { return func(c *uic.Config) { c.From = order } }

func closeAll(t *testing.T, nodes ...*node) {
	for _, n := range nodes {
		require.NoError(t, n.Close())
	}
}

func sizeOf(t *testing.T, dir string) (total int64) {
	files, err := os.ReadDir(dir)
	require.NoError(t, err)
	for _, f := range files {
		info, err := f.Info()
		require.NoError(t, err)
		total += info.Size()
	}
	return total
}

// fill orders count messages of 10 KiB.
func (n *node) fill(count int, subject string) {
	for i := range count {
		_, err := n.Request(n.g.ctx, uic.Message{Subject: subject, Data: fmt.Appendf(nil, "%10240d", i)})
		require.NoError(n.g.t, err)
	}
}

func TestARestartReplaysWithNoTickets(t *testing.T) {
	inBubble(t, func(t *testing.T, g *group) {
		disk := g.durable()
		a, b, c := g.three(disk)
		a.say("one")
		b.say("two")
		closeAll(t, a, b, c)

		a, c = g.open("a", disk).read(), g.open("c", disk).read()
		assert.Equal(t, uic.Order(4), a.say("three"))
		g.level(a, c)
		assert.Equal(t, []string{"one", "two", "three", "level"}, c.texts())
		var tickets []uic.Ticket
		for _, ind := range a.only(uic.KindMessage) {
			tickets = append(tickets, ind.Ticket)
		}
		assert.Equal(t, []uic.Ticket{0, 0, 1, 2}, tickets)
		assert.Len(t, a.only(uic.KindView), 1)
	})
}

func TestFromResumesExactlyOrReportsTheGap(t *testing.T) {
	inBubble(t, func(t *testing.T, g *group) {
		disk := g.durable()
		a := g.found("a", disk, small)[0].read()
		a.fill(300, "")
		end := g.level(a)
		synctest.Wait()
		status := a.Status().Disk
		assert.Greater(t, status.Syncs, uint64(300))
		closeAll(t, a)
		const endMarker = 16
		assert.Equal(t, sizeOf(t, filepath.Join(g.base.TempDir, "a")), status.Bytes+endMarker)
		g.nodes = nil // they do not begin at 1, as the group's own check requires

		first := func(order uic.Order) uic.Indication {
			n := g.open("a", disk, small, from(order)).read()
			defer func() { closeAll(t, n); g.nodes = nil }()
			for len(n.indications()) == 0 {
				end = n.say("more")
			}
			return n.indications()[0]
		}
		assert.Equal(t, status.Oldest-1, first(1).Order, "the gap ends where the log begins")
		for _, order := range []uic.Order{end - 40, end, end + 20} {
			ind := first(order)
			assert.Equal(t, uic.KindMessage, ind.Kind)
			assert.Equal(t, order, ind.Order)
		}
		for _, order := range []uic.Order{0, 7} {
			ind := first(order)
			assert.Equal(t, uic.KindGap, ind.Kind)
			assert.Equal(t, max(order, 1), ind.GapFrom)
			assert.Greater(t, ind.Order, uic.Order(150))
		}
	})
}

func TestARestartRestoresTheLastSnapshot(t *testing.T) {
	inBubble(t, func(t *testing.T, g *group) {
		disk := g.durable()
		a, b, c := g.three(disk, small, withLedger)
		a.fill(300, "")
		g.level(a, b, c)
		closeAll(t, a, b, c)

		a2, b2 := g.open("a", disk, small, withLedger).read(), g.open("b", disk, small, withLedger).read()
		assert.Greater(t, a2.first(uic.KindRestored).Order, uic.Order(150))
		g.until("all is replayed", func() bool { return a2.order() == a.order() && b2.order() == a.order() })
		assert.Equal(t, a.state.sum.Load(), a2.state.sum.Load())
		assert.Equal(t, a.state.sum.Load(), b2.state.sum.Load())
		closeAll(t, a2, b2)

		states, err := filepath.Glob(filepath.Join(g.base.TempDir, "a", "*.state"))
		require.NoError(t, err)
		for _, path := range states {
			data, err := os.ReadFile(path)
			require.NoError(t, err)
			data[len(data)/2] ^= 1
			require.NoError(t, os.WriteFile(path, data, 0o600))
		}
		a3 := g.open("a", disk, small, withLedger).read()
		a3.untilLogged("damaged")
		assert.Empty(t, a3.indications())
		b3, c3 := g.open("b", disk, small, withLedger).read(), g.open("c", disk, small, withLedger).read()
		a3.first(uic.KindRestored)
		g.level(a3, b3, c3)
		assert.Equal(t, b3.state.sum.Load(), a3.state.sum.Load())
	})
}

func TestAGroupOfOneCanStartAfterItsDamage(t *testing.T) {
	inBubble(t, func(t *testing.T, g *group) {
		disk, segments := g.durable(), func(c *uic.Config) { c.HistoryBytes = 256 << 10 }
		a := g.found("a", disk, segments)[0].read()
		a.fill(40, "")
		end := g.level(a)
		closeAll(t, a)
		g.nodes = nil // they do not all begin at 1, as the group's own check requires
		logs, err := filepath.Glob(filepath.Join(g.base.TempDir, "a", "*.log"))
		require.NoError(t, err)
		for _, path := range logs[:3] {
			require.NoError(t, os.Truncate(path, 30))
		}

		a = g.open("a", disk, segments).read()
		err = a.ending()
		assert.ErrorIs(t, err, uic.ErrDamaged)
		assert.ErrorContains(t, err, "--from")
		closeAll(t, a)

		a = g.open("a", disk, segments, from(end)).read()
		assert.Equal(t, end+1, a.say("more"))
		time.Sleep(time.Minute)
		assert.True(t, a.Status().Disk.Damaged)
		closeAll(t, a)
		g.nodes = nil
	})
}

func TestAnExcludedMemberReturnsByItselfWithNoGap(t *testing.T) {
	inBubble(t, func(t *testing.T, g *group) {
		disk, short := g.durable(), func(c *uic.Config) { c.HistoryBytes = 256 << 10 }
		a, b, c := g.three(disk, short, withLedger)
		g.isolate(c)
		g.untilView("a,b", a)
		a.fill(200, "")
		g.net.Heal()
		g.untilView("a,b,c", a, c)
		g.level(c, a, b)
		assert.Equal(t, a.texts(), c.texts())
		assert.Equal(t, a.state.sum.Load(), c.state.sum.Load())

		require.NoError(t, b.Leave(g.ctx))
		a.fill(50, "")
		b = g.open("b", disk, short).read()
		g.level(b, a)
		assert.Equal(t, a.texts(), b.texts())
	})
}

func TestBeyondEveryDiskIsAGapAtTheStartAndSuicideLater(t *testing.T) {
	// One that was excluded still has its first event. A voter has moved its log on, to vote.
	for minVoters, gapFrom := range map[int]uic.Order{2: 2, 3: 1} {
		inBubble(t, func(t *testing.T, g *group) {
			g.base.MinVoters = minVoters
			disk := g.durable()
			a, _, c := g.three(disk, small)
			g.isolate(c)
			g.untilView("a,b", a)
			a.fill(300, "")
			g.net.Heal()
			assert.ErrorIs(t, c.ending(), uic.ErrHistoryLost)
			closeAll(t, c)

			c = g.open("c", disk, small).read()
			g.level(c, a)
			assert.Equal(t, gapFrom, c.first(uic.KindGap).GapFrom)
		})
	}
}

func TestEveryMemberLeavesAndTheGroupResumes(t *testing.T) {
	inBubble(t, func(t *testing.T, g *group) {
		disk := g.durable()
		a, b, c := g.three(disk)
		for _, n := range []*node{a, b, c} {
			n.submit("from " + n.name)
			require.NoError(t, n.Leave(g.ctx))
		}
		a, b = g.open("a", disk).read(), g.open("b", disk).read()
		time.Sleep(10 * time.Second)
		c = g.open("c", disk).read()
		g.untilView("a,b,c", a, b, c)
		g.level(a, b, c)
		assert.Equal(t, []string{"from a", "from b", "from c", "level"}, a.texts())
	})
}

func TestARetryAcrossAnOutageRunsOnce(t *testing.T) {
	inBubble(t, func(t *testing.T, g *group) {
		disk, replies := g.durable(), func(c *uic.Config) { c.Replies = true }
		a, b, c := g.three(disk, replies)
		client := g.dial()
		call := client.start("pay")
		order := a.first(uic.KindMessage).Order
		g.level(a, b, c)
		closeAll(t, a, b, c) // nobody has replied

		a, b = g.open("a", disk, replies).read(), g.open("b", disk, replies).read()
		for _, n := range []*node{a, b} {
			n.first(uic.KindMessage)
			require.NoError(t, n.Reply(order, []byte("paid")))
		}
		confirm, err := call.Await(g.ctx)
		require.NoError(t, err)
		assert.Equal(t, order, confirm.Order)
		assert.Equal(t, "paid", string(confirm.Reply))
		g.level(a, b)
		assert.Equal(t, []string{"pay", "level", "level"}, b.texts())
	})
}

// A member that is alone keeps its identity when it starts again in one process.
func TestAReplayedRepeatConfirmsNothing(t *testing.T) {
	inBubble(t, func(t *testing.T, g *group) {
		a := g.found("a", g.durable(), func(c *uic.Config) { c.MaxStall, c.Rejoin = time.Second, true })[0]
		first := a.once("key", "twice")
		assert.Equal(t, first, a.once("key", "twice"))
		for range 3 {
			a.submit(strings.Repeat("x", 400<<10))
		}
		a.untilLogged("joining again")
		a.read()
		g.until("it is back", func() bool { return len(a.texts()) == 4 })
		ticket := a.submit("next")
		g.until("it is delivered", func() bool { return len(a.texts()) == 5 })
		assert.Equal(t, ticket, a.only(uic.KindMessage)[4].Ticket)
	})
}

func TestASubscriberCatchesUpFromTheDisk(t *testing.T) {
	inBubble(t, func(t *testing.T, g *group) {
		a := g.found("a", g.durable(), small)[0].read()
		a.fill(300, "/news")
		end := g.level(a) - 1
		for _, start := range []uic.Order{end - 70, 2} {
			sub, err := g.dial().Subscribe(g.ctx, uic.SubscribeOptions{Pattern: "/news", From: start})
			require.NoError(t, err)
			next, gaps := start, 0
			for ind, err := range sub.Indications(g.ctx) {
				require.NoError(t, err)
				if ind.Kind == uic.KindGap {
					assert.Equal(t, next, ind.GapFrom)
					assert.Less(t, ind.Order, end-70)
					gaps++
				} else {
					require.Equal(t, next, ind.Order)
					require.Equal(t, fmt.Sprint(next-2), strings.TrimSpace(string(ind.Data)))
				}
				if next = ind.Order + 1; next > end {
					break
				}
			}
			assert.Equal(t, start == 2, gaps == 1)
		}
	})
}

func TestDurableSettings(t *testing.T) {
	inBubble(t, func(t *testing.T, g *group) {
		dir := t.TempDir()
		g.found("a", func(c *uic.Config) { c.DataDir = dir })
		for phrase, cfg := range map[string]uic.Config{
			"set DataDir too":          {From: 3},
			"at least 1 MiB":           {DataDir: dir, RetainBytes: 5},
			"leave From out":           {DataDir: dir, From: 3, State: &ledger{}},
			"another process is using": {DataDir: dir},
			"can write to":             {DataDir: filepath.Join(dir, "lock", "below")},
		} {
			cfg.Name, cfg.Insecure, cfg.Transport = "a", true, g.net.Attach()
			_, err := uic.Open(cfg)
			assert.ErrorIs(t, err, uic.ErrConfig)
			assert.ErrorContains(t, err, phrase)
		}
	})
}
