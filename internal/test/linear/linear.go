// Package linear has Porcupine judge what clients saw of locks and of consensus. The
// simulator and the tests on real processes share it.
package linear

import (
	"fmt"
	"maps"
	"math"
	"slices"
	"time"

	"github.com/anishathalye/porcupine"
)

// Never is when a call returns whose outcome is not known.
const Never time.Duration = math.MaxInt64

// Span is when a call was made, and when it returned.
type Span struct{ From, To time.Duration }

// History is the calls to one group. It is not safe for concurrent use.
type History struct {
	locks, decisions map[string][]porcupine.Operation
	granted          map[uint64]bool
}

// New returns an empty history.
func New() *History {
	return &History{map[string][]porcupine.Operation{}, map[string][]porcupine.Operation{}, map[uint64]bool{}}
}

type verb string

type step struct {
	verb    verb
	token   uint64
	value   string
	got     string
	unknown bool
}

func add(ops map[string][]porcupine.Operation, name string, span Span, s step) {
	ops[name] = append(ops[name], porcupine.Operation{Input: s, Call: int64(span.From), Return: int64(span.To)})
}

// Held records a grant, and until when its holder took the lock for its own. The release
// may take effect at any time after that, and no sooner: so this also judges the deadline.
func (h *History) Held(name string, call Span, token uint64, until time.Duration) {
	h.granted[token] = true
	add(h.locks, name, call, step{verb: "lock", token: token})
	add(h.locks, name, Span{max(until, call.To), Never}, step{verb: "unlock", token: token})
}

// Observed records a holder's token, or zero for none.
func (h *History) Observed(name string, call Span, token uint64) {
	add(h.locks, name, call, step{verb: "observe", token: token})
}

// Proposed records a proposal and the decision, neither of which is empty.
func (h *History) Proposed(name string, call Span, value, decided string) {
	add(h.decisions, name, call, step{verb: "propose", value: value, got: decided, unknown: call.To == Never})
}

// Read records a decision, which is empty if there was none.
func (h *History) Read(name string, call Span, decided string) {
	add(h.decisions, name, call, step{verb: "read", got: decided})
}

// Forgot records a deletion, and whether there was anything to delete.
func (h *History) Forgot(name string, call Span, found bool) {
	s := step{verb: "forget", unknown: call.To == Never}
	if found {
		s.got = "found"
	}
	add(h.decisions, name, call, s)
}

type lockState struct{ held, last uint64 }

func (h *History) stepLock(state lockState, s step) (bool, lockState) {
	switch {
	case s.verb == "lock":
		return state.held == 0 && s.token > state.last, lockState{s.token, s.token}
	case s.verb == "unlock":
		return state.held == s.token, lockState{0, state.last}
	case s.token == 0 || h.granted[s.token]:
		return state.held == s.token, state
	default: // a grant whose client never heard of it
		return state.held == 0 && s.token >= state.last, lockState{0, s.token}
	}
}

func stepDecision(state string, s step) (bool, string) {
	switch {
	case s.verb == "forget":
		return s.unknown || (s.got != "") == (state != ""), ""
	case s.verb == "propose" && state == "":
		state = s.value
	}
	return s.unknown || s.got == state, state
}

// CheckLocks says which lock has had two holders, or a token that did not rise.
func (h *History) CheckLocks() error { return check("lock", h.locks, h.stepLock) }

// CheckDecisions says under which name the answers fit no one order.
func (h *History) CheckDecisions() error { return check("decision", h.decisions, stepDecision) }

func check[S comparable](what string, byName map[string][]porcupine.Operation, next func(S, step) (bool, S)) error {
	model := porcupine.Model{
		Init: func() any { return *new(S) },
		Step: func(state, input, _ any) (bool, any) {
			before, _ := state.(S)
			s, _ := input.(step)
			return next(before, s)
		},
	}
	for _, name := range slices.Sorted(maps.Keys(byName)) {
		switch ops := byName[name]; porcupine.CheckOperationsTimeout(model, ops, time.Minute) {
		case porcupine.Illegal:
			return fmt.Errorf("the %s %q is not linearizable:%s", what, name, describe(ops))
		case porcupine.Unknown:
			return fmt.Errorf("the history of the %s %q is too long to judge", what, name)
		case porcupine.Ok:
		}
	}
	return nil
}

func describe(ops []porcupine.Operation) (text string) {
	for _, op := range ops[:min(len(ops), 100)] {
		text += fmt.Sprintf("\n  %v to %v: %+v", time.Duration(op.Call), time.Duration(op.Return), op.Input)
	}
	return text
}
