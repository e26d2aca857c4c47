package calls

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"math"
	"reflect"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/anishathalye/porcupine"

	"github.com/urgc/urgc/object/internal/store"
)

// record is one call from outside, as its caller saw it.
type record struct {
	call         *Call
	began, ended time.Duration
	outcome      *Outcome
}

func (r *record) lost() bool { return r.outcome.Failure != nil && r.outcome.Failure.Code == Lost }

// check judges a run that has come to rest. It knows nothing of the conflict table.
func (l *workload) check(history []*record) error {
	w := l.world
	if w.faults != nil {
		return errors.New(w.faults[0])
	}
	final := map[string]store.Rows{}
	for i, p := range w.alive() {
		image := p.node.Snapshot()
		for _, name := range l.objects {
			if i == 0 {
				final[name] = image.rows[name]
			} else if !reflect.DeepEqual(final[name], image.rows[name]) {
				return fmt.Errorf("the replicas of %s differ", name)
			}
		}
	}
	// The acts that took effect, by call, and a last call that reads every balance.
	effects, audit := make([][]act, len(history)), []act{}
	for _, name := range l.objects {
		for _, key := range final[name].Keys("marks") {
			var acts []act
			if err := json.Unmarshal(final[name]["marks"][key], &acts); err != nil {
				return err
			}
			root := l.tasks[acts[0].Task].root
			effects[root] = append(effects[root], acts...)
		}
		for k := range l.keys {
			key := strconv.Itoa(k)
			audit = append(audit, act{Object: name, Key: key, Mode: balance, Saw: store.Number(final[name]["balances"][key])})
		}
	}
	operations := []porcupine.Operation{{Input: audit, Call: math.MaxInt64 - 1, Return: math.MaxInt64}}
	for i, r := range history {
		acts, err := r.reconcile(effects[i])
		if err != nil {
			return fmt.Errorf("call %d: %w", i, err)
		}
		if op := (porcupine.Operation{Input: acts, Call: int64(r.began), Return: int64(r.ended)}); acts != nil {
			if r.lost() {
				op.Return = math.MaxInt64 - 2
			}
			operations = append(operations, op)
		}
	}
	if !porcupine.CheckOperations(serial, operations) {
		return errors.New("the history is not serializable")
	}
	return nil
}

func inOrder(acts []act) []act {
	slices.SortFunc(acts, func(a, b act) int { return cmp.Or(cmp.Compare(a.At, b.At), strings.Compare(a.Key, b.Key)) })
	return acts
}

// reconcile holds what the caller was told against what took effect, and returns the call's acts.
func (r *record) reconcile(effects []act) ([]act, error) {
	legs := 0
	for _, leg := range r.call.Legs {
		if slices.ContainsFunc(effects, func(a act) bool { return strconv.Itoa(a.Task) == string(leg.Arg) }) {
			legs++
		}
	}
	if effects = inOrder(effects); effects != nil && legs != r.call.Need {
		return nil, fmt.Errorf("it is half done: %d legs took effect, and it needs %d", legs, r.call.Need)
	}
	if r.lost() {
		return effects, nil
	}
	told := inOrder(actsOf(*r.outcome))
	wrote := slices.DeleteFunc(slices.Clone(told), func(a act) bool { return a.Mode == balance || a.Mode == sum })
	if !slices.Equal(wrote, effects) {
		return nil, fmt.Errorf("its caller was told %v, but what took effect is %v", wrote, effects)
	}
	return told, nil
}

type balances map[[2]string]int64

// serial runs each call's acts as one step.
var serial = porcupine.Model{
	Init: func() any { return balances{} },
	Equal: func(a, b any) bool {
		x, _ := a.(balances)
		y, _ := b.(balances)
		return maps.Equal(x, y)
	},
	Step: func(state, input, _ any) (bool, any) {
		before, _ := state.(balances)
		acts, _ := input.([]act)
		after := maps.Clone(before)
		return !slices.ContainsFunc(acts, func(a act) bool { return !after.step(a) }), after
	},
}

func (b balances) step(a act) bool {
	account := [2]string{a.Object, a.Key}
	value := b[account]
	switch a.Mode {
	case deposit:
		b[account] += a.Amount
		return true
	case withdraw:
		b[account] -= a.Amount
	case scramble, script:
		b[account] = scrambled(value)
	case sum:
		for other, n := range b {
			if other[0] == a.Object {
				value += n
			}
		}
	default:
	}
	return value == a.Saw
}
