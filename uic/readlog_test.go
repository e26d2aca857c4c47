package uic_test

import (
	"bytes"
	"context"
	"iter"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/urgc/urgc/uic"
)

// gather reads a loop that must end by itself, and keeps what all members agree on.
func gather(t *testing.T, loop iter.Seq2[uic.Indication, error]) (seen []uic.Indication) {
	t.Helper()
	for ind, err := range loop {
		require.NoError(t, err)
		seen = append(seen, shared(ind)...)
	}
	return seen
}

func shared(list ...uic.Indication) (out []uic.Indication) {
	for _, ind := range list {
		ind.More, ind.Ticket, ind.Data = false, 0, append([]byte{}, ind.Data...)
		out = append(out, ind)
	}
	return out
}

func (g *group) bounded(through subscriber, options uic.SubscribeOptions) []uic.Indication {
	g.t.Helper()
	return gather(g.t, g.subscribe(through, options).Indications(g.ctx))
}

// mix sends every kind of message, over many small segments.
func (n *node) mix(client *outsider) {
	for i := range 10 {
		n.fill(3, "")
		n.fill(1, "/big")
		for j := range 50 {
			n.submit(strconv.Itoa(j))
		}
		n.say("")
		client.ask(strconv.Itoa(i))
	}
	n.say(strings.Repeat("longer than a segment ", 5000))
}

func shortHistory(c *uic.Config) { c.HistoryBytes = 128 << 10 }

func TestReadLogYieldsWhatWasDelivered(t *testing.T) {
	inBubble(t, func(t *testing.T, g *group) {
		disk := g.durable()
		a, b, _ := g.three(disk, shortHistory)
		client := g.dial()
		b.mix(client)
		g.untilView("a,b,c,d", g.open("d", disk, shortHistory).read())
		a.mix(client)
		last := g.level(a)
		want := shared(a.indications()...)
		require.Len(t, want, int(last))
		for _, from := range []uic.Order{0, 1, 2, 77, last / 2, last} {
			assert.Equal(t, want[max(from, 1)-1:], gather(t, a.ReadLog(g.ctx, from)), from)
		}
		assert.Empty(t, gather(t, a.ReadLog(g.ctx, last+1)))
		for _, err := range a.ReadLog(g.ctx, 5) {
			require.NoError(t, err)
			a.say("a loop that stands still holds nothing back")
			break
		}
		for _, err := range g.open("e").read().ReadLog(g.ctx, 1) {
			assert.ErrorIs(t, err, uic.ErrConfig)
		}
	})
}

// requireWholeOrGaps holds seen against every event from 1 on, and counts its gaps.
func requireWholeOrGaps(t *testing.T, events, seen []uic.Indication, next uic.Order) (gaps int) {
	t.Helper()
	for _, ind := range seen {
		if ind.Kind == uic.KindGap {
			gaps++
			require.Equal(t, next, ind.GapFrom)
		} else {
			require.Equal(t, shared(events[next-1])[0], ind)
		}
		next = ind.Order + 1
	}
	require.Equal(t, len(events)+1, int(next))
	require.Equal(t, uic.KindMessage, seen[len(seen)-1].Kind)
	return gaps
}

func TestWhatTheLogDropsUnderAReaderIsAGap(t *testing.T) {
	inBubble(t, func(t *testing.T, g *group) {
		a := g.found("a", g.durable(), small)[0].read()
		a.fill(50, "")
		var seen []uic.Indication
		for ind, err := range a.ReadLog(g.ctx, 1) {
			require.NoError(t, err)
			if seen = append(seen, shared(ind)...); ind.Order == 2 {
				a.fill(200, "")
				synctest.Wait()
			}
		}
		assert.Equal(t, 1, requireWholeOrGaps(t, a.indications(), seen, 1))
	})
}

func TestDamageOnDiskIsAGapForReaders(t *testing.T) {
	for name, harm := range map[string]func(path string, data []byte) error{
		"flipped": func(path string, data []byte) error { data[len(data)/2] ^= 1; return os.WriteFile(path, data, 0o600) },
		"cut":     func(path string, data []byte) error { return os.WriteFile(path, data[:len(data)/2], 0o600) },
		"removed": func(path string, _ []byte) error { return os.Remove(path) },
	} {
		t.Run(name, func(t *testing.T) {
			inBubble(t, func(t *testing.T, g *group) {
				a := g.found("a", g.durable(), small)[0].read()
				a.fill(50, "")
				last := g.level(a)
				synctest.Wait()
				files, err := filepath.Glob(filepath.Join(g.base.TempDir, "a", "*.log"))
				require.NoError(t, err)
				path := files[len(files)/2]
				data, err := os.ReadFile(path)
				require.NoError(t, err)
				require.NoError(t, harm(path, bytes.Clone(data)))

				assert.Equal(t, 1, requireWholeOrGaps(t, a.indications(), gather(t, a.ReadLog(g.ctx, 1)), 1))
				assert.Contains(t, a.log.String(), "a reader of the log gets a gap")
				seen := g.bounded(g.dial(), uic.SubscribeOptions{All: true, From: 2, Until: last})
				assert.Equal(t, 1, requireWholeOrGaps(t, a.indications(), seen, 2))
				a.say("still at work")
			})
		})
	}
}

func TestDamageThatAReaderMeetsIsMendedAtOnce(t *testing.T) {
	inBubble(t, func(t *testing.T, g *group) {
		a, _, _ := g.three(g.durable(), small)
		a.fill(50, "")
		g.level(a)
		synctest.Wait()
		files, err := filepath.Glob(filepath.Join(g.base.TempDir, "a", "*.log"))
		require.NoError(t, err)
		data, err := os.ReadFile(files[len(files)/2])
		require.NoError(t, err)
		data[len(data)/2] ^= 1
		require.NoError(t, os.WriteFile(files[len(files)/2], data, 0o600))

		assert.Equal(t, 1, requireWholeOrGaps(t, a.indications(), gather(t, a.ReadLog(g.ctx, 1)), 1))
		time.Sleep(5 * time.Second) // the background check has not begun by then
		assert.Equal(t, shared(a.indications()...), gather(t, a.ReadLog(g.ctx, 1)))
	})
}

