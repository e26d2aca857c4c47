package check_test

import (
	"cmp"
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/urgc/urgc/internal/cli/agree"
	"github.com/urgc/urgc/internal/test/check"
)

func TestEarlyReaderRejectsEachBrokenGuarantee(t *testing.T) {
	const sender, self check.Process = 1, 2
	type reader = check.EarlyReader
	view := func(order uint64, members ...check.Process) *check.Delivery {
		return &check.Delivery{Event: agree.Event{Order: order, View: []string{"any"}}, Processes: members}
	}
	place := func(order uint64, data string, had bool) *check.Delivery {
		return &check.Delivery{Event: agree.Event{Order: order, Data: []byte(data)}, Member: sender, Early: true, Had: had}
	}
	// Each case follows the arrival of "one".
	for name, c := range map[string]struct {
		then func(*reader) error
		want string
	}{
		"all is well": {func(r *reader) error {
			return cmp.Or(r.Deliver(place(2, "one", true)), r.Deliver(place(3, "two", false)), r.Snapshot(), r.Deliver(view(4, self)))
		}, ""},
		"invented":             {func(r *reader) error { return r.Arrive(sender, []byte("four")) }, "early integrity"},
		"twice on arrival":     {func(r *reader) error { return r.Arrive(sender, []byte("one")) }, "early once"},
		"again from the log":   {func(r *reader) error { return r.Deliver(place(2, "one", false)) }, "early once"},
		"one left out":         {func(r *reader) error { return r.Arrive(sender, []byte("three")) }, "early FIFO"},
		"from outside":         {func(r *reader) error { return r.Arrive(9, []byte("two")) }, "early views"},
		"placed, never shown":  {func(r *reader) error { return r.Deliver(place(2, "two", true)) }, "early agreement"},
		"another in its place": {func(r *reader) error { return r.Deliver(place(2, "two", false)) }, "early agreement"},
		"outlives its sender":  {func(r *reader) error { return r.Deliver(view(2, self)) }, "early agreement"},
		"in a snapshot":        {(*reader).Snapshot, "early snapshot"},
	} {
		t.Run(name, func(t *testing.T) {
			var sends check.EarlySends
			for _, data := range []string{"one", "two", "three"} {
				sends.Add(sender, []byte(data))
			}
			r := check.NewEarlyReader(&sends)
			assert.NoError(t, cmp.Or(r.Deliver(view(1, sender, self)), r.Arrive(sender, []byte("one"))))
			if err := c.then(r); c.want == "" {
				assert.NoError(t, err)
			} else {
				assert.ErrorContains(t, err, c.want)
			}
		})
	}
}
