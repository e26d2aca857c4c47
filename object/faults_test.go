package object_test

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/atomic"

	"github.com/urgc/urgc/object"
	"github.com/urgc/urgc/uic"
	"github.com/urgc/urgc/uic/uictest"
)

func TestDeadDestination(t *testing.T) {
	inGroup(t, func(t *testing.T, ctx context.Context, g *group) {
		from, slow := g.Replica("a"), move{"k", 1, time.Second}
		must(deposit.Call(ctx, from, "one", move{Key: "k", Amount: 5}))
		single := deposit.Start(ctx, from, "one", slow)
		both := object.All(deposit.On("all", slow), deposit.On("one", slow)).Start(ctx, from)
		time.Sleep(time.Second / 2)
		g.Crash("c")
		require.ErrorIs(t, errOf(single.Wait(ctx)), object.ErrUnreachable)
		require.ErrorIs(t, both.Wait(ctx), object.ErrUnreachable)
		assert.ErrorContains(t, errOf(balance.Call(ctx, object.Through(g.Client()), "one", "k")), `no host of "one"`)
		g.Restart("c")
		holds(t, g, 0, 0, 5) // the state has outlived its only host
	})
}

func TestDeadCallerHoldsNothingUp(t *testing.T) {
	inGroup(t, func(t *testing.T, ctx context.Context, g *group) {
		slow := move{"k", 1, time.Second}
		call := object.All(deposit.On("all", slow), deposit.On("pair", slow), deposit.On("one", slow)).Start(ctx, g.Replica("a"))
		time.Sleep(time.Second / 2)
		g.Crash("a") // which was also running two of the three
		require.ErrorIs(t, call.Wait(ctx), uic.ErrOutcomeUnknown)
		require.ErrorIs(t, errOf(balance.Call(ctx, g.Replica("a"), "all", "k")), uic.ErrNotSent)
		assert.Equal(t, int64(1), must(balance.Call(ctx, g.Replica("b"), "one", "k")))
		g.Restart("a")
		holds(t, g, 1, 1, 1)
	})
}

func TestSnapshotDoesNotWaitForOperations(t *testing.T) {
	inGroup(t, func(t *testing.T, ctx context.Context, g *group) {
		from := object.Through(g.Client())
		long := deposit.Start(ctx, from, "all", move{"k", 3, 40 * time.Second})
		behind := withdraw.Start(ctx, from, "all", move{Key: "k", Amount: 1})
		began := time.Now()
		g.Restart("d")
		assert.Less(t, time.Since(began), 10*time.Second)
		assert.Equal(t, int64(2), must(balance.Call(ctx, g.Replica("d"), "all", "k")))
		must(long.Wait(ctx))
		assert.Equal(t, int64(2), must(behind.Wait(ctx)))
	})
}

// Money moves between all placements, by atomic and nested calls, while members crash, are cut off
// and lose datagrams. The pure core has its own simulation; this one is on the real stack.
func TestMoneyIsKeptUnderFaults(t *testing.T) {
	for _, durable := range []bool{false, true} {
		t.Run(fmt.Sprint("durable ", durable), func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) { keepMoney(t, durable) })
		})
	}
}

