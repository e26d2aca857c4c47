package agree_test

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/urgc/urgc/internal/cli/agree"
)

func said(order uint64, sender, data string) agree.Event {
	return agree.Event{Order: order, Sender: sender, Data: []byte(data)}
}

func TestAgreeAcceptsJoinersAndCrashedMembers(t *testing.T) {
	whole := []agree.Event{{Order: 1, View: []string{"a", "b"}}, said(2, "a", "x"), said(3, "b", ""), said(4, "a", "y")}
	assert.NoError(t, agree.Check(map[string][]agree.Event{
		"whole": whole, "crashed": whole[:2], "joiner": whole[2:], "silent": nil,
		"empty is nil": {{Order: 3, Sender: "b"}},
	}))
}

func TestAgreeNamesTheFault(t *testing.T) {
	good := []agree.Event{{Order: 1, View: []string{"a", "b"}}, said(2, "a", "x"), said(3, "", "")}
	for _, c := range []struct {
		want string
		log  []agree.Event
	}{
		{"b delivered order 3 straight after order 1", []agree.Event{good[0], good[2]}},
		{"b delivered order 2 straight after order 2", []agree.Event{good[1], good[1]}},
		{"b delivered order 2 straight after order 3", []agree.Event{good[2], good[1]}},
		{"no order number", []agree.Event{said(0, "a", "x")}},
		{`order 2 differs: a delivered message "x" from "a", but b delivered message "y" from "a"`, []agree.Event{said(2, "a", "y")}},
		{`b delivered message "x" from "b"`, []agree.Event{said(2, "b", "x")}},
		{`b delivered view ["a"]`, []agree.Event{{Order: 1, View: []string{"a"}}}},
		{`b delivered view []`, []agree.Event{{Order: 3, View: []string{}}}},
		{`x"... (1000 bytes)`, []agree.Event{said(2, "a", strings.Repeat("x", 1000))}},
	} {
		require.ErrorContains(t, agree.Check(map[string][]agree.Event{"a": good, "b": c.log}), c.want)
	}
}

func TestAgreeNamesTheEarliestDifference(t *testing.T) {
	assert.ErrorContains(t, agree.Check(map[string][]agree.Event{
		"a": {said(6, "a", "y")},
		"b": {said(5, "a", "x"), said(6, "a", "late")},
		"c": {said(5, "a", "early")},
	}), "order 5 differs: b delivered")
}
