package uic_test

import (
	"context"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/urgc/urgc/uic"
)

func TestFoundersWaitForEachOther(t *testing.T) {
	inBubble(t, func(t *testing.T, g *group) {
		g.base.Peers = []string{"c", "a", "b"}
		a, b := g.open("a").read(), g.open("b").read()
		early := a.beginRequest(g.ctx, "early")
		a.untilLogged(`waiting for founders" member=a members=[c]`)
		assert.Equal(t, []string{"c"}, b.Status().WaitingFor)
		assert.Empty(t, a.indications())

		c := g.open("c").read()
		require.NoError(t, <-early)
		view := c.first(uic.KindView)
		assert.EqualValues(t, 1, view.Order)
		assert.Equal(t, &uic.View{Number: 1, Members: []string{"a", "b", "c"}}, view.View)
	})
}

func TestMismatchIsNamed(t *testing.T) {
	for phrase, differ := range map[string]option{
		"the same key":             func(c *uic.Config) { c.Key = uic.NewKey() },
		"insecure mode":            func(c *uic.Config) { c.Key, c.Insecure = uic.Key{}, true },
		"another cluster name":     func(c *uic.Config) { c.Cluster = "other" },
		"another list of founders": func(c *uic.Config) { c.Peers = []string{"a", "b", "z"} },
	} {
		t.Run(phrase, func(t *testing.T) {
			inBubble(t, func(t *testing.T, g *group) {
				g.base.Peers = []string{"a", "b"}
				for _, n := range []*node{g.open("a"), g.open("b", differ)} {
					n.untilLogged(phrase)
					assert.Zero(t, n.Status().View)
				}
			})
		})
	}
}

func TestJoinerIsToldItsGap(t *testing.T) {
	inBubble(t, func(t *testing.T, g *group) {
		a, b, c := g.three()
		stop := g.load(a, 3000, time.Millisecond)
		d := g.open("d").read()
		g.level(d, a, b, c)
		stop()
		gap, view := d.indications()[0], d.indications()[1]
		assert.Equal(t, uic.KindGap, gap.Kind)
		assert.Equal(t, [2]uic.Order{1, view.Order - 1}, [2]uic.Order{gap.GapFrom, gap.Order})
		assert.Equal(t, &uic.View{Number: 2, Members: []string{"a", "b", "c", "d"}}, view.View)
	})
}

func TestLeaveOrdersWhatWasAccepted(t *testing.T) {
	inBubble(t, func(t *testing.T, g *group) {
		a, b, c := g.three()
		g.net.SetLoss(0.05)
		var last uic.Ticket
		for i := range 2000 {
			last = c.submit(fmt.Sprintf("%500d", i))
		}
		start := time.Now()
		require.NoError(t, c.Leave(g.ctx))
		assert.NoError(t, c.Await(g.ctx, last))
		assertFate(t, <-c.beginRequest(g.ctx, "late"), uic.ErrNotSent, uic.ErrClosed)
		assert.ErrorIs(t, c.ending(), uic.ErrClosed)
		assert.NoError(t, c.Leave(g.ctx), "a second Leave")

		seen := c.indications()
		assert.Equal(t, &uic.View{Number: 2, Members: []string{"a", "b"}}, seen[len(seen)-1].View)
		g.level(a, b)
		assert.Len(t, a.texts(), 2001)
		assert.Less(t, time.Since(start), 3*time.Second, "nobody waited for an exclusion")
	})
}

func TestEveryoneLeavesAtOnce(t *testing.T) {
	for _, names := range []string{"a", "a,b", "a,b,c", "a,b,c,d,e"} {
		t.Run(names, func(t *testing.T) {
			inBubble(t, func(t *testing.T, g *group) {
				nodes := g.found(names)
				results := make(chan error)
				for _, n := range nodes {
					n.read().submit("farewell from " + n.name)
					g.tasks.Go(func() { results <- n.Leave(g.ctx) })
				}
				for range nodes {
					assert.NoError(t, <-results)
				}
				for _, n := range nodes {
					assert.ErrorIs(t, n.ending(), uic.ErrClosed)
					assert.Contains(t, n.texts(), "farewell from "+n.name)
				}
			})
		})
	}
}

