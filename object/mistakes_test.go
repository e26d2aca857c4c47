package object_test

import (
	"context"
	"io"
	"testing"
	"testing/synctest"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/urgc/urgc/object"
	"github.com/urgc/urgc/uic"
	"github.com/urgc/urgc/uic/uictest"
)

func TestNilsAreRefused(t *testing.T) {
	inGroup(t, func(t *testing.T, ctx context.Context, g *group) {
		assert.ErrorIs(t, errOf(balance.Call(ctx, object.Through(nil), "all", "k")), uic.ErrNotSent)
		assert.ErrorIs(t, errOf(balance.Call(ctx, g.Replica("a"), "", "k")), uic.ErrConfig)
		assert.ErrorIs(t, object.All(balance.On("all", "k"), nil).Call(ctx, g.Replica("a")), uic.ErrNotSent)
	})
}

func TestDoneFollowsStop(t *testing.T) {
	inGroup(t, func(t *testing.T, _ context.Context, g *group) {
		n := g.Replica("a")
		select {
		case <-n.Done():
			t.Fatal("it is done while it runs")
		default:
		}
		require.NoError(t, n.Stop())
		<-n.Done()
	})
}

type echo struct{}

func (echo) Apply(ind uic.Indication, reply func(uic.Order, []byte)) { reply(ind.Order, []byte("ok")) }
func (echo) Snapshot(io.Writer) error                                { return nil }
func (echo) Restore(io.Reader) error                                 { return nil }

func TestACallToAnotherServiceMayHaveChangedIt(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := uictest.Start(t, 1, func(string) uic.Service { return echo{} })
		err := errOf(balance.Call(t.Context(), object.Through(g.Client()), "all", "k"))
		assert.ErrorContains(t, err, "serves no objects")
		assert.ErrorIs(t, err, uic.ErrOutcomeUnknown)
		assert.NotErrorIs(t, err, object.ErrAborted)
	})
}
