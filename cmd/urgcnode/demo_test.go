package main

import (
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/urgc/urgc/internal/cli/agree"
	"github.com/urgc/urgc/internal/cli/demo"
)

func TestDemoVerdictCanFail(t *testing.T) {
	// Each letter is a sender, and each digit the number of its message.
	log := func(messages ...string) []agree.Event {
		events := []agree.Event{{Order: 1, View: []string{"a", "b", "c"}}}
		for _, m := range messages {
			data := demo.Line(m[:1], int(m[1]-'0'))
			events = append(events, agree.Event{Order: uint64(len(events) + 1), Sender: m[:1], Data: []byte(data)})
		}
		return events
	}
	judge := func(a, b, victim []agree.Event) error {
		return judgeDemo(map[string][]agree.Event{"a": a, "b": b, "c": victim}, "c", 2)
	}
	good := log("a1", "c1", "b1", "a2", "b2")
	assert.NoError(t, judge(good, good, good[:3]))

	swapped, short := log("a2", "a1", "b1", "b2"), log("a1", "a2", "b1")
	for want, err := range map[string]error{
		"order 2 differs":          judge(good, good, log("c1")),
		"b delivered only 5 of 6":  judge(good, good[:5], good[:1]),
		"delivered only 6 of 7":    judge(good, good, log("a1", "c1", "b1", "a2", "b2", "c2")),
		"b missed the first event": judge(good, good[1:], good[:1]),
		"was due":                  judge(swapped, swapped, good[:1]),
		"1 of the 2 messages from": judge(short, short, good[:1]),
	} {
		assert.ErrorContains(t, err, want)
	}
}
