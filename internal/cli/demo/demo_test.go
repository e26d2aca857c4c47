package demo

import (
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/urgc/urgc/internal/cli/agree"
)

func TestTheCheckCanFail(t *testing.T) {
	firstLines := func(senders ...string) (log []agree.Event) {
		for i, sender := range senders {
			log = append(log, agree.Event{Order: uint64(i + 1), Sender: sender, Data: []byte(Line(sender, 1))})
		}
		return log
	}
	verdict := func(a, b []agree.Event) error { return Check(map[string][]agree.Event{"a": a, "b": b}) }
	assert.NoError(t, verdict(firstLines("a", "b"), firstLines("a", "b")))
	assert.ErrorContains(t, verdict(firstLines("a", "b"), firstLines("b", "a")), "differs")
	assert.ErrorContains(t, verdict(firstLines("a", "a"), nil), "was due")
}
