package main

import (
	"context"
	"errors"
	"math/rand/v2"
	"os"
	"strconv"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/atomic"
	"golang.org/x/sync/errgroup"

	"github.com/urgc/urgc/examples/internal/rig"
	"github.com/urgc/urgc/object"
)

func TestMain(m *testing.M) {
	if rig.Role() == "" {
		os.Exit(m.Run())
	}
	main()
}

func TestCommands(t *testing.T) {
	t.Parallel()
	r := rig.New(t, "bank", "plain")
	for _, step := range [][2]string{
		{"deposit x 10", ""}, {"transfer x y 4", "6"}, {"withdraw y 5", "not enough money"}, {"deposit y ten", errAmount.Error()},
		{"balance y", "4"}, {"total", "10"},
	} {
		out, _ := r.Run(strings.Fields(step[0])...)
		assert.Equal(t, step[1], strings.TrimSpace(out), step[0])
	}
}

func TestNoMoneyIsLostThroughKills(t *testing.T) {
	if testing.Short() {
		t.Skip("it waits for exclusions")
	}
	t.Parallel()
	r := rig.New(t, "bank", "plain")
	b := &books{}
	for i := range b.want {
		_, err := r.Run("deposit", strconv.Itoa(i), "50")
		require.NoError(t, err)
		b.want[i].Store(50)
	}
	clients, ctx := errgroup.WithContext(t.Context())
	auditor := object.Through(r.Dial(0))
	for i := range 4 {
		from := object.Through(r.Dial(i))
		clients.Go(func() error { return b.pay(ctx, from) })
	}
	r.Storm(func() int {
		require.NoError(t, context.Cause(ctx))
		return int(b.paid.Load())
	})
	b.stop.Store(true)
	require.NoError(t, clients.Wait())
	for i := range b.want {
		got, err := balance.Call(t.Context(), auditor, "bank", strconv.Itoa(i))
		require.NoError(t, err)
		assert.Equal(t, b.want[i].Load(), got)
	}
}

// books is what the clients were told.
type books struct {
	want [5]atomic.Int64
	paid atomic.Int64
	stop atomic.Bool
}

// pay moves money by turns with one operation and with an atomic call of two.
func (b *books) pay(ctx context.Context, from object.Caller) error {
	for turn := 0; !b.stop.Load(); turn++ {
		i, k := rand.IntN(len(b.want)), rand.IntN(len(b.want))
		p := payment{strconv.Itoa(i), strconv.Itoa(k), 1 + rand.Int64N(30)}
		plan := object.All(transfer.On("bank", p))
		if turn%2 == 0 {
			plan = object.All(deposit.On("bank", p), withdraw.On("bank", p))
		}
		if err := plan.Call(ctx, from); err == nil {
			b.want[i].Sub(p.Amount)
			b.want[k].Add(p.Amount)
			b.paid.Inc()
		} else if !errors.Is(err, errNoFunds) {
			return err
		}
		if sum, err := total.Call(ctx, from, "bank", object.None{}); err != nil || sum != 250 {
			return errors.Join(err, errors.New("the bank holds "+strconv.FormatInt(sum, 10)))
		}
	}
	return nil
}
