package uic_test

import (
	"context"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/urgc/urgc/uic"
)

func (n *node) barrier() uic.Order {
	n.g.t.Helper()
	order, err := n.Barrier(n.g.ctx)
	require.NoError(n.g.t, err)
	return order
}

func (n *node) barrierWithin(d time.Duration) error {
	ctx, cancel := context.WithTimeout(n.g.ctx, d)
	defer cancel()
	_, err := n.Barrier(ctx)
	return err
}

func TestABarrierCoversWhatWasConfirmedElsewhere(t *testing.T) {
	inBubble(t, func(t *testing.T, g *group) {
		a, b, c := g.three()
		b.barrier()
		g.net.SetLoss(0.2)
		for range 100 {
			order := a.say("x")
			for _, n := range []*node{c, b, a} {
				require.Equal(t, order, n.barrier(), "it takes no order number")
				require.Equal(t, order, n.order())
			}
		}
	})
}

func TestABarrierWaitsForTheApplication(t *testing.T) {
	inBubble(t, func(t *testing.T, g *group) {
		nodes := g.found("a,b")
		a, b := nodes[0].read(), nodes[1]
		a.barrier()
		order := a.say("x")
		err := b.barrierWithin(time.Second)
		require.ErrorIs(t, err, context.DeadlineExceeded)
		require.ErrorContains(t, err, "keep reading Indications")

		// More calls than there are places, each in a round of its own.
		var results []<-chan error
		for range 100 {
			results = append(results, g.begin(func() error { return b.barrierWithin(patience) }))
		}
		for ind, err := range b.Indications(g.ctx) {
			require.NoError(t, err)
			synctest.Wait()
			require.Empty(t, results[0], "the body of the loop has not ended")
			if ind.Order == order {
				break
			}
		}
		for _, result := range results {
			require.NoError(t, <-result)
		}
	})
}

func TestABarrierWaitsInAMinorityAndAcrossARejoin(t *testing.T) {
	inBubble(t, func(t *testing.T, g *group) {
		g.base.Rejoin = true
		a, b, c := g.three()
		c.barrier()
		g.isolate(c)
		g.untilView("a,b", a, b)
		order := a.say("missed")
		require.ErrorContains(t, c.barrierWithin(time.Second), "majority")
		result := g.begin(func() error { return c.barrierWithin(patience) })
		g.net.Heal()
		require.NoError(t, <-result)
		assert.Greater(t, c.order(), order)

		g.isolate(c)
		result = g.begin(func() error { return c.barrierWithin(patience) })
		require.NoError(t, c.Close())
		require.ErrorIs(t, <-result, uic.ErrClosed)
		require.ErrorIs(t, c.barrierWithin(patience), uic.ErrClosed)
	})
}
