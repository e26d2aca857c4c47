package main

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"math/rand/v2"
	"slices"
	"strconv"
	"strings"

	"github.com/urgc/urgc/primary"
)

const (
	maxTickets = 10_000
	maxPlayer  = 64
	maxPrize   = 100
)

// lottery is the tickets that are in the drum. An update is "+PLAYER" or "-INDEX".
type lottery struct{ Tickets []string }

func newLottery() primary.Service { return &lottery{} }

func (l *lottery) Execute(_ context.Context, request primary.Request) primary.Result {
	// The second execution of a draw, perhaps at another replica than the first.
	if answer := request.Answer; answer != nil {
		if answer.Err != nil {
			return reply("%s, but the payment needs checking: %v", answer.Call.Memo, answer.Err)
		}
		return reply("%s and has %s", answer.Call.Memo, answer.Reply)
	}
	switch words := strings.Fields(strings.ToValidUTF8(string(request.Data), "?")); {
	case len(words) == 2 && words[0] == "buy" && len(words[1]) <= maxPlayer:
		if len(l.Tickets) == maxTickets {
			return reply("sold out")
		}
		return primary.Result{Update: []byte("+" + words[1]), Reply: fmt.Appendf(nil, "%d in the drum", len(l.Tickets)+1)}
	case len(words) == 1 && words[0] == "draw":
		return l.draw()
	default:
		return reply("say draw, or buy and a name of up to %d bytes", maxPlayer)
	}
}

func (l *lottery) draw() primary.Result {
	if len(l.Tickets) == 0 {
		return reply("0 in the drum")
	}
	i, prize := rand.IntN(len(l.Tickets)), 1+rand.IntN(maxPrize)
	return primary.Result{
		Update: fmt.Appendf(nil, "-%d", i),
		Call: &primary.Call{
			Group: walletsGroup,
			Data:  fmt.Appendf(nil, "%s %d", l.Tickets[i], prize),
			Memo:  fmt.Appendf(nil, "%s wins %d", l.Tickets[i], prize),
		},
	}
}

func reply(format string, args ...any) primary.Result {
	return primary.Result{Reply: fmt.Appendf(nil, format, args...)}
}

func (l *lottery) Update(update []byte) {
	if update[0] == '+' {
		l.Tickets = append(l.Tickets, string(update[1:]))
	} else if i, err := strconv.Atoi(string(update[1:])); err == nil {
		l.Tickets = slices.Delete(l.Tickets, i, i+1)
	}
}

func (l *lottery) Refuse(cause error) []byte  { return []byte(cause.Error()) }
func (l *lottery) Snapshot(w io.Writer) error { return json.NewEncoder(w).Encode(l) }
func (l *lottery) Restore(r io.Reader) error  { return json.NewDecoder(r).Decode(l) }
