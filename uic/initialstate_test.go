package uic_test

import (
	"errors"
	"io"
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/urgc/urgc/uic"
	"github.com/urgc/urgc/uic/transport"
)

// serveAndAsk runs a group of one for one request, and returns the reply.
func serveAndAsk(g *group, service uic.Service) string {
	r := g.serve("a", service)
	client := g.dial()
	reply := string(client.ask("count").Reply)
	require.NoError(g.t, client.Close())
	r.leave()
	require.NoError(g.t, <-r.ended)
	return reply
}

func TestServingAgainAppliesTheLogOnce(t *testing.T) {
	inBubble(t, func(t *testing.T, g *group) {
		g.base.Peers, g.base.DataDir = []string{"a"}, t.TempDir()
		service := &counter{count: 100}
		assert.Equal(t, "101", serveAndAsk(g, service))
		assert.Equal(t, "102", serveAndAsk(g, service))
		assert.Equal(t, "103", serveAndAsk(g, &counter{}), "a new process")

		// The first release saved no initial state.
		states, err := filepath.Glob(filepath.Join(g.base.DataDir, "*.state"))
		require.NoError(t, err)
		require.Len(t, states, 1)
		require.NoError(t, os.Remove(states[0]))
		service = &counter{count: 100}
		assert.Equal(t, "104", serveAndAsk(g, service))
		assert.Equal(t, "105", serveAndAsk(g, service))
	})
}

func TestServingAgainInMemoryTakesTheGroupsState(t *testing.T) {
	inBubble(t, func(t *testing.T, g *group) {
		g.base.Peers = []string{"a", "b"}
		service := &counter{}
		g.serve("a", &counter{})
		b, client := g.serve("b", service), g.dial()
		_, err := client.Gather(g.ctx, text("count"), 2)
		require.NoError(t, err)
		b.leave()
		require.NoError(t, <-b.ended)
		client.ask("count")

		b = g.serve("b", service)
		views := g.open("c").read()
		views.g.untilView("a,b,c", views)
		last := client.ask("count")
		b.leave()
		require.NoError(t, <-b.ended)
		assert.Equal(t, "3", string(last.Reply))
		assert.Equal(t, uint64(3), service.count)
	})
}

func TestOpeningAgainRestoresTheInitialState(t *testing.T) {
	inBubble(t, func(t *testing.T, g *group) {
		state := &counter{}
		g.base.Peers, g.base.DataDir, g.base.State = []string{"a"}, t.TempDir(), state
		for want := range uint64(3) {
			a := g.open("a")
			ticket := a.submit("count")
			for ind, err := range a.Indications(g.ctx) {
				require.NoError(t, err)
				assert.NotEqual(t, uic.KindRestored, ind.Kind)
				if state.Apply(ind, func(uic.Order, []byte) {}); ind.Ticket == ticket {
					break
				}
			}
			assert.Equal(t, want+1, state.count)
			closeAll(t, a)
		}
	})
}

var errUnsaved = errors.New("this is the test's failure")

type unsavable struct{ counter }

func (*unsavable) Snapshot(io.Writer) error { return errUnsaved }

func TestNoEventComesBeforeTheInitialStateIsSaved(t *testing.T) {
	inBubble(t, func(t *testing.T, g *group) {
		g.base.Peers, g.base.DataDir, g.base.State = []string{"a"}, t.TempDir(), &unsavable{}
		a := g.open("a").read()
		require.ErrorIs(t, a.ending(), errUnsaved)
		assert.Empty(t, a.indications())
		closeAll(t, a)

		g.base.DataDir, g.base.State = t.TempDir(), &counter{}
		a = g.open("a")
		a.say("one")
		closeAll(t, a)
		require.ErrorIs(t, a.read().ending(), uic.ErrClosed)
		assert.Empty(t, a.indications())
	})
}

type unclosable struct{ transport.Transport }

func (u unclosable) Close() error { return errors.Join(u.Transport.Close(), errUnsaved) }

func TestServeReturnsTheErrorOfClosing(t *testing.T) {
	inBubble(t, func(t *testing.T, g *group) {
		cfg := g.base
		cfg.Name, cfg.Peers, cfg.DataDir, cfg.Transport = "a", []string{"a"}, t.TempDir(), unclosable{g.net.Attach()}
		assert.ErrorIs(t, uic.Serve(g.ctx, cfg, &counter{}), errUnsaved)
	})
}
