package uic_test

import (
	"context"
	"errors"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/urgc/urgc/internal/wire"
	"github.com/urgc/urgc/uic"
)

func TestAFeatureThatIsUsedTooEarlyNamesTheOldMembers(t *testing.T) {
	inBubble(t, func(t *testing.T, g *group) {
		a := g.besideOld("b,c")

		err := a.RemoveMember(g.ctx, "c")
		assertFate(t, err, uic.ErrNotSent, uic.ErrTooOld)
		assert.ErrorContains(t, err, ": b, c")
		status := a.Status()
		assert.Zero(t, status.Features)
		assert.NotEmpty(t, status.Members[0].Release)
		assert.Contains(t, status.Members[0].Features.Names(), "members")
		assert.Empty(t, status.Members[1].Release)
		assert.Zero(t, status.Members[1].Features)
		assert.Equal(t, uic.Order(2), a.say("the group goes on"))
	})
}

func TestRemoveMember(t *testing.T) {
	inBubble(t, func(t *testing.T, g *group) {
		nodes := g.found("a,b,c,d,e")
		for _, n := range nodes {
			n.read()
		}
		a, d, e := nodes[0], nodes[3], nodes[4]
		require.NoError(t, e.Close())
		g.untilView("a,b,c,d", nodes[:4]...)
		assert.Equal(t, []string{"e"}, a.Status().Missing)
		assertFate(t, a.RemoveMember(g.ctx, "x"), uic.ErrNotSent, uic.ErrNoMember)
		hurry := errors.New("in a hurry")
		ctx, cancel := context.WithTimeoutCause(g.ctx, time.Millisecond, hurry)
		defer cancel()
		assertFate(t, a.RemoveMember(ctx, "d"), uic.ErrNotSent, hurry)

		ticket := a.submit("before")
		for _, name := range []string{"e", "e", "d"} {
			require.NoError(t, a.RemoveMember(g.ctx, name))
		}
		require.NoError(t, a.Await(g.ctx, ticket))
		assert.ErrorIs(t, d.ending(), uic.ErrRemoved)
		g.untilView("a,b,c", nodes[:3]...)
		assert.Empty(t, a.Status().Missing)
		assert.Equal(t, uic.Order(5), a.say("a removal takes no order number"))
	})
}

func TestAClientThatWouldMisreadTheLogIsRefused(t *testing.T) {
	const forClients = wire.Features(1) << 40
	inBubble(t, func(t *testing.T, g *group) {
		g.base.Peers = []string{"a", "b", "c"}
		c := g.open("c").read()
		uic.PlayRelease(t, wire.Supported|forClients)
		a, b := g.open("a").read(), g.open("b").read()
		g.untilView("a,b,c", a, b, c)
		modern := g.dial()
		uic.PlayRelease(t, wire.Supported)
		early := g.dial()
		early.ask("while the feature is off")
		watcher := g.subscribe(early, uic.SubscribeOptions{Pattern: "/**"}).read()

		require.NoError(t, c.Leave(g.ctx))
		uic.PlayRelease(t, wire.Supported|forClients)
		g.open("c").read()
		_, err := watcher.ending()
		assert.ErrorIs(t, err, uic.ErrTooOld)
		_, err = early.Request(g.ctx, text("too late"))
		assertFate(t, err, uic.ErrNotSent, uic.ErrTooOld)

		uic.PlayRelease(t, wire.Supported)
		_, err = uic.Dial(g.ctx, uic.ClientConfig{Key: g.base.Key, Insecure: g.base.Insecure, Transport: g.net.Attach()})
		assert.ErrorIs(t, err, uic.ErrTooOld)
		assert.ErrorContains(t, err, "feature-40")
		modern.ask("it has the feature")
	})
}

func TestADirectoryThatNeedsALaterReleaseIsRefused(t *testing.T) {
	inBubble(t, func(t *testing.T, g *group) {
		durable := g.durable()
		uic.PlayRelease(t, wire.Supported|1<<20)
		a := g.found("a", durable)[0].read()
		g.until("the switch", func() bool { return a.Status().Features != 0 })
		require.NoError(t, a.Close())

		uic.PlayRelease(t, wire.Supported)
		err := g.open("a", durable).read().ending()
		assert.ErrorIs(t, err, uic.ErrConfig)
		assert.ErrorIs(t, err, uic.ErrTooOld)
	})
}
