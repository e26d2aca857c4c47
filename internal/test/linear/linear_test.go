package linear

import (
	"testing"

	"github.com/stretchr/testify/assert"
)

func TestEachRuleCanFail(t *testing.T) {
	for name, breach := range map[string]func(*History){
		"":                       func(*History) {},
		"two holders":            func(h *History) { h.Held("x", Span{3, 9}, 8, 9) },
		"a token that falls":     func(h *History) { h.Held("x", Span{20, 21}, 6, 22) },
		"a holder that is stale": func(h *History) { h.Observed("x", Span{4, 5}, 0) },
		"two decisions":          func(h *History) { h.Proposed("x", Span{5, 6}, "b", "b") },
		"an invented value":      func(h *History) { h.Proposed("y", Span{5, 6}, "b", "c") },
		"a stale read":           func(h *History) { h.Read("x", Span{5, 6}, "") },
		"a lost decision":        func(h *History) { h.Forgot("x", Span{5, 6}, false) },
	} {
		h := New()
		h.Held("x", Span{1, 2}, 7, 10)
		h.Held("x", Span{1, 11}, 9, 12)
		h.Proposed("x", Span{1, Never}, "a", "")
		h.Proposed("x", Span{2, 3}, "b", "a")
		breach(h)
		assert.Equal(t, name != "", h.CheckLocks() != nil || h.CheckDecisions() != nil, name)
	}
}
