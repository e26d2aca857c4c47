package uic_test

import (
	"bytes"
	"fmt"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/urgc/urgc/uic"
)

func optIn(c *uic.Config) { c.Early = true }

func (n *node) submitEarly(s string) uic.Ticket {
	n.g.t.Helper()
	ticket, err := n.Submit(n.g.ctx, uic.Message{Data: []byte(s), Early: true})
	require.NoError(n.g.t, err)
	return ticket
}

func TestAnEarlyMessageComesOnArrivalAndThenGetsItsPlace(t *testing.T) {
	inBubble(t, func(t *testing.T, g *group) {
		g.base.Peers = []string{"a", "b", "c", "d", "e"}
		a, b := g.open("a", optIn).read(), g.open("b", optIn).read()
		c, d, e := g.open("c").read(), g.open("d").read(), g.open("e").read()
		first, err := a.Request(g.ctx, uic.Message{Data: []byte("first"), Subject: "/x", Early: true})
		require.NoError(t, err)
		g.level(a, b, c, d, e)
		assert.Equal(t, first.Order, b.first(uic.KindOrdered).Order)

		const hop = 20 * time.Millisecond
		g.net.SetDelay(hop, 0)
		g.level(a, b, c, d, e)
		// More than the few short chunks that may otherwise be in flight.
		var want []string
		var ticket uic.Ticket
		for i := range 10 {
			want = append(want, fmt.Sprint("quick ", i))
			ticket = a.submitEarly(want[i])
			time.Sleep(time.Microsecond)
		}
		time.Sleep(hop + time.Millisecond)
		assert.Equal(t, want, b.texts()[3:], "after one hop")
		assert.Len(t, b.only(uic.KindOrdered), 1)
		assert.Len(t, c.texts(), 3, "a reader that has not opted in waits for the order")

		require.NoError(t, a.Await(g.ctx, ticket))
		g.level(a, b, c, d, e)
		assert.Equal(t, c.texts(), b.texts())
		got := b.only(uic.KindMessage)[0]
		got.More = false
		assert.Equal(t, uic.Indication{Kind: uic.KindMessage, Early: true, Sender: "a", Subject: "/x", Data: []byte("first")}, got)
		got = c.only(uic.KindMessage)[0]
		got.More = false
		assert.Equal(t, uic.Indication{Kind: uic.KindMessage, Order: first.Order, Sender: "a", Subject: "/x", Data: []byte("first")}, got)
		assert.Empty(t, c.only(uic.KindOrdered))
		assert.Equal(t, ticket, a.only(uic.KindOrdered)[10].Ticket)
		assert.Zero(t, a.only(uic.KindMessage)[0].Ticket, "arrival confirms nothing")
	})
}

func TestEarlyMessagesOfEverySize(t *testing.T) {
	inBubble(t, func(t *testing.T, g *group) {
		a, b, c := g.three(optIn)
		g.net.SetDelay(time.Millisecond, 0)
		var want []string
		for i, size := range []int{0, 1, 1400, 3000, 300 << 10, uic.MaxMessage, 5} {
			want = append(want, string(bytes.Repeat([]byte{byte('a' + i)}, size)))
			a.submitEarly(want[i])
		}
		g.level(a, b, c)
		for _, n := range []*node{a, b, c} {
			assert.True(t, assert.ObjectsAreEqual(append(want, "level"), n.texts()), "at %s", n.name)
			assert.Len(t, n.only(uic.KindOrdered), len(want))
		}
	})
}

func TestWhatCannotBeEarlyIsRefused(t *testing.T) {
	early := uic.Message{Data: []byte("x"), Early: true}
	inBubble(t, func(t *testing.T, g *group) {
		a := g.besideOld("b", optIn)

		_, err := a.Submit(g.ctx, early)
		assertFate(t, err, uic.ErrNotSent, uic.ErrTooOld)
		assert.ErrorContains(t, err, `"early" is off until these members are upgraded, or have been gone for ten minutes: b`)
		_, err = a.RequestOnce(g.ctx, "key", early)
		assert.ErrorIs(t, err, uic.ErrNotSent)
		assert.ErrorContains(t, err, "idempotency key")

		_, err = g.dial().Request(g.ctx, early)
		assert.ErrorIs(t, err, uic.ErrNotSent)
		assert.ErrorContains(t, err, "only a member")
		assert.Equal(t, uic.Order(2), a.say("the group goes on"))
	})
}