func TestMembersLeaveDownToTheLast(t *testing.T) {
	inBubble(t, func(t *testing.T, g *group) {
		a, b, c := g.three()
		require.NoError(t, a.Leave(g.ctx))
		g.level(b, c)
		require.NoError(t, b.Leave(g.ctx))
		g.level(c)
		assert.Equal(t, uic.View{Number: 3, Members: []string{"c"}}, c.Status().View)
		require.NoError(t, c.Leave(g.ctx))
	})
}

func TestLeaveBeforeJoining(t *testing.T) {
	inBubble(t, func(t *testing.T, g *group) {
		a := g.open("a").read()
		waiting := a.beginRequest(g.ctx, "never")
		require.NoError(t, a.Leave(g.ctx))
		assertFate(t, <-waiting, uic.ErrNotSent, uic.ErrClosed)
		assert.ErrorIs(t, a.ending(), uic.ErrClosed)
		assert.Empty(t, a.indications())
	})
}

func TestLeaveThatIsCutShortSaysSo(t *testing.T) {
	inBubble(t, func(t *testing.T, g *group) {
		a, b, _ := g.three()
		g.net.SetLoss(1)
		ticket := a.submit("stuck")
		brief, cancel := context.WithTimeout(g.ctx, time.Second)
		defer cancel()
		assert.ErrorIs(t, a.Leave(brief), context.DeadlineExceeded)
		assertFate(t, a.Await(g.ctx, ticket), uic.ErrOutcomeUnknown, uic.ErrClosed)

		leaving := g.begin(func() error { return b.Leave(g.ctx) })
		require.NoError(t, b.Close())
		assert.ErrorIs(t, <-leaving, uic.ErrClosed)
	})
}

func TestRollingRestartLosesNothing(t *testing.T) {
	inBubble(t, func(t *testing.T, g *group) {
		a, b, c := g.three(withLedger)
		nodes := []*node{a, b, c}
		for i, n := range nodes {
			stop := g.load(nodes[(i+1)%3], 100, time.Millisecond)
			n.submit("before the restart")
			require.NoError(t, n.Leave(g.ctx))
			nodes[i] = g.open(n.name, withLedger).read()
			nodes[i].say("after it")
			stop()
		}
		g.assertOneState(nodes...)
	})
}

func TestRejoinReportsTheExactGap(t *testing.T) {
	inBubble(t, func(t *testing.T, g *group) {
		g.base.Rejoin = true
		a, b, c := g.three()
		before := g.level(a, b, c)
		g.isolate(c)
		a.say("missed")
		g.untilView("a,b", a, b)
		a.say("missed too")
		counters := c.Status().Counters
		g.net.Heal()

		gap := c.first(uic.KindGap)
		g.level(c, a, b)
		seen := c.indications()
		i := slices.IndexFunc(seen, func(ind uic.Indication) bool { return ind.Kind == uic.KindGap })
		assert.Greater(t, gap.GapFrom, before)
		assert.Equal(t, before+3, gap.Order)
		assert.Equal(t, &uic.View{Number: 3, Members: []string{"a", "b", "c"}}, seen[i+1].View)
		assert.NotContains(t, c.texts(), "missed too")
		assert.Len(t, c.only(uic.KindMajorityRegained), len(c.only(uic.KindMajorityLost)))
		assert.NoError(t, c.Err())
		assert.Greater(t, c.Status().Counters.SentDatagrams, counters.SentDatagrams, "counters outlive an incarnation")
	})
}

