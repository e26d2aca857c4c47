package uic_test

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/urgc/urgc/uic"
)

func TestTwoOfThreeServeAfterEitherWasAway(t *testing.T) {
	inBubble(t, func(t *testing.T, g *group) {
		disk := g.durable()
		a, b, c := g.three(disk)
		client := g.dial()
		client.ask("all three")
		closeAll(t, c)
		g.untilView("a,b", a, b)
		assert.Equal(t, []string{"c"}, a.Status().AbsentVoters)
		assert.Equal(t, []string{"c"}, a.Status().Missing)
		replies, err := client.Gather(g.ctx, text("an absent voter is not waited for"), uic.AllReplies)
		require.NoError(t, err)
		assert.Len(t, replies, 2)
		assertFate(t, a.RemoveMember(g.ctx, "b"), uic.ErrNotSent, uic.ErrNeeded)

		closeAll(t, b)
		c = g.open("c", disk).read()
		a.say("a and c")
		g.untilView("a,c", a, c)
		g.level(a, c)
		assert.Equal(t, a.texts(), c.texts())
		assert.Equal(t, &uic.View{Number: 4, Members: []string{"a", "c"}}, a.only(uic.KindView)[3].View)
		assert.Equal(t, uic.ViewNumber(4), c.Status().View.Number)
	})
}

func TestSettingsThatMustAgreeAreCompared(t *testing.T) {
	for setting, odd := range map[string]option{
		"DataDir":   func(c *uic.Config) { c.DataDir = "" },
		"Replies":   func(c *uic.Config) { c.Replies = false },
		"MinVoters": func(c *uic.Config) { c.MinVoters = 2 },
	} {
		inBubble(t, func(t *testing.T, g *group) {
			disk := g.durable()
			g.base.Peers, g.base.Replies = []string{"a", "b"}, true
			a, b := g.open("a", disk).read(), g.open("b", disk, odd).read()
			g.untilView("a,b", a, b)
			g.until("each names the other", func() bool {
				return a.Status().Members[1].Differs == setting && b.Status().Members[0].Differs == setting
			})
			a.untilLogged("members=[b]")

			// One that joins a service only to listen gives no reply, and is no mistake.
			c := g.open("c", disk, func(c *uic.Config) { c.Replies = false }).read()
			g.untilView("a,b,c", a, c)
			g.until("it is heard", func() bool { return a.Status().Members[2].Features != 0 })
			if setting != "Replies" {
				assert.Empty(t, a.Status().Members[2].Differs)
			}
		})
	}
}

func TestTheOnlyHolderOfTheLogIsNotRemoved(t *testing.T) {
	inBubble(t, func(t *testing.T, g *group) {
		a := g.found("a", g.durable())[0].read()
		assertFate(t, a.RemoveMember(g.ctx, "a"), uic.ErrNotSent, uic.ErrNeeded)
		b := g.open("b").read()
		g.untilView("a,b", a, b)
		g.until("it is heard", func() bool { return b.Status().Members[0].Durable })
		err := b.RemoveMember(g.ctx, "a")
		assertFate(t, err, uic.ErrNotSent, uic.ErrNeeded)
		assert.ErrorContains(t, err, "only a holds the whole log")
	})
}

func TestRemovalsAtOnceLeaveOneMember(t *testing.T) {
	inBubble(t, func(t *testing.T, g *group) {
		a, b, c := g.three(g.durable())
		g.level(a, b, c)
		var outcomes []<-chan error
		for _, name := range []string{"c", "b", "a"} {
			outcomes = append(outcomes, g.begin(func() error { return a.RemoveMember(g.ctx, name) }))
			time.Sleep(time.Microsecond)
		}
		require.NoError(t, <-outcomes[0])
		require.NoError(t, <-outcomes[1])
		assertFate(t, <-outcomes[2], uic.ErrNotSent, uic.ErrNeeded)
		g.untilView("a", a)
		a.say("still here")
	})
}

func TestARemovalJustAfterACrashIsRefused(t *testing.T) {
	inBubble(t, func(t *testing.T, g *group) {
		a, b, c := g.three(g.durable())
		g.until("features are on", func() bool { return a.Status().Features != 0 })
		closeAll(t, c)
		require.ErrorIs(t, a.RemoveMember(g.ctx, "b"), uic.ErrNeeded)
		g.level(a, b)
	})
}
