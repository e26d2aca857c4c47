package main

import (
	"context"
	"flag"
	"fmt"
	"log"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/anishathalye/porcupine"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/urgc/urgc/examples/internal/rig"
	"github.com/urgc/urgc/primary"
	"github.com/urgc/urgc/uic"
)

// The roles besides rig.Durable, in which the primary rotates.
const fixed, everywhere = "fixed", "everywhere"

func TestMain(m *testing.M) {
	switch *rotate = rig.Role() == rig.Durable; rig.Role() {
	case "":
		os.Exit(m.Run())
	case everywhere:
		flag.Parse()
		key, err := uic.ReadKeyFile(*keyFile)
		if err == nil {
			err = uic.Serve(context.Background(), member(lotteryGroup, key, flag.Args()), &drawsEverywhere{})
		}
		log.Fatal(err)
	default:
		main()
	}
}

// drawsEverywhere has no primary: each replica executes each request for itself.
type drawsEverywhere struct{ lottery }

func (l *drawsEverywhere) Apply(ind uic.Indication, reply func(uic.Order, []byte)) {
	if ind.Kind != uic.KindMessage {
		return
	}
	result := l.Execute(context.Background(), primary.Request{Data: ind.Data})
	if result.Update != nil {
		l.Update(result.Update)
	}
	if result.Call != nil {
		result.Reply = result.Call.Memo
	}
	reply(ind.Order, result.Reply)
}

// drum is the lottery as a single machine would run it. Each player has one ticket.
var drum = porcupine.Model{
	Init: func() any { return "" },
	Step: func(state, input, output any) (bool, any) {
		tickets, reply := strings.Fields(fmt.Sprint(state)), fmt.Sprint(output)
		if player, buys := strings.CutPrefix(fmt.Sprint(input), "buy "); buys {
			tickets = append(tickets, player)
			slices.Sort(tickets)
		} else if winner, _, wins := strings.Cut(reply, " wins "); wins {
			found := slices.Contains(tickets, winner)
			return found, strings.Join(slices.DeleteFunc(tickets, func(t string) bool { return t == winner }), " ")
		} else if len(tickets) != 0 {
			return false, state
		}
		return reply == fmt.Sprint(len(tickets), " in the drum"), strings.Join(tickets, " ")
	},
}

// play runs four clients through the faults.
func play(r *rig.Rig, faults ...rig.Fault) []porcupine.Operation {
	return r.History(4, 2*time.Millisecond, func(p rig.Player) rig.Turn {
		held := 0 // Each holds a few tickets, so that a draw has a choice and the drum stays small.
		return func(ctx context.Context, n int) (_, _ any, _ error) {
			request := "draw"
			if held--; held < p.Rand.IntN(8) {
				request, held = fmt.Sprintf("buy p%d.%d", p.ID, n), held+2
			}
			confirm, err := p.Request(ctx, uic.Message{Data: []byte(request)})
			return request, string(confirm.Reply), err
		}
	}, faults...)
}

func TestLinearizableAndEachPrizeIsPaidOnce(t *testing.T) {
	t.Parallel()
	for _, role := range []string{fixed, rig.Durable} {
		t.Run(role, func(t *testing.T) {
			if t.Parallel(); testing.Short() && role != fixed {
				t.Skip("one kind is enough for a short run")
			}
			r, paid := rig.New(t, lotteryGroup, role), newWallets()
			payer, faults := r.Beside(walletsGroup, addresses[walletsGroup], paid), []rig.Fault{r.Pauses}
			if role == rig.Durable {
				faults = append(faults[:0], r.Outages)
			} else if !testing.Short() {
				faults = append(faults, r.Storm)
			}
			history := play(r, faults...)
			require.Equal(t, porcupine.Ok, porcupine.CheckOperationsTimeout(drum, history, time.Minute))

			won := map[string]int{}
			for _, op := range history {
				var player string
				var prize, balance int
				if n, _ := fmt.Sscanf(fmt.Sprint(op.Output), "%s wins %d and has %d", &player, &prize, &balance); n >= 2 {
					won[player] = prize
					assert.Equal(t, prize, balance, op.Output)
				}
			}
			require.NotEmpty(t, won)
			require.NoError(t, payer.Inspect(t.Context(), func(uic.Order) { assert.Equal(t, won, paid.balances) }))
		})
	}
}

func TestTheSameCheckRejectsDrawingAtEveryReplica(t *testing.T) {
	if t.Parallel(); testing.Short() {
		t.Skip("it tests the checker, and none of the product")
	}
	r := rig.New(t, lotteryGroup, everywhere)
	require.Equal(t, porcupine.Illegal, porcupine.CheckOperationsTimeout(drum, play(r, r.Pauses), time.Minute))
}

func TestCommandLine(t *testing.T) {
	t.Parallel()
	r := rig.New(t, lotteryGroup, fixed)
	r.Beside(walletsGroup, addresses[walletsGroup], newWallets())
	for _, c := range [][2]string{
		{"draw", "^0 in the drum\n$"}, {"buy ann", "^1 in the drum\n$"}, {"draw", `^ann wins \d+ and has \d+\n$`}, {"balance ann", `^[1-9]\d*\n$`},
	} {
		out, err := r.Run(strings.Fields(c[0])...)
		require.NoError(t, err, out)
		assert.Regexp(t, c[1], out)
	}
	out, err := r.Run("buy")
	assert.Error(t, err)
	assert.Equal(t, usage+"\n", out)
}
