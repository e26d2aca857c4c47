//go:build linux

package guest

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"

	"github.com/urgc/urgc/internal/test/soak/judge"
	"github.com/urgc/urgc/object"
)

// The objects. Money moves among the first three, and the other two count calls.
const (
	bank, east, west = "bank", "east", "west"
	journal, diary   = "journal", "diary"

	accounts  = 4
	overdraft = 100
)

// objects gives those that a member hosts: two at every member, two at several, and one at one.
func objects(member string) []object.Object {
	money := func(name string) object.Object {
		return object.Object{Name: name, Everywhere: name == bank, Ops: []object.Operation{credit, debit, transfer, remit, audit}, Compatible: [][2]object.Operation{{credit, credit}}}
	}
	hosted := []object.Object{money(bank), {Name: journal, Everywhere: true, Ops: []object.Operation{note}}}
	if member <= "c" {
		hosted = append(hosted, money(east))
	}
	if member >= "c" {
		hosted = append(hosted, money(west))
	}
	if member == "a" {
		hosted = append(hosted, object.Object{Name: diary, Ops: []object.Operation{note}})
	}
	return hosted
}

var (
	balances, changes = object.NewCounter("balances"), object.NewCounter("changes")
	answers, numbers  = object.NewTable[judge.Answer]("answers"), object.NewTable[uint64]("numbers")

	errOverdrawn = errors.New("overdrawn")
)

type payment struct {
	From, To string
	Amount   int64
}

func change(tx *object.Tx, account string, amount int64) (object.None, error) {
	balances.Add(tx, account, amount)
	if changes.Add(tx, account, 1); amount < 0 && balances.Get(tx, account) < -overdraft {
		return object.None{}, errOverdrawn
	}
	return object.None{}, nil
}

var credit = &object.Op[payment, object.None]{
	Name: "credit",
	Keys: func(p payment) []string { return []string{p.To} },
	Run:  func(tx *object.Tx, p payment) (object.None, error) { return change(tx, p.To, p.Amount) },
}

var debit = &object.Op[payment, object.None]{
	Name: "debit",
	Keys: func(p payment) []string { return []string{p.From} },
	Run:  func(tx *object.Tx, p payment) (object.None, error) { return change(tx, p.From, -p.Amount) },
}

var transfer = &object.Op[payment, object.None]{
	Name: "transfer",
	Keys: func(p payment) []string { return []string{p.From, p.To} },
	Run: func(tx *object.Tx, p payment) (object.None, error) {
		_, _ = credit.Run(tx, p) // only a debit can fail
		return debit.Run(tx, p)
	},
}

// remit pays into the west by a nested call, which a failed debit must undo.
var remit = &object.Op[payment, object.None]{
	Name: "remit", Calls: true, Keys: debit.Keys,
	Run: func(tx *object.Tx, p payment) (object.None, error) {
		if _, err := credit.Call(tx.Context(), tx, west, p); err != nil {
			return object.None{}, err
		}
		return debit.Run(tx, p)
	},
}

type statement struct {
	Answer judge.Answer
	Money  int64
}

var audit = &object.Op[object.None, statement]{
	Name: "audit", ReadOnly: true,
	Run: func(tx *object.Tx, _ object.None) (s statement, _ error) {
		s.Answer.Of = "the object " + tx.Object()
		for _, account := range changes.Keys(tx) {
			s.Money += balances.Get(tx, account)
			s.Answer.Count += uint64(changes.Get(tx, account))
			s.Answer.Digest = mix(s.Answer.Digest, account, balances.Get(tx, account))
		}
		return s, nil
	},
}

var note = &object.Op[caller, judge.Answer]{
	Name: "note",
	Run: func(tx *object.Tx, c caller) (judge.Answer, error) {
		answer, _ := answers.Get(tx, "last")
		last, _ := numbers.Get(tx, c.Name)
		advance(&answer, c, last)
		answer.Of, answer.Wrote = "the object "+tx.Object(), true
		answers.Set(tx, "last", answer)
		numbers.Set(tx, c.Name, c.Number)
		return answer, nil
	},
}

func drawPayment() payment {
	return payment{fmt.Sprint(rand.N(accounts)), fmt.Sprint(rand.N(accounts)), 1 + rand.Int64N(overdraft/2)}
}

// teller makes calls from a node or a client.
type teller struct {
	*guest
	from object.Caller
}

func (g *guest) useBank(ctx context.Context, from func(context.Context) (object.Caller, error)) {
	steps := []func(teller, context.Context, caller) error{teller.pay, teller.callPlainly, teller.inspect}
	for i, what := range []string{"paying", "calling plainly", "auditing"} {
		g.repeat(ctx, what, func(ctx context.Context, c caller) error {
			source, err := from(ctx)
			if err != nil {
				return err
			}
			return steps[i](teller{g, source}, ctx, c)
		})
	}
}

// pay notes each payment in the same call. So the journal finds one that was confirmed and is lost, or was aborted and took effect.
func (t teller) pay(ctx context.Context, c caller) error {
	p, places, entry := drawPayment(), []string{bank, east, west}, note.On(journal, c)
	rand.Shuffle(len(places), func(i, j int) { places[i], places[j] = places[j], places[i] })
	plan := object.All(entry, debit.On(places[0], p), credit.On(places[1], p))
	// A nested call deadlocks with the audits that follow it. If all made some, a slow group would abort every audit.
	if places[0] != west && (t.Name == "b" || t.Name == Clients[0]) && rand.N(4) == 0 {
		plan = object.All(entry, remit.On(places[0], p))
	}
	from := Now()
	if err := plan.Call(ctx, t.from); err != nil {
		if errors.Is(err, errOverdrawn) {
			t.report(judge.Report{Did: judge.Aborted})
			return t.pay(ctx, c) // most accounts are not overdrawn, since they add up to zero
		}
		return err
	}
	answer, err := entry.Wait(ctx)
	if err == nil {
		t.report(judge.Report{Did: judge.Payments, Span: since(from), Answer: &answer})
	}
	return err
}

// callPlainly takes the two short paths: to an object at every member, and to one at one member.
func (t teller) callPlainly(ctx context.Context, c caller) error {
	from := Now()
	if _, err := transfer.Call(ctx, t.from, bank, drawPayment()); err != nil && !errors.Is(err, errOverdrawn) {
		return err
	}
	answer, err := note.Call(ctx, t.from, diary, c)
	if err == nil {
		t.report(judge.Report{Did: judge.Plain, Span: since(from), Answer: &answer})
	}
	return err
}

// inspect runs between the payments, so that the members' own replicas of the bank are seen at one count.
// Every other time it runs among them.
func (t teller) inspect(ctx context.Context, _ caller) error {
	if Now()/slot%2 == 0 && !pause(ctx, slot/2) {
		return ctx.Err()
	}
	from := Now()
	own, err := audit.Call(ctx, t.from, bank, object.None{})
	if err != nil {
		return err
	}
	t.report(judge.Report{Span: since(from), Answer: &own.Answer})
	parts := []*object.Request[statement]{audit.On(bank, object.None{}), audit.On(east, object.None{}), audit.On(west, object.None{})}
	if err := object.All(parts[0], parts[1], parts[2]).Call(ctx, t.from); err != nil {
		return err
	}
	var money int64
	for _, part := range parts {
		s, err := part.Wait(ctx)
		if err != nil {
			return err
		}
		money += s.Money
		t.report(judge.Report{Span: since(from), Answer: &s.Answer})
	}
	t.report(judge.Report{Did: judge.Audits, Span: since(from), Money: money})
	return nil
}
