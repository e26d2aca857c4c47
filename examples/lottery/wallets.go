package main

import (
	"encoding/json"
	"fmt"
	"io"

	"github.com/urgc/urgc/uic"
)

// wallets is an ordinary deterministic service, which knows nothing of who calls it.
// A request is "PLAYER AMOUNT", and its reply is that player's new balance.
type wallets struct{ balances map[string]int }

func newWallets() *wallets { return &wallets{map[string]int{}} }

func (w *wallets) Apply(ind uic.Indication, reply func(uic.Order, []byte)) {
	if ind.Kind != uic.KindMessage {
		return
	}
	var player string
	var amount int
	if _, err := fmt.Sscan(string(ind.Data), &player, &amount); err != nil {
		reply(ind.Order, []byte("say PLAYER AMOUNT"))
		return
	}
	if amount != 0 {
		w.balances[player] += amount
	}
	reply(ind.Order, fmt.Append(nil, w.balances[player]))
}

func (w *wallets) Snapshot(to io.Writer) error { return json.NewEncoder(to).Encode(w.balances) }

func (w *wallets) Restore(from io.Reader) error {
	clear(w.balances)
	return json.NewDecoder(from).Decode(&w.balances)
}
