package calls

import (
	"errors"
	"flag"
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/urgc/urgc/object/internal/schedule"
)

var (
	firstSeed = flag.Uint64("seed", 1, "the first seed to simulate")
	seedCount = flag.Uint64("seeds", 40, "how many seeds to simulate")
)

// drive makes count calls from each of the callers, of whom every third may be a client, and
// waits until the group has come to rest.
func (l *workload) drive(callers, count int, clients bool, next func(root int) *Call) (history []*record, err error) {
	w, active := l.world, callers
	for caller := range callers {
		left := count
		var again func()
		again = func() {
			all := w.alive()
			p := all[caller%len(all)]
			switch {
			case left == 0:
				active--
				return
			case !p.node.Ready():
				w.at(w.now+time.Millisecond, again)
				return
			}
			r := &record{call: next(len(history)), began: w.now}
			left, history = left-1, append(history, r)
			done := func(o Outcome) {
				r.ended, r.outcome = w.now, &o
				w.at(w.now+1+w.upTo(w.delay), again)
			}
			if clients && caller%3 == 2 {
				w.request(r.call, done)
			} else {
				p.submit(r.call, done)
			}
		}
		w.at(w.now, again)
	}
	if !w.until(w.now+10*time.Minute, func() bool { return active == 0 }) {
		return nil, errors.New("a call never ended")
	}
	return history, nil
}

func (w *world) rest() error {
	busy := func(p *process) bool {
		for _, rep := range p.node.runner.replicas {
			if rep.queue.Len() != 0 {
				return true
			}
		}
		return len(p.node.ledger.open)+len(p.node.runner.direct)+p.node.runner.backlog+p.node.Held()+len(p.node.ahead) != 0 || p.ordered >= w.now
	}
	if !w.until(w.now+time.Minute, func() bool { return w.ready() && !slices.ContainsFunc(w.alive(), busy) }) {
		return errors.New("the group never came to rest")
	}
	return nil
}

// storm runs random calls under random faults.
func storm(seed uint64, compatible ...[2]schedule.Mode) (history []*record, err error) {
	rng := rand.New(rand.NewPCG(seed, 17))
	all, pair := accounts("all", true, compatible...), accounts("pair", false, compatible...)
	w := &world{rng: rng, delay: time.Duration(1+rng.IntN(20)) * 100 * time.Microsecond, loss: 0.1 * float64(rng.IntN(3))}
	w.hosts = map[string][]Schema{
		"a": {all, pair}, "b": {all, accounts("b1", false, compatible...)}, "c": {all, pair, accounts("c1", false, compatible...)}, "d": {all},
	}
	l := &workload{world: w, objects: []string{"all", "pair", "b1", "c1"}, favourite: 0.4, keys: 2 + rng.IntN(12)}
	w.run = l.run
	defer w.close()
	w.found("a", "b", "c", "d")
	callers := 2 << rng.IntN(3) // with few, no other traffic hides a call that is stuck
	faults, calm := 0, rng.IntN(5) == 0
	var strike func()
	strike = func() {
		if !calm {
			faults++
			w.strike(func() { faults-- })
			w.at(w.now+w.upTo(60*w.delay), strike)
		}
	}
	w.at(w.now, strike)
	w.at(w.now+3*time.Second, func() { calm = true })
	history, err = l.drive(callers, 160/callers, true, func(root int) *Call { return l.call(root, 0) })
	calm = true
	if w.until(w.now+time.Minute, func() bool { return faults == 0 }); err == nil {
		err = w.rest()
	}
	if err == nil {
		err = l.check(history)
	}
	return history, err
}

// strike makes one fault, and calls mended once that is over.
func (w *world) strike(mended func()) {
	all := w.alive()
	p, later := all[w.rng.IntN(len(all))], w.now+w.upTo(40*w.delay)
	switch kind := w.rng.IntN(8); {
	case kind < 2:
		p.slow = w.upTo(4 * w.delay)
	case kind == 2:
		p.learned = max(p.learned, later) // it falls behind the log
	case kind == 3:
		p.saved, p.savedAt = p.snapshot(), p.position
	case len(all) < 3 || kind > 5:
	case kind == 4: // a durable restart, before the group has noticed
		p.crash()
		w.at(later, func() {
			w.resume(p.name, p.saved, p.savedAt)
			mended()
		})
		return
	default:
		p.crash()
		w.at(later, func() {
			w.setView(slices.DeleteFunc(slices.Clone(w.view), func(name string) bool { return name == p.name }))
			w.at(w.now+w.upTo(40*w.delay), func() {
				donor := w.alive()[w.rng.IntN(len(w.alive()))]
				w.resume(p.name, donor.snapshot(), donor.position)
				mended()
			})
		})
		return
	}
	mended()
}

