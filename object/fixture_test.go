package object_test

import (
	"context"
	"errors"
	"fmt"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/urgc/urgc/object"
	"github.com/urgc/urgc/uic"
	"github.com/urgc/urgc/uic/uictest"
)

type (
	tx    = object.Tx
	none  = object.None
	group = uictest.Group[*object.Node]
)

type move struct {
	Key    string
	Amount int64
	Takes  time.Duration
}

var (
	balances   = object.NewCounter("balances")
	errNoFunds = errors.New("not enough money")

	deposit = &object.Op[move, none]{Name: "deposit", Keys: keyOf, Run: func(tx *tx, m move) (none, error) {
		time.Sleep(m.Takes)
		balances.Add(tx, m.Key, m.Amount)
		return none{}, nil
	}}
	withdraw = &object.Op[move, int64]{Name: "withdraw", Keys: keyOf, Run: func(tx *tx, m move) (int64, error) {
		balances.Add(tx, m.Key, -m.Amount)
		time.Sleep(m.Takes)
		left := balances.Get(tx, m.Key)
		if left < 0 {
			return 0, fmt.Errorf("%s: %w", m.Key, errNoFunds)
		}
		return left, nil
	}}
	balance = &object.Op[string, int64]{
		Name: "balance", ReadOnly: true, Keys: func(key string) []string { return []string{key} },
		Run: func(tx *tx, key string) (int64, error) { return balances.Get(tx, key), nil },
	}
)

func keyOf(m move) []string { return []string{m.Key} }

// places names an object for each way to be hosted: everywhere, at a and b, and at c alone.
var places = []string{"all", "pair", "one"}

func accounts(name string, more ...object.Operation) object.Object {
	return object.Object{
		Name: name, Everywhere: name == "all",
		Ops:        append([]object.Operation{deposit, withdraw, balance}, more...),
		Compatible: [][2]object.Operation{{deposit, deposit}},
	}
}

func starter(more ...object.Operation) func(uic.Config) (*object.Node, error) {
	return func(cfg uic.Config) (*object.Node, error) {
		own := "pair"
		if cfg.Name == "c" {
			own = "one"
		}
		return object.Start(cfg, accounts("all", more...), accounts(own, more...))
	}
}

// inGroup runs a test in virtual time, with three members whose objects have some more operations.
func inGroup(t *testing.T, test func(t *testing.T, ctx context.Context, g *group), more ...object.Operation) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		test(t, patient(t), uictest.StartWith(t, 3, starter(more...)))
	})
}

func patient(t *testing.T) context.Context {
	ctx, cancel := context.WithTimeout(t.Context(), 2*time.Minute)
	t.Cleanup(cancel)
	return ctx
}

func must[R any](result R, err error) R {
	if err != nil {
		panic(err)
	}
	return result
}

func errOf[R any](_ R, err error) error { return err }

// holds requires the balance of k at each of the places, as every member sees it.
func holds(t *testing.T, g *group, want ...int64) {
	t.Helper()
	for _, name := range g.Names() {
		var got []int64
		for _, place := range places {
			n, err := balance.Call(patient(t), g.Replica(name), place, "k")
			require.NoError(t, err)
			got = append(got, n)
		}
		require.Equal(t, want, got, "at %s", name)
	}
}

// script is an operation that makes calls, and conflicts by key.
func script(name string, run func(ctx context.Context, tx *tx, key string) error) *object.Op[string, none] {
	return &object.Op[string, none]{Name: name, Calls: true, Keys: balance.Keys, Run: func(tx *tx, key string) (none, error) {
		return none{}, run(tx.Context(), tx, key)
	}}
}
