package uic_test

import (
	"bytes"
	"testing"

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

func TestEarlyMessagesOfEverySize(t *testing.T) {
	inBubble(t, func(t *testing.T, g *group) {
		a, b, c := g.three(optIn)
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
		g.base.Peers = []string{"a", "b"}
		a := g.open("a", optIn).read()
		uic.PlayRelease(t, 0)
		b := g.open("b").read()
		g.untilView("a,b", a, b)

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
