package object_test

import (
	"bytes"
	"context"
	"log/slog"
	"runtime"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/urgc/urgc/object"
	"github.com/urgc/urgc/uic"
	"github.com/urgc/urgc/uic/uictest"
)

func TestBrokenOperationChangesNothing(t *testing.T) {
	type hidden struct{ n int }
	ways := map[string]func(*tx){
		"panicked: boom":                        func(*tx) { panic("boom") },
		"ended its goroutine":                   func(*tx) { runtime.Goexit() },
		`used the key "other"`:                  func(tx *tx) { balances.Get(tx, "other") },
		"listed a table":                        func(tx *tx) { balances.Keys(tx) },
		"set its Calls":                         func(tx *tx) { _, _ = balance.Call(tx.Context(), tx, "one", "k") },
		"the field n of object_test.hidden":     func(tx *tx) { object.NewTable[hidden]("t").Set(tx, "k", hidden{1}) },
		`key "k" of table t: invalid character`: func(tx *tx) { object.NewTable[string]("t").Set(tx, "k", "x"); object.NewTable[int]("t").Get(tx, "k") },
		"and at most 1048576 fit":               func(*tx) {},
	}
	broken := &object.Op[string, string]{Name: "broken", Keys: func(string) []string { return []string{"k"} }, Run: func(tx *tx, way string) (string, error) {
		balances.Add(tx, "k", 1)
		ways[way](tx)
		return strings.Repeat("x", 1<<20), nil
	}}
	liar := &object.Op[move, none]{Name: "liar", ReadOnly: true, Run: deposit.Run}
	inGroup(t, func(t *testing.T, ctx context.Context, g *group) {
		for _, place := range places {
			for way := range ways {
				err := errOf(broken.Call(ctx, g.Replica("a"), place, way))
				assert.ErrorIs(t, err, object.ErrAborted)
				assert.ErrorContains(t, err, way)
			}
			assert.ErrorContains(t, errOf(liar.Call(ctx, g.Replica("a"), place, move{Key: "k", Amount: 1})), "cannot be ReadOnly")
		}
		holds(t, g, 0, 0, 0)
	}, broken, liar)
}

func TestTable(t *testing.T) {
	type room struct{ Guests []string }
	rooms := object.NewTable[room]("rooms")
	toggle := &object.Op[string, []string]{Name: "toggle", Run: func(tx *tx, key string) ([]string, error) {
		if r, ok := rooms.Get(tx, key); ok {
			rooms.Delete(tx, key)
			return append(rooms.Keys(tx), r.Guests...), nil
		}
		rooms.Set(tx, key, room{[]string{"guest"}})
		return rooms.Keys(tx), nil
	}}
	inGroup(t, func(t *testing.T, ctx context.Context, g *group) {
		for _, place := range places {
			assert.Equal(t, []string{"2"}, must(toggle.Call(ctx, g.Replica("a"), place, "2")))
			assert.Equal(t, []string{"1", "2"}, must(toggle.Call(ctx, g.Replica("b"), place, "1")))
			assert.Equal(t, []string{"1", "guest"}, must(toggle.Call(ctx, g.Replica("c"), place, "2")))
		}
	}, toggle)
}

func TestBadCalls(t *testing.T) {
	grow := &object.Op[int, none]{Name: "grow", Run: func(tx *tx, n int) (none, error) {
		object.NewTable[[]byte]("t").Set(tx, "k", make([]byte, n))
		return none{}, nil
	}}
	var dive *object.Op[string, none]
	dive = script("dive", func(ctx context.Context, tx *tx, key string) error { return errOf(dive.Call(ctx, tx, "one", key+"x")) })
	inGroup(t, func(t *testing.T, ctx context.Context, g *group) {
		for _, from := range []object.Caller{g.Replica("a"), object.Through(g.Client())} {
			err := errOf(balance.Call(ctx, from, "nothing", "k"))
			assert.ErrorIs(t, err, object.ErrNoObject)
			assert.ErrorContains(t, err, `no object "nothing"`)
			assert.ErrorIs(t, errOf((&object.Op[none, none]{Name: "nothing"}).Call(ctx, from, "all", none{})), object.ErrNoObject)
			assert.ErrorContains(t, errOf((&object.Op[string, none]{Name: "deposit"}).Call(ctx, from, "all", "")), "cannot read its argument")
			assert.ErrorIs(t, errOf(dive.Call(ctx, from, "one", "")), uic.ErrFull)
			assert.ErrorIs(t, errOf(grow.Call(ctx, from, "one", 9<<20)), uic.ErrTooLarge)
			assert.ErrorContains(t, object.All(balance.On("all", "k")).ToAll().Call(ctx, from), "give it a Hear")

			used := balance.Start(ctx, from, "all", "k")
			for _, plan := range []*object.Plan{
				object.All(), object.AtLeast(2, balance.On("all", "k")), object.All(used), object.All(balance.On("", "k")),
				object.All(balance.On("all", strings.Repeat("k", 1<<20))), object.All(balance.On("all", "k"), deposit.On("one", move{})).ToAll(),
			} {
				assert.ErrorIs(t, plan.Call(ctx, from), uic.ErrNotSent)
			}
			assert.NoError(t, errOf(used.Wait(ctx)))
			assert.ErrorIs(t, errOf(balance.On("all", "k").Wait(ctx)), uic.ErrNotSent)
		}
		confirm := must(g.Client().Request(ctx, uic.Message{Data: []byte("hello")}))
		assert.Contains(t, string(confirm.Reply), "this group serves objects")
	}, grow, dive)
}

