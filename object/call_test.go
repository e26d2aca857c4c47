package object_test

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/atomic"

	"github.com/urgc/urgc/object"
)

func TestMembersAndClientsCallEveryPlacement(t *testing.T) {
	inGroup(t, func(t *testing.T, ctx context.Context, g *group) {
		for _, from := range []object.Caller{g.Replica("a"), g.Replica("c"), object.Through(g.Client())} {
			for _, place := range places {
				first := deposit.Start(ctx, from, place, move{Key: "k", Amount: 10})
				second := withdraw.Start(ctx, from, place, move{Key: "k", Amount: 10})
				assert.Zero(t, must(second.Wait(ctx)), "one caller's calls keep their order")
				must(first.Wait(ctx))
				err := errOf(withdraw.Call(ctx, from, place, move{Key: "k", Amount: 1}))
				assert.ErrorIs(t, err, errNoFunds)
				assert.ErrorIs(t, err, object.ErrAborted)
				assert.EqualError(t, err, "k: not enough money")
			}
		}
		holds(t, g, 0, 0, 0)
	})
}

func TestOnlyConflictingOperationsWait(t *testing.T) {
	inGroup(t, func(t *testing.T, ctx context.Context, g *group) {
		for _, place := range places {
			seconds := func(request func(i int) object.Part) int {
				began := time.Now()
				var plans []*object.Plan
				for i := range 5 {
					plans = append(plans, object.All(request(i)).Start(ctx, g.Replica("a")))
				}
				for _, p := range plans {
					require.NoError(t, p.Wait(ctx))
				}
				return int(time.Since(began) / time.Second)
			}
			assert.Equal(t, 1, seconds(func(int) object.Part { return deposit.On(place, move{"k", 1, time.Second}) }), "compatible")
			assert.Equal(t, 1, seconds(func(i int) object.Part { return withdraw.On(place, move{fmt.Sprint(i), 0, time.Second}) }), "other keys")
			assert.Equal(t, 5, seconds(func(int) object.Part { return withdraw.On(place, move{"k", 1, time.Second}) }), "conflicting")
		}
	})
}

func TestAtomicCall(t *testing.T) {
	inGroup(t, func(t *testing.T, ctx context.Context, g *group) {
		from, m := object.Through(g.Client()), move{Key: "k", Amount: 5}
		require.NoError(t, object.All(deposit.On("all", m), deposit.On("pair", m), deposit.On("one", m)).Call(ctx, from))
		paid, refused := withdraw.On("all", m), withdraw.On("one", move{"k", 6, time.Second})
		require.ErrorIs(t, object.All(paid, deposit.On("pair", m), refused).Call(ctx, from), errNoFunds)
		assert.ErrorIs(t, errOf(paid.Wait(ctx)), object.ErrAborted)
		assert.ErrorIs(t, errOf(refused.Wait(ctx)), errNoFunds)
		holds(t, g, 5, 5, 5)
	})
}

func TestFirstToSucceedTakeEffect(t *testing.T) {
	inGroup(t, func(t *testing.T, ctx context.Context, g *group) {
		from := g.Replica("b")
		slow := deposit.On("pair", move{"k", 1, time.Second})
		require.NoError(t, object.Any(withdraw.On("all", move{"k", 1, 0}), slow, deposit.On("one", move{"k", 1, time.Millisecond})).Call(ctx, from))
		assert.ErrorIs(t, errOf(slow.Wait(ctx)), object.ErrAborted)
		holds(t, g, 0, 0, 1)

		m := move{Key: "k", Amount: 1}
		require.NoError(t, object.AtLeast(2, deposit.On("all", m), deposit.On("nowhere", m), deposit.On("pair", m)).Call(ctx, from))
		m.Amount = 2
		err := object.AtLeast(2, withdraw.On("all", m), withdraw.On("pair", m), deposit.On("one", m)).Call(ctx, from)
		require.ErrorIs(t, err, errNoFunds)
		assert.ErrorContains(t, err, "fewer than 2 of the 3")
		holds(t, g, 1, 1, 1)
	})
}