func TestANewMemberServesWhatItHasCopied(t *testing.T) {
	inBubble(t, func(t *testing.T, g *group) {
		disk := g.durable()
		a, b, _ := g.three(disk, shortHistory)
		b.mix(g.dial())
		d := g.open("d", disk, shortHistory).read()
		g.untilView("a,b,c,d", d)
		last := g.level(a, d)
		g.until("d has the whole log", func() bool {
			return requireWholeOrGaps(t, a.indications(), gather(t, d.ReadLog(g.ctx, 1)), 1) == 0
		})
		assert.Equal(t, shared(a.only(uic.KindMessage)...), g.bounded(d, uic.SubscribeOptions{All: true, From: 1, Until: last}))
	})
}

func TestASubscriptionEndsAfterUntil(t *testing.T) {
	inBubble(t, func(t *testing.T, g *group) {
		a, _, _ := g.three()
		one, between, two := a.publish("/x", "one"), a.say("no subject"), a.publish("/x", "two")
		for _, through := range []subscriber{g.dial(), a} {
			texts := func(from, until uic.Order) []string {
				return textsOf(g.bounded(through, uic.SubscribeOptions{Pattern: "/x", From: from, Until: until}))
			}
			assert.Equal(t, []string{"one"}, texts(1, one))
			assert.Equal(t, []string{"one"}, texts(1, between))
			assert.Equal(t, []string{"two"}, texts(two, two))
			assert.Empty(t, texts(0, one), "the present is beyond it")

			now := a.say("now")
			w := g.subscribe(through, uic.SubscribeOptions{Pattern: "/y", From: now, Until: now + 2})
			ended := g.begin(func() error {
				assert.Equal(t, []string{"three"}, textsOf(gather(t, w.Indications(g.ctx))))
				return nil
			})
			a.publish("/y", "three")
			time.Sleep(3 * time.Second)
			require.Empty(t, ended)
			a.say("the last, which does not fit")
			require.NoError(t, <-ended)
		}
		for _, bad := range []uic.SubscribeOptions{
			{Pattern: "/x", From: 3, Until: 2}, {Pattern: "/x", Queue: "q", Until: 2}, {Pattern: "/x", All: true}, {Queue: "q", All: true},
		} {
			_, err := a.Subscribe(g.ctx, bad)
			assert.ErrorIs(t, err, uic.ErrConfig, "%+v", bad)
		}
	})
}

func TestAllOutlivesItsMemberWithNoGap(t *testing.T) {
	inBubble(t, func(t *testing.T, g *group) {
		nodes := g.found("a,b,c,d,e")
		for _, n := range nodes {
			n.read()
		}
		watching, client := g.dial(), g.dial()
		w := g.subscribe(watching, uic.SubscribeOptions{All: true}).read()
		nodes[0].mix(client)
		time.Sleep(30 * time.Second) // longer than a member keeps every message unasked
		// Its own member is one of them, and the others go on while it is cut off.
		for i := range 2 {
			g.isolate(&node{end: watching.Endpoint})
			nodes[4].say("while it is away")
			closeAll(t, nodes[i])
			g.net.Partition()
			w.upTo(nodes[4].say("back"))
		}
		seen := w.upTo(g.level(nodes[4]))
		assert.Equal(t, shared(nodes[4].only(uic.KindMessage)...), shared(seen...))
	})
}

func TestAllIsKeptOnlyWhileSomebodyWantsIt(t *testing.T) {
	inBubble(t, func(t *testing.T, g *group) {
		a := g.found("a")[0].read()
		before := a.say("before")
		w := g.subscribe(a, uic.SubscribeOptions{All: true})
		during := a.say("during")
		again := uic.SubscribeOptions{All: true, From: before, Until: during}
		seen := g.bounded(a, again)
		require.Equal(t, []string{"", "during"}, textsOf(seen))
		assert.Equal(t, shared(uic.Indication{Kind: uic.KindGap, GapFrom: before, Order: before}), seen[:1])

		require.NoError(t, w.Close())
		time.Sleep(time.Minute)
		a.say("after")
		assert.Equal(t, shared(uic.Indication{Kind: uic.KindGap, GapFrom: before, Order: during}), g.bounded(a, again))
	})
}

func TestAllReachesBackThroughTheDiskAndJoinsThePresent(t *testing.T) {
	inBubble(t, func(t *testing.T, g *group) {
		a, b, _ := g.three(g.durable(), shortHistory)
		client := g.dial()
		b.mix(client)
		stop := g.load(b, 3000, time.Millisecond)
		watchers := []*watcher{
			g.subscribe(client, uic.SubscribeOptions{All: true, From: 1}).read(),
			g.subscribe(a, uic.SubscribeOptions{All: true, From: 1}).read(),
		}
		late := g.subscribe(client, uic.SubscribeOptions{All: true, From: 1})
		time.Sleep(200 * time.Millisecond)
		stop()
		last := g.level(a)
		for _, w := range append(watchers, late.read()) {
			assert.Equal(t, shared(a.only(uic.KindMessage)...), shared(w.upTo(last)...))
		}
		ctx, cancel := context.WithCancel(g.ctx)
		cancel()
		for _, err := range a.ReadLog(ctx, 1) {
			assert.ErrorIs(t, err, context.Canceled)
		}
	})
}
