package main

import (
	"errors"
	"time"

	"github.com/urgc/urgc/object"
)

// The bank has no lock, no message format and no snapshot code. It says which accounts an
// operation uses and which operations commute, and the group runs the rest side by side.
var bank = object.Object{
	Name:       "bank",
	Everywhere: true,
	Ops:        []object.Operation{deposit, withdraw, transfer, balance, total},
	// Deposits add up in any order, and tell nothing of the balance. Withdrawals do not
	// commute: whichever comes second may find the money gone.
	Compatible: [][2]object.Operation{{deposit, deposit}},
}

var balances = object.NewCounter("balances")

var (
	errAmount  = errors.New("the amount must be from 1 to 1,000,000,000")
	errNoFunds = errors.New("not enough money")
)

type payment struct {
	From, To string
	Amount   int64
}

// vet stands for slow work, such as checking a signature. Under uic.Serve it would hold the
// whole bank to a thousand payments a second. Here only the same accounts wait for it.
func vet(p payment) error {
	if time.Sleep(time.Millisecond); p.Amount < 1 || p.Amount > 1e9 {
		return errAmount
	}
	return nil
}

var deposit = &object.Op[payment, object.None]{
	Name: "deposit",
	Keys: func(p payment) []string { return []string{p.To} },
	Run: func(tx *object.Tx, p payment) (object.None, error) {
		balances.Add(tx, p.To, p.Amount)
		return object.None{}, vet(p) // an error undoes the Add
	},
}

var withdraw = &object.Op[payment, int64]{
	Name: "withdraw",
	Keys: func(p payment) []string { return []string{p.From} },
	Run:  take,
}

var transfer = &object.Op[payment, int64]{
	Name: "transfer",
	Keys: func(p payment) []string { return []string{p.From, p.To} },
	Run: func(tx *object.Tx, p payment) (int64, error) {
		balances.Add(tx, p.To, p.Amount)
		return take(tx, p)
	},
}

// take returns what is left.
func take(tx *object.Tx, p payment) (int64, error) {
	if err := vet(p); err != nil {
		return 0, err
	}
	balances.Add(tx, p.From, -p.Amount)
	if left := balances.Get(tx, p.From); left >= 0 {
		return left, nil
	}
	return 0, errNoFunds
}

var balance = &object.Op[string, int64]{
	Name:     "balance",
	ReadOnly: true,
	Keys:     func(account string) []string { return []string{account} },
	Run:      func(tx *object.Tx, account string) (int64, error) { return balances.Get(tx, account), nil },
}

// With no Keys, total waits for every payment before it, and so never sees half of one.
var total = &object.Op[object.None, int64]{
	Name:     "total",
	ReadOnly: true,
	Run: func(tx *object.Tx, _ object.None) (sum int64, _ error) {
		for _, account := range balances.Keys(tx) {
			sum += balances.Get(tx, account)
		}
		return sum, nil
	},
}
