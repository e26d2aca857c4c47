package main

import (
	"strconv"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/urgc/urgc/object"
	"github.com/urgc/urgc/uic"
	"github.com/urgc/urgc/uic/uictest"
)

func TestPaymentsRunSideBySideAndNoneOverdraws(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := uictest.StartWith(t, 3, func(cfg uic.Config) (*object.Node, error) { return object.Start(cfg, bank) })
		ctx, from, began := t.Context(), g.Replica("a"), time.Now()
		for i := range 1000 {
			deposit.Start(ctx, from, "bank", payment{To: strconv.Itoa(i % 100), Amount: 1})
		}
		sum, err := total.Call(ctx, from, "bank", object.None{})
		require.NoError(t, err)
		assert.Equal(t, int64(1000), sum)
		assert.Less(t, time.Since(began), 20*time.Millisecond, "in virtual time; one at a time they would take a second")

		first := transfer.Start(ctx, g.Replica("b"), "bank", payment{"0", "1", 7})
		_, err = withdraw.Call(ctx, g.Replica("c"), "bank", payment{From: "0", Amount: 7})
		if _, other := first.Wait(ctx); err == nil {
			err = other
		} else {
			require.NoError(t, other)
		}
		assert.ErrorIs(t, err, errNoFunds)
	})
}