func TestResponsesToAll(t *testing.T) {
	var mu sync.Mutex
	var heard []string
	level := &object.Op[string, int64]{Name: "level", Keys: balance.Keys, Run: balance.Run}
	level.Hear = func(tx *tx, key string, responses []object.Response[int64]) error {
		mu.Lock()
		defer mu.Unlock()
		var most int64
		for _, r := range responses {
			most = max(most, r.Result)
		}
		heard = append(heard, fmt.Sprint(responses))
		if balances.Add(tx, key, most-balances.Get(tx, key)); most > 100 && tx.Object() == "pair" {
			return errNoFunds
		}
		return nil
	}
	levelAll := func(ctx context.Context, from object.Caller, key string) error {
		return object.All(level.On("all", key), level.On("pair", key), level.On("one", key)).ToAll().Call(ctx, from)
	}
	nested := script("nested", func(ctx context.Context, tx *tx, _ string) error { return levelAll(ctx, tx, "k") })
	inGroup(t, func(t *testing.T, ctx context.Context, g *group) {
		from := g.Replica("a")
		must(deposit.Call(ctx, from, "one", move{Key: "k", Amount: 7}))
		require.NoError(t, levelAll(ctx, from, "k"))
		holds(t, g, 7, 7, 7)
		assert.Equal(t, []string{heard[0], heard[0], heard[0]}, heard, "all hear them in one order")

		must(deposit.Call(ctx, from, "pair", move{Key: "k", Amount: 1}))
		must(nested.Call(ctx, from, "one", "other"))
		holds(t, g, 8, 8, 8)

		must(deposit.Call(ctx, from, "all", move{Key: "k", Amount: 100}))
		require.ErrorIs(t, levelAll(ctx, from, "k"), errNoFunds)
		holds(t, g, 108, 8, 8)
	}, level, nested)
}

func TestNestedCallsAreMadeOnceAndUndoneWithTheirCaller(t *testing.T) {
	var runs atomic.Int32
	counted := &object.Op[move, none]{Name: "counted", Keys: keyOf, Run: func(tx *tx, m move) (none, error) {
		runs.Inc()
		return deposit.Run(tx, m)
	}}
	spread := script("spread", func(ctx context.Context, tx *tx, key string) error {
		for _, place := range places {
			counted.Start(ctx, tx, place, move{"k", 1, time.Second}) // and never waited for
		}
		if key == "fail" {
			return errNoFunds
		}
		return nil
	})
	inGroup(t, func(t *testing.T, ctx context.Context, g *group) {
		began := time.Now()
		must(spread.Call(ctx, object.Through(g.Client()), "all", "succeed"))
		assert.Equal(t, time.Second, time.Since(began).Truncate(time.Second))
		assert.Equal(t, int32(3), runs.Load())
		require.ErrorIs(t, errOf(spread.Call(ctx, g.Replica("c"), "pair", "fail")), errNoFunds)
		holds(t, g, 1, 1, 1)
	}, counted, spread)
}

func TestOperationMayHandleANestedFailure(t *testing.T) {
	m := move{Key: "k", Amount: 3}
	retry := script("retry", func(ctx context.Context, tx *tx, place string) error {
		err := object.All(deposit.On(place, m), withdraw.On(place, move{"empty", 1, time.Second})).Call(ctx, tx)
		if !errors.Is(err, errNoFunds) {
			return fmt.Errorf("the first try gave: %w", err)
		}
		must(deposit.Call(ctx, tx, place, m))
		if n := must(balance.Call(ctx, tx, place, "k")); n != 3 {
			return fmt.Errorf("it reads %d, and not just its own write", n)
		}
		return nil
	})
	careless := script("careless", func(ctx context.Context, tx *tx, _ string) error {
		deposit.Start(ctx, tx, "all", m)
		withdraw.Start(ctx, tx, "one", move{Key: "empty", Amount: 1})
		return nil
	})
	inGroup(t, func(t *testing.T, ctx context.Context, g *group) {
		for _, place := range places {
			require.NoError(t, errOf(retry.Call(ctx, g.Replica("a"), "pair", place)))
		}
		require.ErrorIs(t, errOf(careless.Call(ctx, g.Replica("a"), "pair", "")), errNoFunds)
		holds(t, g, 3, 3, 3)
	}, retry, careless)
}

