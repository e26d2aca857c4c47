package calls

import (
	"cmp"
	"slices"
)

type verdict uint8

const (
	pending verdict = iota
	secondRound
	succeeded
	failed
)

// tally counts the responses to a call. The first Need successes win.
type tally struct {
	call      *Call
	responses []*message // those that counted, in order
	heard     []Answer   // of the first round
	second    bool
	won       int // in this round
	failure   *Failure
}

func (t *tally) add(m *message) verdict {
	_, leg, second := m.path.split()
	repeat := slices.ContainsFunc(t.responses, func(old *message) bool { return old.path == m.path })
	if repeat || second != t.second || leg >= len(t.call.Legs) {
		return pending
	}
	t.responses = append(t.responses, m)
	if m.answer.Leg = leg; !second {
		t.heard = append(t.heard, m.answer)
	}
	if m.answer.Failure != nil {
		return t.lose(m.answer.Failure)
	}
	if t.won++; t.won < t.call.Need {
		return pending
	}
	if t.call.ToAll && !second {
		t.second, t.won = true, 0
		return secondRound
	}
	return succeeded
}

func (t *tally) lose(last *Failure) verdict {
	legs, need := len(t.call.Legs), t.call.Need
	switch {
	case t.second || need == legs:
		t.failure = last
	case len(t.heard)-t.won > legs-need:
		t.failure = Fail(last.Code, "fewer than %d of the %d requests succeeded, and the last failure was: %s", need, legs, last.Text)
		for _, a := range t.heard {
			if a.Failure != nil {
				for _, cause := range a.Failure.Causes {
					t.failure.Wrap(cause)
				}
			}
		}
	default:
		return pending
	}
	return failed
}

// kept reports whether a leg takes effect.
func (t *tally) kept(leg int) bool {
	return t.failure == nil && slices.ContainsFunc(t.heard, func(a Answer) bool { return a.Leg == leg && a.Failure == nil })
}

// parts returns what the winners did.
func (t *tally) parts() (parts []part) {
	for _, m := range t.responses {
		if t.kept(m.answer.Leg) {
			parts = append(parts, m.parts...)
		}
	}
	return parts
}

func (t *tally) outcome() Outcome {
	o := Outcome{t.failure, make([]Answer, len(t.call.Legs))}
	for leg := range o.Answers {
		if !t.kept(leg) {
			o.Answers[leg] = Answer{Leg: leg, Failure: cmp.Or(t.failure, notNeeded)}
		}
	}
	for _, a := range t.heard {
		if a.Failure != nil || t.failure == nil {
			o.Answers[a.Leg] = a
		}
	}
	return o
}

var notNeeded = Fail(Undone, "enough other requests succeeded first")

// tangled reports whether a part has read writes that are not among the parts.
func tangled(parts []part) bool {
	var kept map[path]bool
	for _, p := range parts {
		if kept == nil && p.saw != nil {
			kept = map[path]bool{}
			for _, p := range parts {
				kept[p.path] = true
			}
		}
		if slices.ContainsFunc(p.saw, func(seen path) bool { return !kept[seen] }) {
			return true
		}
	}
	return false
}