func TestCallsWaitAtTheBound(t *testing.T) {
	inGroup(t, func(t *testing.T, ctx context.Context, g *group) {
		from := g.Replica("a")
		first := withdraw.Start(ctx, from, "all", move{"k", 0, 2 * time.Second})
		for range 4095 {
			balance.Start(ctx, from, "all", "k")
		}
		short, cancel := context.WithTimeout(ctx, time.Second)
		defer cancel()
		err := errOf(balance.Call(short, from, "all", "other"))
		assert.ErrorIs(t, err, uic.ErrNotSent)
		assert.ErrorContains(t, err, "too many")
		assert.ErrorIs(t, errOf(first.Wait(short)), uic.ErrOutcomeUnknown)
		assert.NoError(t, errOf(balance.Call(ctx, from, "all", "other")))
		assert.NoError(t, errOf(first.Wait(ctx)))
	})
}

func TestBadDeclarations(t *testing.T) {
	type hidden struct{ Inner []struct{ _, n int } }
	lossy := &object.Op[hidden, none]{Name: "lossy", Run: func(*tx, hidden) (none, error) { return none{}, nil }}
	for want, objects := range map[string][]object.Object{
		"the name has 0 bytes":     {accounts("")},
		"it has 0 operations":      {{Name: "x"}},
		"two objects are named":    {accounts("x"), accounts("x")},
		"two operations are named": {accounts("x", deposit)},
		"has no Run":               {accounts("x", &object.Op[none, none]{Name: "x"})},
		"is nil":                   {accounts("x", nil)},
		"would be lost":            {accounts("x", lossy)},
		"is not in Ops":            {{Name: "x", Ops: []object.Operation{deposit}, Compatible: [][2]object.Operation{{deposit, balance}}}},
	} {
		_, err := object.Start(uic.Config{}, objects...)
		assert.ErrorIs(t, err, uic.ErrConfig)
		assert.ErrorContains(t, err, want)
	}
}

func TestWrongConflictTableIsNamed(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var log bytes.Buffer
		wrong := accounts("all")
		wrong.Compatible = append(wrong.Compatible, [2]object.Operation{deposit, balance})
		ctx, g := patient(t), uictest.StartWith(t, 1, func(cfg uic.Config) (*object.Node, error) {
			cfg.Logger = slog.New(slog.NewTextHandler(&log, &slog.HandlerOptions{Level: slog.LevelError}))
			return object.Start(cfg, accounts("right"), wrong)
		})
		for _, name := range []string{"right", "all"} {
			must(deposit.Call(ctx, g.Replica("a"), name, move{}))
			must(balance.Call(ctx, g.Replica("a"), name, ""))
		}
		require.NoError(t, g.Replica("a").Stop())
		assert.Contains(t, log.String(), `deposit and balance of \"all\" are declared compatible`)
		assert.NotContains(t, log.String(), "right")
	})
}

func TestListenerDelaysAnUnknownObjectOnlyBriefly(t *testing.T) {
	inGroup(t, func(t *testing.T, ctx context.Context, g *group) {
		cfg := g.ClientConfig("listener")
		listener := must(uic.Open(uic.Config{Name: "listener", Cluster: cfg.Cluster, Key: cfg.Key, Insecure: cfg.Insecure, Transport: cfg.Transport, Logger: slog.New(slog.DiscardHandler)}))
		defer listener.Close()
		must(listener.Request(ctx, uic.Message{Data: []byte("not a call")}))
		began := time.Now()
		assert.ErrorIs(t, errOf(balance.Call(ctx, g.Replica("a"), "nothing", "k")), object.ErrNoObject)
		assert.InDelta(t, 5, time.Since(began).Seconds(), 1)
	})
}