func TestDeadlockAbortsTheYoungerCall(t *testing.T) {
	other := map[string]string{"all": "one", "one": "all", "pair": "pair"}
	cross := script("cross", func(ctx context.Context, tx *tx, key string) error {
		balances.Add(tx, key, 1)
		time.Sleep(time.Second)
		return errOf(deposit.Call(ctx, tx, other[tx.Object()], move{Key: key, Amount: 10}))
	})
	inGroup(t, func(t *testing.T, ctx context.Context, g *group) {
		from := g.Replica("a")
		older, younger := cross.Start(ctx, from, "all", "k"), cross.Start(ctx, from, "one", "k")
		require.ErrorIs(t, errOf(younger.Wait(ctx)), object.ErrDeadlock)
		must(older.Wait(ctx))
		err := errOf(cross.Call(ctx, from, "pair", "k"))
		require.ErrorIs(t, err, object.ErrDeadlock, "it calls what it blocks itself")
		assert.ErrorContains(t, err, "deadlock: ")
		holds(t, g, 1, 0, 10)
	}, cross)
}

// Each hop of a nested call to an object with one host is early, and so takes one delay.
func TestNestedCallsDoNotWaitForTheLog(t *testing.T) {
	const hop, calls = 10 * time.Millisecond, 10
	var took atomic.Duration
	ask := script("ask", func(ctx context.Context, tx *tx, key string) error {
		must(balance.Call(ctx, tx, "one", key)) // this one waits until the callee knows of the transaction
		began := time.Now()
		for range calls {
			must(withdraw.Call(ctx, tx, "one", move{Key: key}))
		}
		took.Store(time.Since(began))
		return nil
	})
	inGroup(t, func(t *testing.T, ctx context.Context, g *group) {
		g.Network().SetDelay(hop, 0)
		must(ask.Call(ctx, g.Replica("a"), "pair", "k"))
		assert.Equal(t, 2*calls*hop, took.Load())
	}, ask)
}

// A member may run only the waiting halves of a cycle, depending on the calls' order numbers.
func TestDeadlockIsFoundWhereverItsOperationsRun(t *testing.T) {
	other := map[string]string{"all": "pair", "pair": "all"}
	cross := script("cross", func(ctx context.Context, tx *tx, key string) error {
		time.Sleep(100 * time.Millisecond)
		return errOf(deposit.Call(ctx, tx, other[tx.Object()], move{Key: key}))
	})
	inGroup(t, func(t *testing.T, ctx context.Context, g *group) {
		from := object.Through(g.Client())
		for i := range 24 {
			older := cross.Start(ctx, from, "all", "k")
			for range i % 7 {
				balance.Start(ctx, from, "all", "other")
			}
			require.ErrorIs(t, errOf(cross.Call(ctx, from, "pair", "k")), object.ErrDeadlock)
			must(older.Wait(ctx))
		}
	}, cross)
}

func TestBranchCannotCommitOnWritesThatWereUndone(t *testing.T) {
	m := move{Key: "k", Amount: 1}
	branch := script("branch", func(ctx context.Context, tx *tx, role string) error {
		if role == "loser" {
			must(deposit.Call(ctx, tx, "one", m))
			<-ctx.Done()
			return nil
		}
		time.Sleep(time.Second)
		return errOf(withdraw.Call(ctx, tx, "one", m))
	})
	inGroup(t, func(t *testing.T, ctx context.Context, g *group) {
		err := object.Any(branch.On("pair", "loser"), branch.On("pair", "winner")).Call(ctx, g.Replica("a"))
		assert.ErrorIs(t, err, object.ErrAborted)
		assert.ErrorContains(t, err, "then undid")
		holds(t, g, 0, 0, 0)
	}, branch)
}
