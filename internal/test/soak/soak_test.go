//go:build linux

package main

import (
	"cmp"
	"fmt"
	"io"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/urgc/urgc/internal/test/lab/labtest"
)

func TestShortSoak(t *testing.T) {
	if testing.Short() {
		t.Skip("slow, and -short is set")
	}
	labtest.New(t, 1)
	o := options{dir: t.TempDir(), seed: 1, duration: 4 * time.Second, excludeAfter: time.Second, patience: time.Minute, rate: 50}
	o.binary = filepath.Join(o.dir, "urgcnode")
	built, err := exec.Command("go", "build", "-buildvcs=false", "-o", o.binary, "../../../cmd/urgcnode").CombinedOutput()
	require.NoError(t, err, "%s", built)
	for _, o.durable = range []bool{false, true} {
		var out strings.Builder
		err = soak(t.Context(), o, &out)
		require.NoError(t, err, out.String())
		assert.Regexp(t, `(?s)whole again.* [1-9]\d* requests confirmed.* [1-9]\d* watched`, out.String())
		assert.Equal(t, o.durable, strings.Contains(out.String(), "kill all of [a b c d e]"))
		assert.Equal(t, o.durable, strings.Contains(out.String(), "restore: 1"))
	}
}

func TestOnlyRetentionExcusesADurableGap(t *testing.T) {
	const view = `{"order":%d,"type":"view","members":["a"]}`
	const gap = `{"type":"gap","from":%d,"to":%d}`
	verdict := func(wiped bool, texts ...string) error {
		l := newLedger()
		for order := range 3 {
			l.printed(&process{id: "a.1", durable: true}, fmt.Appendf(nil, view, order+1))
		}
		if wiped {
			l.forget(0)
		}
		for _, text := range texts {
			l.printed(&process{id: "a.2", durable: true}, []byte(text))
		}
		return l.err()
	}
	assert.NoError(t, verdict(false, fmt.Sprintf(gap, 1, 2)))
	assert.NoError(t, verdict(true, fmt.Sprintf(gap, 1, 3)))
	assert.ErrorContains(t, verdict(false, fmt.Sprintf(gap, 1, 3)), "has lost")
	assert.ErrorContains(t, verdict(false, fmt.Sprintf(view, 1), fmt.Sprintf(gap, 2, 2)), "has lost")
}

func TestLedgerFindsEachViolation(t *testing.T) {
	type output struct{ id, text string }
	message := func(at string, order int, from string, n lineNumber) output {
		return output{at, fmt.Sprintf(`{"order":%d,"type":"message","sender":%q,"data":%q}`, order, from[:1], line(from, n))}
	}
	for want, outputs := range map[string][]output{
		"^$":                 {message("a.1", 1, "x.1", 1), message("b.1", 1, "x.1", 1), {"x.1", `{"order":1}`}, message("watch.1", 1, "x.1", 1)},
		"order 1 differs":    {message("a.1", 1, "a.1", 1), message("b.1", 1, "b.1", 1)},
		"after order 0":      {message("a.1", 2, "a.1", 1)},
		"follows its line 1": {message("a.1", 1, "x.1", 1), message("a.1", 2, "x.1", 1)},
		"follows its line 0": {message("a.1", 1, "x.1", 2)},
		"lost in silence":    {message("a.1", 1, "a.1", 2)},
		"never sent":         {{"a.1", `{"order":1,"type":"message","sender":"a","data":"a.1 1 oops"}`}},
		"was told that":      {{"x.1", `{"order":1}`}, message("a.1", 1, "y.1", 1)},
		"no member has":      {{"x.1", `{"order":1}`}},
		"missed order 1":     {message("a.1", 1, "x.1", 1), message("watch.1", 2, "x.1", 2)},
		"it was not sent":    {message("a.1", 1, "a.1", 1), {"a.1", `msg="input lines were not sent" first_line=1 last_line=1`}},
	} {
		l := newLedger()
		for _, o := range outputs {
			p := &process{id: o.id, host: slices.Index(names, strings.TrimSuffix(o.id, ".1"))}
			if p.written.Store(2); o.text[0] == '{' {
				l.printed(p, []byte(o.text))
			} else {
				l.logged(p, []byte(o.text))
			}
		}
		pending, failure := l.pending(nil, nil), ""
		if l.err() != nil {
			failure = l.err().Error()
		}
		assert.Regexp(t, want, cmp.Or(failure, pending))
	}
}

