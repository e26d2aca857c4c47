package judge

import (
	"cmp"
	"errors"
	"fmt"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/urgc/urgc/internal/test/linear"
)

// told is a guest's report, or with no report its end.
type told struct {
	by Guest
	Report
}

const passes = "<nil>"

// judgeEach gives each list of reports to a new judge, whose verdict must contain the list's key.
func judgeEach(t *testing.T, cases map[string][]told) {
	t.Helper()
	for want, all := range cases {
		j := New()
		var err error
		for _, r := range all {
			if r.Report == (Report{}) {
				j.Ended(r.by)
			} else {
				err = cmp.Or(err, j.Take(r.by, r.Report))
			}
		}
		if undone := j.Undone(time.Hour) + j.Idle("a", nil, time.Hour); undone != "" {
			err = cmp.Or(err, errors.New(undone))
		}
		assert.Contains(t, fmt.Sprint(cmp.Or(err, j.Check())), want)
	}
}

func span(from, to time.Duration) linear.Span { return linear.Span{From: from, To: to} }

func TestLocksHaveOneHolderAndRisingTokens(t *testing.T) {
	held := func(by Guest, token uint64, from, until time.Duration, over bool) told {
		return told{by, Report{Span: span(from-1, from), Hold: &Hold{token, until, over}}}
	}
	judgeEach(t, map[string][]told{
		passes:             {held("x", 1, 10, 90, false), held("y", 2, 30, 40, true), held("x", 1, 10, 20, true)},
		"not linearizable": {held("x", 1, 10, 35, true), held("y", 2, 30, 40, true)},
		"the lock":         {held("x", 2, 10, 20, true), held("y", 1, 30, 40, true)},
		"lock token:2":     {held("x", 1, 10, 90, false), {by: "x"}, held("y", 2, 30, 40, true)},
	})

	j := New()
	require.NoError(t, errors.Join(j.Take("x", held("x", 5, 10, 20, true).Report), j.Check()))
	require.NoError(t, j.Take("x", held("x", 4, 30, 40, true).Report))
	assert.Error(t, j.Check(), "a token that falls between two checks")
}

func TestANameHasOneDecision(t *testing.T) {
	decided := func(d Decision) told { return told{"x", Report{Decision: &d}} }
	red := decided(Decision{Name: "n", Value: "n red"})
	judgeEach(t, map[string][]told{
		passes:                {red, red, decided(Decision{Name: "m", Suspected: true})},
		"two decisions":       {red, decided(Decision{Name: "n", Value: "n green"})},
		"Suspected:true":      {red, decided(Decision{Name: "n", Suspected: true})},
		"nobody has proposed": {decided(Decision{Name: "m", Value: "n red"})},
	})
}

func TestNoJobIsLost(t *testing.T) {
	job := func(at time.Duration, number uint64, try int, acked bool) told {
		return told{"x", Report{Span: span(0, at), Job: &Job{Order: 7, Caller: "x", Number: number, Try: try, Acked: acked}}}
	}
	judgeEach(t, map[string][]told{
		passes:              {job(3, 1, 0, true), job(1, 1, 1, false), job(4, 1, 3, true), job(2, 1, 2, true)},
		"job 7 is lost":     {job(1, 1, 0, false), job(2, 1, 1, false)},
		"before any worker": {job(1, 1, 0, true), job(2, 1, 1, true)},
		"dealt twice":       {job(1, 1, 1, false), job(2, 1, 1, true)},
		"two messages":      {job(1, 1, 0, false), job(2, 2, 1, true)},
	})
}

func TestAnswersMustBeLinearizable(t *testing.T) {
	answer := func(from, to time.Duration, count, digest uint64, wrote bool) told {
		return told{"x", Report{Span: span(from, to), Answer: &Answer{Of: "it", Count: count, Digest: digest, Wrote: wrote}}}
	}
	write, read := answer(10, 20, 2, 2, true), func(from, to time.Duration, count uint64) told { return answer(from, to, count, count, false) }
	judgeEach(t, map[string][]told{
		passes:                   {read(21, 22, 2), write, read(15, 30, 1), read(5, 16, 2), read(1, 2, 1)},
		"Count:1":                {write, read(15, 21, 0), read(22, 23, 1)}, // stale
		"it is not linearizable": {read(1, 2, 2), write},                    // from the future
		"two states":             {write, answer(15, 30, 2, 9, false)},
		"two calls":              {write, write},
		"it says: twice":         {{"x", Report{Answer: &Answer{Of: "it", Fault: "twice"}}}},
		"half done":              {{"x", Report{Money: -5}}},
		"expired after":          {{"x", Report{Span: span(10, 19), Timer: 10}}},
		"x: oops":                {{"x", Report{Fault: "oops"}}},
	})
}