func TestTwoSecondsOfSilenceExcludeNobodyThenOrLater(t *testing.T) {
	inBubble(t, func(t *testing.T, g *group) {
		a, b, c := g.three()
		stop := g.load(a, 100, 20*time.Millisecond)
		g.isolate(c)
		time.Sleep(2 * time.Second)
		g.net.Heal()
		time.Sleep(4 * time.Second)
		stop()
		g.level(c, a, b)
		assert.Len(t, a.only(uic.KindView), 1)
	})
}

func TestPauseBeyondTheHistoryIsSuicide(t *testing.T) {
	inBubble(t, func(t *testing.T, g *group) {
		g.base.HistoryBytes, g.base.ExcludeAfter = 64<<10, time.Hour
		a, b, c := g.three()
		g.isolate(c)
		stop := g.load(a, 1000, 5*time.Millisecond)
		time.Sleep(3 * time.Second)
		stop()
		g.net.Heal()
		assert.ErrorIs(t, c.ending(), uic.ErrHistoryLost)
		g.untilView("a,b", a, b)
	})
}

func TestMajorityLostAndRegained(t *testing.T) {
	inBubble(t, func(t *testing.T, g *group) {
		a, b, c := g.three()
		assert.ErrorIs(t, a.ForceNewGroup(), uic.ErrHasMajority)
		g.net.SetLoss(1)
		waiting := a.beginRequest(g.ctx, "patient")
		time.Sleep(10 * time.Second)
		for _, n := range g.nodes {
			assert.Len(t, n.only(uic.KindMajorityLost), 1)
			assert.False(t, n.Status().Majority)
			assert.Empty(t, n.texts())
			assert.Contains(t, n.log.String(), "lost the majority")
		}
		g.net.SetLoss(0)
		require.NoError(t, <-waiting)
		g.level(a, b, c)
		for _, n := range g.nodes {
			n.first(uic.KindMajorityRegained)
			assert.True(t, n.Status().Majority)
			assert.EqualValues(t, 1, n.Status().View.Number)
		}
	})
}

func TestForceNewGroup(t *testing.T) {
	inBubble(t, func(t *testing.T, g *group) {
		a, b, c := g.three()
		before := g.level(a, b, c)
		require.NoError(t, b.Close())
		require.NoError(t, c.Close())
		assert.ErrorIs(t, b.ForceNewGroup(), uic.ErrClosed)
		waiting := a.beginRequest(g.ctx, "patient")

		// Founders that restart must not form a group beside the survivor.
		b, c = g.open("b").read(), g.open("c").read()
		a.first(uic.KindMajorityLost)
		time.Sleep(10 * time.Second)
		require.Empty(t, b.indications())
		require.Equal(t, before, a.order())

		require.NoError(t, a.ForceNewGroup())
		require.NoError(t, <-waiting)
		g.untilView("a,b,c", a, b, c)
		g.level(b, a, c)
		assert.Equal(t, []string{"a"}, a.only(uic.KindView)[1].View.Members)
		assert.Equal(t, []string{"level", "patient", "level"}, a.texts())
	})
}

func TestNameTaken(t *testing.T) {
	inBubble(t, func(t *testing.T, g *group) {
		g.base.Rejoin = true
		a, b, c := g.three()
		twin := g.open("b").read()
		assertFate(t, <-twin.beginRequest(g.ctx, "never"), uic.ErrNotSent, uic.ErrNameTaken)
		assert.ErrorIs(t, twin.ending(), uic.ErrNameTaken)
		g.level(b, a, c)
		assert.Len(t, b.only(uic.KindView), 1)
	})
}

func TestRestartBeforeAnyoneNoticed(t *testing.T) {
	inBubble(t, func(t *testing.T, g *group) {
		a, b, c := g.three()
		require.NoError(t, c.Close())
		c = g.open("c").read()
		g.level(c, a, b)
		views := a.only(uic.KindView)
		require.Len(t, views, 3)
		assert.Equal(t, []string{"a", "b"}, views[1].View.Members)
	})
}
