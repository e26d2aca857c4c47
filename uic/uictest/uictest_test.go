package uictest_test

import (
	"context"
	"fmt"
	"io"
	"strconv"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/urgc/urgc/uic"
	"github.com/urgc/urgc/uic/uictest"
)

type counter struct{ n int }

func newCounter(string) uic.Service { return &counter{} }

func (c *counter) Apply(ind uic.Indication, reply func(uic.Order, []byte)) {
	if ind.Kind == uic.KindMessage {
		c.n++
		reply(ind.Order, []byte(strconv.Itoa(c.n)))
	}
}

func (c *counter) Snapshot(w io.Writer) error { _, err := fmt.Fprint(w, c.n); return err }
func (c *counter) Restore(r io.Reader) error  { _, err := fmt.Fscan(r, &c.n); return err }

func count(t *testing.T, client *uic.Client) string {
	t.Helper()
	confirm, err := client.Request(t.Context(), uic.Message{})
	require.NoError(t, err)
	return string(confirm.Reply)
}

func TestThreeLinesInRealTime(t *testing.T) {
	g := uictest.Start(t, 3, newCounter)
	assert.Equal(t, "1", count(t, g.Client()))
}

func TestCrashRestartAndJoinOnABadNetwork(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := uictest.Start(t, 3, newCounter)
		g.Network().SetLoss(0.05)
		g.Network().SetDelay(time.Millisecond, 5*time.Millisecond)
		client := g.Client()
		assert.Equal(t, "1", count(t, client))
		g.Crash("a")
		assert.ErrorIs(t, g.Replica("a").Ready(t.Context()), uic.ErrClosed)
		assert.Equal(t, "2", count(t, client))
		g.Restart("a", "late")
		for i, name := range []string{"a", "late"} {
			confirm, err := g.Replica(name).Request(t.Context(), uic.Message{})
			require.NoError(t, err)
			assert.Equal(t, strconv.Itoa(3+i), string(confirm.Reply))
		}
	})
}

func TestDurableGroupOutlastsAnOutage(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := uictest.Start(t, 3, newCounter, uictest.Durable(t))
		assert.Equal(t, "1", count(t, g.Client()))
		g.Restart(g.Names()...)
		assert.Equal(t, "2", count(t, g.Client()))
	})
}

func TestPartitionHoldsForNewProcesses(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := uictest.Start(t, 3, newCounter)
		client := g.Client()
		g.Partition([]string{"c", "client"})
		time.Sleep(2 * time.Second)
		ctx, cancel := context.WithTimeout(t.Context(), 2*time.Second)
		defer cancel()
		_, err := uic.Dial(ctx, g.ClientConfig("client"))
		require.Error(t, err)
		assert.False(t, g.Replica("c").Member().Status().Majority)
		assert.True(t, g.Replica("a").Member().Status().Majority)
		g.Heal()
		assert.Equal(t, "1", count(t, client))
	})
}