func TestReplicasAgreeAndKeepTheEarlyGuarantees(t *testing.T) {
	at := func(by Guest, e Event) told { return told{by, Report{Event: &e}} }
	view := func(count uint64, names ...string) told {
		return at("a", Event{Step: Applied, Count: count, View: names})
	}
	early := func(step Step, count, number uint64) told {
		return at("a", Event{Step: step, Count: count, Sender: "d", Caller: "d.1", Number: number})
	}
	all, first, second := view(1, "a", "b", "c", "d"), early(Arrived, 0, 1), early(Arrived, 0, 2)
	judgeEach(t, map[string][]told{
		passes: {all, first, second, early(Placed, 2, 1), early(Placed, 3, 2), at("a", Event{Step: Saved}),
			at("a", Event{Step: Loaded, Count: 1}), first, at("a", Event{Step: Loaded, Count: 1})},
		"differs":         {all, at("b", Event{Step: Loaded, Count: 1, Digest: 1})},
		"from event 1":    {all, view(3, "a")},
		"early once":      {all, first, first},
		"early FIFO":      {all, second, first},
		"early integrity": {all, early(Arrived, 0, Burst+1)},
		"early views":     {view(1, "a"), first},
		"never came":      {all, early(Placed, 2, 1)},
		"alone in having": {all, first, view(2, "a", "b", "c")},
		"early snapshot":  {all, first, at("a", Event{Step: Saved})},
	})
}

func TestChannelsHaveOneOrderAndNoSilentLoss(t *testing.T) {
	did := func(entity string, what Happening, channel, sender string, number uint64) told {
		return told{"x", Report{Channel: &Channel{entity, what, Message{channel, sender, number}, []string{"s"}}}}
	}
	entered := func(more ...told) []told {
		return append([]told{did("p", Entered, "c", "p", 0), did("p", Entered, "d", "p", 0), did("q", Entered, "c", "q", 0), did("q", Entered, "d", "q", 0)}, more...)
	}
	read := func(entity, channel string, number uint64) told { return did(entity, Read, channel, "s", number) }
	judgeEach(t, map[string][]told{
		passes: entered(read("p", "c", 1), read("p", "c", 2), did("p", Left, "c", "s", 0), read("p", "c", 5),
			read("q", "c", 1), did("q", Gap, "c", "", 0), did("q", Entered, "c", "q", 0), read("q", "c", 5)),
		"after that sender's 1": entered(read("p", "c", 1), read("p", "c", 3)),
		"and another entity":    entered(read("p", "c", 1), did("p", Read, "c", "t", 1), read("q", "c", 1), read("q", "c", 2)),
		"behind a cycle":        entered(read("p", "c", 1), read("p", "d", 1), read("q", "d", 1), read("q", "c", 1)),
		"no causal":             entered(read("p", "c", 1), did("p", Emitted, "d", "p", 1), did("q", Read, "d", "p", 1), read("q", "c", 1)),
		"no gap to explain it":  entered(did("p", Left, "c", "p", 0)),
	})
}

func TestWorkThatStopsOrNeverHappensFails(t *testing.T) {
	j := New()
	for _, w := range workloads[1:] {
		require.NoError(t, j.Take("x", Report{Did: w, Span: span(10, 30)}))
	}
	assert.Empty(t, j.Idle("x", workloads[1:], 10))
	assert.Contains(t, j.Idle("x", []Workload{Audits}, 20), "audits")
	assert.NotEmpty(t, j.Idle("y", []Workload{Audits}, 10))
	text, err := j.Summary()
	assert.Contains(t, text, "locks: 0; proposals: 1")
	assert.EqualError(t, err, "there were no locks")
}
