package calls

import (
	"encoding/json"
	"fmt"
	"slices"
	"strconv"
	"time"

	"github.com/urgc/urgc/object/internal/schedule"
	"github.com/urgc/urgc/object/internal/store"
)

// The operations of the workload's accounts. A script makes calls, and then scrambles.
const (
	deposit schedule.Mode = iota
	withdraw
	scramble
	balance
	sum
	script
)

var opNames = []string{"deposit", "withdraw", "scramble", "balance", "sum", "script"}

func accounts(name string, everywhere bool, compatible ...[2]schedule.Mode) Schema {
	s := Schema{Name: name, Everywhere: everywhere}
	for i, name := range opNames {
		m := schedule.Mode(i)
		s.Ops = append(s.Ops, Op{name, 1<<len(opNames) - 1, m != sum, m == balance || m == sum, m == script})
	}
	for _, pair := range append(compatible, [][2]schedule.Mode{{deposit, deposit}, {balance, balance}, {balance, sum}, {sum, sum}}...) {
		s.Ops[pair[0]].Conflicts &^= pair[1].Set()
		s.Ops[pair[1]].Conflicts &^= pair[0].Set()
	}
	return s
}

// task is what one operation is to do. Its argument is its index.
type task struct {
	root   int // the call that it belongs to
	mode   schedule.Mode
	keys   []string
	amount int64
	// A script starts these calls, together or in turn, may shrug off their failures, and may then fail.
	calls                   []*Call
	together, shrugs, fails bool
}

// act is what an operation did to one account, or to all, and what it saw.
type act struct {
	Task        int
	Object, Key string
	Mode        schedule.Mode
	Amount, Saw int64
	At          time.Duration // orders the acts of one transaction
}

func scrambled(n int64) int64 { return (3*n + 1) % 101 }

type workload struct {
	world   *world
	objects []string
	// favourite is the share of legs that go to the first object, beyond its even share.
	favourite float64
	keys      int
	tasks     []task
	clock     time.Duration
}

func (l *workload) leg(root, depth int, modes ...schedule.Mode) Leg {
	rng := l.world.rng
	t := task{root: root, mode: modes[rng.IntN(len(modes))], amount: 1 + rng.Int64N(40)}
	for range 1 + rng.IntN(4)/3 {
		t.keys = append(t.keys, strconv.Itoa(rng.IntN(l.keys)))
	}
	slices.Sort(t.keys)
	if t.keys = slices.Compact(t.keys); t.mode == script {
		t.together, t.shrugs, t.fails = rng.IntN(2) == 0, rng.IntN(2) == 0, rng.IntN(8) == 0
		for range 1 + rng.IntN(3) {
			t.calls = append(t.calls, l.call(root, depth+1))
		}
	}
	id := strconv.Itoa(len(l.tasks))
	l.tasks = append(l.tasks, t)
	object := l.objects[rng.IntN(len(l.objects))]
	if rng.Float64() < l.favourite {
		object = l.objects[0]
	}
	return Leg{object, opNames[t.mode], append([]string{"#" + id}, t.keys...), []byte(id)}
}

func (l *workload) call(root, depth int) *Call {
	rng, modes := l.world.rng, []schedule.Mode{deposit, deposit, withdraw, scramble}
	if depth == 0 || depth == 1 && rng.IntN(3) == 0 {
		modes = append(modes, script)
	}
	if rng.IntN(4) != 0 {
		return &Call{Legs: []Leg{l.leg(root, depth, append(modes, balance, sum)...)}, Need: 1}
	}
	c := &Call{ToAll: rng.IntN(4) == 0}
	for range 2 + rng.IntN(2) {
		c.Legs = append(c.Legs, l.leg(root, depth, modes...))
	}
	c.Need = min(1+rng.IntN(4), len(c.Legs))
	return c
}

func actsOf(o Outcome) (acts []act) {
	for _, a := range o.Answers {
		var some []act
		if a.Failure == nil && json.Unmarshal(a.Result, &some) == nil {
			acts = append(acts, some...)
		}
	}
	return acts
}

func encodeActs(acts []act) []byte {
	data, _ := json.Marshal(acts) // it has no type that can fail
	return data
}

// run returns the acts of the operation and of all that it called. An operation that
// writes also leaves its own acts in a row, so the final state tells what took effect.
func (l *workload) run(p *process, j *Job, th *thread) ([]byte, *Failure) {
	id, _ := strconv.Atoi(string(j.Arg))
	t, mark := l.tasks[id], store.Row{Table: "marks", Key: "#" + string(j.Arg)}
	for other := range p.running {
		if other != j && other.replica == j.replica && j.queued && j.replica.queue.Conflict(&j.entry, &other.entry) {
			l.world.fault("%s and %s ran side by side at %s", j.Op, other.Op, j.Object)
		}
	}
	if j.Second != nil {
		if _, ok := j.Get(mark); !ok && !j.over && j.broken == nil {
			l.world.fault("the second round of task %d cannot see the first", id)
		}
		if id%5 == 0 {
			return nil, Fail(Failed, "it objects")
		}
		return nil, nil
	}
	nested, failure := l.nest(j, &t, th)
	if failure != nil {
		return nil, failure
	}
	var own []act
	if t.mode == sum {
		t.keys = []string{""}
	}
	for _, key := range t.keys {
		a := act{Task: id, Object: j.Object, Key: key, Mode: t.mode, Amount: t.amount}
		if failure = l.perform(j, &a, th.pause); failure != nil {
			return nil, failure
		}
		own = append(own, a)
	}
	if t.fails {
		return nil, Fail(Failed, "as planned")
	}
	if !j.op.ReadOnly {
		j.Put(store.Write{Row: mark, Value: encodeActs(own)})
	}
	return encodeActs(append(nested, own...)), nil
}

func (l *workload) perform(j *Job, a *act, pause func()) *Failure {
	read := func(key string) int64 {
		value, _ := j.Get(store.Row{Table: "balances", Key: key})
		return store.Number(value)
	}
	switch a.Mode {
	case deposit:
	case sum:
		for _, key := range j.List("balances") {
			pause()
			a.Saw += read(key)
		}
	default:
		a.Saw = read(a.Key)
	}
	if pause(); !j.Replicated() {
		l.clock++
		a.At = l.clock
	}
	w := store.Write{Row: store.Row{Table: "balances", Key: a.Key}}
	switch a.Mode {
	case deposit:
		w.Action, w.Value = store.Add, store.FromNumber(a.Amount)
	case withdraw:
		w.Value = store.FromNumber(a.Saw - a.Amount)
	case scramble, script:
		w.Value = store.FromNumber(scrambled(a.Saw))
	default:
		return nil
	}
	if j.Put(w); a.Mode == withdraw && a.Saw < a.Amount {
		return Fail(Failed, "only %d", a.Saw) // after the write, which must be dropped
	}
	return nil
}

func (l *workload) nest(j *Job, t *task, th *thread) (acts []act, failure *Failure) {
	waiting := 0
	wait := func() {
		for waiting != 0 {
			th.park()
		}
	}
	for _, call := range t.calls {
		waiting++
		j.Call(call, &waiter{func(o Outcome) {
			if waiting, acts = waiting-1, append(acts, actsOf(o)...); o.Failure != nil && !t.shrugs {
				failure = o.Failure
			}
			th.wake()
		}})
		if !t.together {
			wait()
		}
	}
	wait()
	return acts, failure
}

func (a act) String() string {
	return fmt.Sprintf("%s(%s/%s, %d) saw %d", opNames[a.Mode], a.Object, a.Key, a.Amount, a.Saw)
}
