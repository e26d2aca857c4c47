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

func TestEveryTripIsWholeThroughACrash(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := uictest.StartWith(t, 3, func(cfg uic.Config) (*object.Node, error) { return object.Start(cfg, hosted[cfg.Name]...) })
		ctx, from := t.Context(), object.Through(g.Client())
		require.NoError(t, object.All(
			offer.On("grand-hotel", stock{"monday", 3}), offer.On("station-hotel", stock{"monday", 10}), offer.On("airline", stock{"monday", 8}),
		).Call(ctx, from))
		g.Network().SetDelay(time.Millisecond, time.Millisecond)
		g.Network().SetLoss(0.05)
		var asked []*object.Request[string]
		for i := range 20 {
			asked = append(asked, trip.Start(ctx, from, "agent", booking{strconv.Itoa(i), "monday"}))
		}
		time.Sleep(20 * time.Millisecond)
		g.Restart("a") // with one of the agent's replicas, and a hotel

		var travellers []string
		for i, request := range asked {
			if _, err := request.Wait(ctx); err == nil {
				travellers = append(travellers, strconv.Itoa(i))
			} else {
				assert.ErrorIs(t, err, errSoldOut)
			}
		}
		list := func(seller string) []string {
			names, err := guests.Call(ctx, from, seller, "monday")
			require.NoError(t, err)
			return names
		}
		assert.Len(t, travellers, 8)
		assert.ElementsMatch(t, travellers, list("airline"))
		assert.ElementsMatch(t, travellers, append(list("grand-hotel"), list("station-hotel")...))
	})
}