func TestStorms(t *testing.T) {
	count, committed, failures := *seedCount, 0, map[Code]int{}
	if testing.Short() {
		count = min(count, 10)
	}
	for seed := *firstSeed; seed < *firstSeed+count; seed++ {
		history, err := storm(seed)
		require.NoError(t, err, "replay it with -seed %d -seeds 1", seed)
		for _, r := range history {
			if r.outcome.Failure == nil {
				committed++
			} else {
				failures[r.outcome.Failure.Code]++
			}
		}
	}
	t.Logf("%d calls committed; failures by code: %v", committed, failures)
	if count >= 10 {
		assert.Greater(t, committed, 80*int(count), "most calls must get through")
		for _, code := range []Code{Failed, Unreachable, Deadlock, Lost} {
			assert.Positive(t, failures[code], "no call failed with code %d", code)
		}
	}
}

func TestSeedReplays(t *testing.T) {
	first, err := storm(3)
	require.NoError(t, err)
	second, err := storm(3)
	require.NoError(t, err)
	assert.Equal(t, first, second)
}

func TestCheckerRejectsWrongConflictTables(t *testing.T) {
	for _, pair := range [][2]schedule.Mode{{withdraw, withdraw}, {deposit, scramble}, {deposit, sum}, {balance, script}} {
		t.Run(opNames[pair[0]]+" with "+opNames[pair[1]], func(t *testing.T) {
			for seed := range uint64(200) {
				if _, err := storm(seed, pair); err != nil {
					t.Logf("seed %d: %v", seed, err)
					assert.Regexp(t, "differ|not serializable|was told", err.Error())
					return
				}
			}
			t.Error("every run passed")
		})
	}
}

// waitingUnder runs calls to five members with an object each, a third of them nested. It returns how long
// an early message waits at a member once it has arrived, and how long a call takes, on average.
func waitingUnder(t *testing.T, order delivery, delay time.Duration, loss float64) (message, call time.Duration) {
	t.Helper()
	w := &world{rng: rand.New(rand.NewPCG(1, 1)), delay: delay, loss: loss, delivery: order, hosts: map[string][]Schema{}}
	l := &workload{world: w, objects: []string{"a", "b", "c", "d", "e"}, keys: 100}
	for _, name := range l.objects {
		w.hosts[name] = []Schema{accounts(name, false)}
	}
	w.run = l.run
	defer w.close()
	w.found(l.objects...)
	// The calls are drawn first, so that each order gets the same.
	const callers, count = 10, 60
	var planned []*Call
	for root := range callers * count {
		c := &Call{Legs: []Leg{l.leg(root, 0, deposit, balance, script)}, Need: 1}
		if last := len(l.tasks) - 1; l.tasks[last].mode == script {
			nested := []*Call{{Legs: []Leg{l.leg(root, 1, balance)}, Need: 1}, {Legs: []Leg{l.leg(root, 1, deposit)}, Need: 1}}
			l.tasks[last].calls = nested
		}
		planned = append(planned, c)
	}
	history, err := l.drive(callers, count, false, func(root int) *Call { return planned[root] })
	require.NoError(t, err)
	require.NoError(t, w.rest())
	for _, r := range history {
		call += r.ended - r.began
	}
	return w.waited / time.Duration(w.arrived), call / time.Duration(len(history))
}

// The paper claims this, and does not measure it. With -v the test prints the figures.
func TestSignificantOrderWaitsLeast(t *testing.T) {
	table := fmt.Sprintf("%8s %5s | %-32s | %s\n", "hop", "loss", "message: significant, causal, total", "call: the same")
	for _, delay := range []time.Duration{200 * time.Microsecond, 5 * time.Millisecond} {
		for _, loss := range []float64{0, 0.01, 0.05, 0.2} {
			if testing.Short() && loss != 0.05 {
				continue
			}
			var message, call [3]time.Duration
			for _, order := range []delivery{onArrival, causal, total} {
				message[order], call[order] = waitingUnder(t, order, delay, loss)
				message[order], call[order] = message[order].Round(time.Microsecond), call[order].Round(time.Microsecond)
			}
			table += fmt.Sprintf("%8v %4.0f%% | %10v | %10v\n", delay, 100*loss, message, call)
			assert.IsIncreasing(t, message[:], "%v, %v", delay, loss)
			assert.Less(t, call[onArrival], min(call[causal], call[total]), "%v, %v", delay, loss)
		}
	}
	t.Log("\n" + table)
}