func keepMoney(t *testing.T, durable bool) {
	m := move{"k", 1, time.Millisecond}
	pay := script("pay", func(ctx context.Context, tx *tx, to string) error {
		must(withdraw.Call(ctx, tx, tx.Object(), m))
		return errOf(deposit.Call(ctx, tx, to, m))
	})
	var options []uictest.Option
	if durable {
		options = append(options, uictest.Durable(t))
	}
	ctx, g := patient(t), uictest.StartWith(t, 3, starter(pay), options...)
	for _, place := range places {
		must(deposit.Call(ctx, g.Replica("a"), place, move{Key: "k", Amount: 1000}))
	}
	g.Network().SetLoss(0.03)
	var callers sync.WaitGroup
	var stop atomic.Bool
	var done, counted, unknown atomic.Int64
	client := object.Through(g.Client())
	for i := range uint64(4) {
		callers.Go(func() {
			for rng := rand.New(rand.NewPCG(i, 0)); !stop.Load(); time.Sleep(40 * time.Millisecond) {
				from, a, b := client, places[rng.IntN(3)], places[rng.IntN(3)]
				if i < 3 {
					from = g.Replica(g.Names()[i])
				}
				switch err := errOf(deposit.Call(ctx, from, a, move{Key: "count", Amount: 1})); {
				case err == nil:
					counted.Inc()
				case errors.Is(err, uic.ErrOutcomeUnknown):
					unknown.Inc()
				}
				if rng.IntN(2) == 0 && errOf(pay.Call(ctx, from, a, b)) == nil || object.All(withdraw.On(a, m), deposit.On(b, m)).Call(ctx, from) == nil {
					done.Inc()
				}
			}
		})
	}
	faults := []func(){
		func() { g.Restart("c") },
		func() { g.Partition([]string{"b"}); time.Sleep(5 * time.Second); g.Heal() },
		func() { g.Restart("a") },
		func() {},
	}
	if durable {
		faults = append(faults, func() { g.Restart("a", "b", "c") }, func() {})
	}
	for _, fault := range faults {
		for goal := done.Load() + 30; done.Load() < goal; time.Sleep(7 * time.Millisecond) {
			require.NoError(t, ctx.Err())
		}
		for _, name := range g.Names() {
			require.NoError(t, g.Replica(name).Ready(ctx))
		}
		fault()
	}
	stop.Store(true)
	callers.Wait()
	for _, name := range g.Names() {
		var money, count int64
		for _, place := range places {
			money += must(balance.Call(ctx, g.Replica(name), place, "k"))
			count += must(balance.Call(ctx, g.Replica(name), place, "count"))
		}
		assert.Equal(t, int64(3000), money, name)
		assert.GreaterOrEqual(t, count, counted.Load(), name)
		assert.LessOrEqual(t, count, counted.Load()+unknown.Load(), name)
	}
}

func TestRollingUpgradeAddsAnOperation(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		added := &object.Op[string, int64]{Name: "added", Keys: balance.Keys, Run: balance.Run}
		start := starter()
		ctx, g := patient(t), uictest.StartWith(t, 3, func(cfg uic.Config) (*object.Node, error) { return start(cfg) })
		start = starter(added)
		for _, name := range g.Names() {
			must(deposit.Call(ctx, g.Replica("c"), "all", move{Key: "k", Amount: 1}))
			require.ErrorIs(t, errOf(added.Call(ctx, g.Replica("c"), "all", "k")), object.ErrNoObject)
			g.Restart(name)
		}
		assert.Equal(t, int64(3), must(added.Call(ctx, g.Replica("a"), "all", "k")))

		time.Sleep(time.Second) // so that no snapshot still owes that call
		start = starter()
		g.Restart("d")
		must(added.Call(ctx, g.Replica("a"), "all", "k"))
		assert.ErrorContains(t, g.Replica("d").Wait(), "every member must run all.added")
	})
}

// C has just been cut off, and takes itself for the only host, while d has become another.
func TestReplacedHostServesNoStaleRead(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		host := "c"
		ctx, g := patient(t), uictest.StartWith(t, 4, func(cfg uic.Config) (*object.Node, error) {
			if cfg.Name != host {
				return object.Start(cfg)
			}
			return object.Start(cfg, accounts("one"))
		}, uictest.Durable(t))
		old := g.Replica("c")
		require.Zero(t, must(balance.Call(ctx, old, "one", "k")))
		g.Partition([]string{"c"})
		host = "d"
		g.Restart("d")
		must(deposit.Call(ctx, g.Replica("d"), "one", move{Key: "k", Amount: 5}))
		require.True(t, old.Member().Status().Majority, "the case is past")

		// A refusal tells of the state too.
		read, refusal := balance.Start(ctx, old, "one", "k"), withdraw.Start(ctx, old, "one", move{Key: "k", Amount: 5})
		time.Sleep(5 * time.Second)
		g.Heal()
		assert.ErrorIs(t, errOf(read.Wait(ctx)), uic.ErrOutcomeUnknown)
		assert.ErrorIs(t, errOf(refusal.Wait(ctx)), uic.ErrOutcomeUnknown)
	})
}