func TestLedgerJudgesWhatIsStored(t *testing.T) {
	event := func(order int, n lineNumber) string {
		return fmt.Sprintf(`{"order":%d,"type":"message","sender":"x","data":%q}`+"\n", order, line("x.1", n))
	}
	gap := func(order int) string { return fmt.Sprintf(`{"type":"gap","from":%d,"to":%[1]d}`+"\n", order) }
	delivered := func() *ledger {
		l := newLedger()
		for n := range lineNumber(3) {
			l.printed(&process{id: "a.1"}, []byte(event(int(n+1), n+1)))
		}
		return l
	}
	for listing, want := range map[string]string{
		event(1, 1) + event(2, 2) + event(3, 3): "<nil>",
		event(1, 1) + event(2, 2):               "ends at order 2",
		"":                                      "ends at order 0",
		event(1, 1) + event(3, 3):               "after order 1",
		event(1, 1) + gap(2) + event(3, 3):      "after order 1",
		event(1, 1) + event(2, 2) + event(3, 4): "order 3 differs",
		gap(1) + event(2, 2) + event(3, 3):      "lacks the retained orders 1 to 1",
	} {
		l := delivered()
		l.retained([]holding{l.stored("b", listing, 3, 3)}, 100)
		assert.Contains(t, fmt.Sprint(l.err()), want)
	}

	l := delivered()
	l.retained([]holding{{who: "a copy", first: 2, bytes: 10}, {who: "a full one", first: 2, bytes: 90}}, 100)
	require.NoError(t, l.err())
	l.retained([]holding{{who: "b", first: 3, bytes: 10}}, 100)
	require.ErrorContains(t, l.err(), "lacks the retained orders 2 to 2")

	// A restored group may differ only after the backup's last event.
	for last, want := range map[uint64]string{2: "<nil>", 3: "order 3 differs"} {
		l := delivered()
		l.rewind(holding{first: 1, last: last})
		l.stored("b", event(1, 1)+event(2, 2)+`{"order":3,"type":"view","members":["b"]}`, 3, 3)
		assert.Contains(t, fmt.Sprint(l.err()), want)
	}
}

func TestAnEndNeedsItsStatusAndItsReason(t *testing.T) {
	o := outcome{stderr: "a copy runs at 10.0.0.3", status: 1}
	assert.NoError(t, o.expect("10.0.0.3", 1))
	assert.Error(t, o.expect("10.0.0.4", 1))
	assert.Error(t, o.expect("10.0.0.3", 0, 2))
}

func TestMemoryVerdict(t *testing.T) {
	verdict := func(size func(second int) mebibytes) error {
		m := newMemory(io.Discard)
		for second := range 1800 {
			m.sizes["a"] = append(m.sizes["a"], size(second))
		}
		return m.verdict(io.Discard)
	}
	assert.NoError(t, verdict(func(s int) mebibytes { return mebibytes(min(s, 20) + s%7) }))
	assert.ErrorContains(t, verdict(func(s int) mebibytes { return 20 + mebibytes(s)/60 }), "grew")
	assert.ErrorContains(t, verdict(func(int) mebibytes { return 300 }), "over 256")

	m := newMemory(io.Discard)
	m.sizes["old"], m.sizes["young"] = make([]mebibytes, warmSamples), make([]mebibytes, warmSamples-1)
	assert.NoError(t, m.judged(&process{id: "old"}))
	assert.ErrorContains(t, m.judged(&process{id: "old"}, &process{id: "young"}), "no leak could show")
}
