package core

import (
	"encoding/binary"
	"flag"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/anishathalye/porcupine"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/urgc/urgc/internal/wire"
)

var seeds = flag.Uint64("seeds", 200, "how many seeds to simulate")

// The simulation runs machines over the guarantees of uic: one log, each sender's records
// in their order, and replicas that read it at their own pace.
//
// Its service is one number. A request replaces that with a random one and replies with
// both. Some requests first call another group, which counts how often it executes each.

// flaw breaks one rule, from outside the machine.
type flaw string

const (
	noFlaw       flaw = ""
	anyAuthor    flaw = "an update counts whoever sent it"
	keepsCopy    flaw = "a deposed primary keeps what it ran ahead"
	repliesEarly flaw = "a primary replies before its update counts"
	freshKeys    flaw = "each primary calls under its own key"
)

type event struct {
	sender  string
	data    []byte
	request bool
	view    []string
}

type node struct {
	name               string
	machine            *Machine // nil while it is down
	cfg                Config
	applied            int
	committed, working uint64
	id                 ID
	job                *Job
	sent               [][]byte // and not ordered yet; they outlast a crash
	lost               []ID     // whose loss it has yet to be told of
	pausedUntil        wire.Time
}

type swap struct{ old, fresh uint64 }

type world struct {
	t      *testing.T
	random *rand.Rand
	flaw   flaw
	now    wire.Time
	nodes  []*node
	log    []event
	states map[int]string // after each event, as the first to get there had it

	open     map[wire.Order]int64
	history  []porcupine.Operation
	steps    int64
	receipts map[CallKey]bool
	executed map[wire.Order]int // by the other group
	reached  map[string]int
}

func word(v uint64) []byte { return binary.BigEndian.AppendUint64(nil, v) }

func (w *world) answer(order wire.Order, reply []byte) {
	if called, ok := w.open[order]; ok {
		delete(w.open, order)
		got := swap{binary.BigEndian.Uint64(reply), binary.BigEndian.Uint64(reply[8:])}
		w.history = append(w.history, porcupine.Operation{Output: got, Call: called, Return: w.steps})
	}
}

func (w *world) apply(n *node) {
	e := w.log[n.applied]
	n.applied++
	m, at, ahead := n.machine, wire.Order(n.applied), len(n.machine.work.ahead)
	switch {
	case e.view != nil:
		m.View(w.now, at, e.view)
	case e.request:
		require.True(w.t, m.Request(w.now, Request{Order: at, Sender: "client", Data: e.data}))
	default:
		var rec Record
		require.NoError(w.t, rec.Decode(e.data))
		if w.flaw == anyAuthor && rec.Kind == KindUpdate && rec.Author != m.primary().id && len(m.line) != 0 {
			rec.Epoch, rec.Author = m.epoch, m.primary().id
		}
		effect := m.Record(w.now, at, e.sender, &rec)
		if len(effect.Update) != 0 {
			n.committed = binary.BigEndian.Uint64(effect.Update)
		}
		if w.answer(effect.Answered, effect.Reply); effect.Deposed != "" {
			w.reached["a deposal"]++
		}
	}
	if ahead > 1 && m.Working() == 0 {
		w.reached["a discard of several updates"]++
	}
	state := string(append(m.Snapshot(), word(n.committed)...))
	if first, ok := w.states[n.applied]; !ok {
		w.states[n.applied] = state
	} else if first != state {
		w.t.Fatalf("the replicas differ after event %d", n.applied)
	}
}

// work takes one step of the executor. An execution takes two, so that events come between.
func (w *world) work(n *node) {
	m := n.machine
	switch {
	case n.job != nil:
		result := w.execute(n, n.job)
		if m.Finish(n.id, result); len(result.Update) != 0 {
			n.working = binary.BigEndian.Uint64(result.Update)
		}
		if w.flaw == repliesEarly && result.Call == nil {
			w.answer(n.job.Request.Order, result.Reply)
		}
		n.job = nil
	case m.Working() == 0:
		if w.flaw != keepsCopy || n.id == 0 {
			n.working = n.committed
		}
		n.id = ID(w.random.Uint64() | 1)
		m.Begin(n.id)
	default:
		if job, ok := m.Next(); ok && job.Request == nil {
			n.working = binary.BigEndian.Uint64(job.Update)
		} else if ok {
			n.job = &job
		}
	}
}

func (w *world) execute(n *node, job *Job) Result {
	fresh := w.random.Uint64()
	if job.Call == nil {
		result := Result{Update: word(fresh), Reply: slices.Concat(word(n.working), word(fresh))}
		if len(job.Request.Data) != 0 {
			result.Reply, result.Call = nil, &Call{Group: "other", Memo: result.Reply}
		}
		return result
	}
	key := job.Call.Key
	if w.flaw == freshKeys {
		key.Author = n.id
	}
	if w.receipts[key] {
		w.reached["a repeated call"]++
	} else {
		w.receipts[key] = true
		w.executed[job.Request.Order]++
	}
	return Result{Reply: job.Call.Memo}
}

func (w *world) step() {
	w.steps++
	w.now += time.Duration(w.random.IntN(400)) * time.Microsecond
	n := w.nodes[w.random.IntN(len(w.nodes))]
	switch action := w.random.IntN(6); {
	case action == 0 && len(n.sent) != 0:
		w.log, n.sent = append(w.log, event{sender: n.name, data: n.sent[0]}), n.sent[1:]
	case n.machine == nil || w.now < n.pausedUntil:
	case action <= 2 && n.applied < len(w.log):
		w.apply(n)
	case action == 3 && len(n.lost) != 0:
		n.machine.Discard(n.lost[0])
		n.lost = n.lost[1:]
	case action <= 4:
		w.work(n)
	default:
		n.machine.Step(w.now)
		n.sent = append(n.sent, n.machine.Outbox()...)
	}
}

// loseSome drops the later of the records that are on their way.
func (w *world) loseSome(n *node) {
	keep := w.random.IntN(len(n.sent) + 1)
	for _, data := range n.sent[keep:] {
		var rec Record
		require.NoError(w.t, rec.Decode(data))
		n.lost = append(n.lost, rec.Author)
	}
	n.sent = n.sent[:keep]
}

func (w *world) fault() {
	n := w.nodes[w.random.IntN(len(w.nodes))]
	switch w.random.IntN(6) {
	case 0:
		w.loseSome(n)
		n.machine = nil
	case 1:
		w.loseSome(n)
	case 2:
		n.pausedUntil = w.now + time.Duration(w.random.IntN(300))*time.Millisecond
	case 3:
		w.addView()
	default:
		w.restart(n)
	}
}

func (w *world) addView() {
	view := []string{}
	for _, n := range w.nodes {
		if n.machine != nil && w.now >= n.pausedUntil {
			view = append(view, n.name)
		}
	}
	w.log = append(w.log, event{view: view})
}

// restart takes a snapshot of any age, and then the log after it. A node that is up does
// so as after a rejoin.
func (w *world) restart(n *node) {
	if n.machine == nil {
		n.machine, n.id, n.job = New(n.cfg), 0, nil
	}
	n.applied = max(len(w.states)-w.random.IntN(60), 0)
	state := append(New(n.cfg).Snapshot(), word(0)...)
	if n.applied != 0 {
		state = []byte(w.states[n.applied])
	}
	n.committed = binary.BigEndian.Uint64(state[len(state)-8:])
	require.NoError(w.t, n.machine.Restore(state[:len(state)-8]))
}

var number = porcupine.Model{
	Init: func() any { return uint64(0) },
	Step: func(state, _, output any) (bool, any) {
		got, _ := output.(swap)
		return got.old == state, got.fresh
	},
}

// simulate reports whether the service was linearizable, and each call was executed once.
func simulate(t *testing.T, seed uint64, f flaw, reached map[string]int) (linearizable, once bool) {
	w := &world{
		t: t, random: rand.New(rand.NewPCG(seed, 0)), flaw: f, reached: reached,
		states: map[int]string{}, open: map[wire.Order]int64{}, receipts: map[CallKey]bool{}, executed: map[wire.Order]int{},
	}
	rotation, clients, calm := w.random.IntN(3), 1+w.random.IntN(8), 50+w.random.IntN(500)
	for i := range 1 + w.random.IntN(5) {
		cfg := Config{Rotate: w.random.IntN(2) < rotation, Patience: time.Duration(1+w.random.IntN(40)) * time.Millisecond}
		w.nodes = append(w.nodes, &node{name: string(rune('a' + i)), cfg: cfg, machine: New(cfg)})
	}
	calls := map[wire.Order]int{}
	for range 10_000 {
		if w.step(); w.random.IntN(calm) == 0 {
			w.fault()
		}
		if len(w.open) < clients && w.random.IntN(10) == 0 {
			e := event{request: true, data: make([]byte, w.random.IntN(5)/4)}
			w.log = append(w.log, e)
			if w.open[wire.Order(len(w.log))] = w.steps; len(e.data) != 0 {
				calls[wire.Order(len(w.log))] = 1
			}
		}
	}
	// One replica is enough to finish, with no view to help it.
	if w.nodes[0].machine == nil {
		w.restart(w.nodes[0])
	}
	for end := w.now + 2*time.Minute; len(w.open) != 0; w.step() {
		if w.now > end {
			t.Fatalf("seed %d: %d requests got no reply", seed, len(w.open))
		}
	}
	reached["a reply"] += len(w.history)
	return porcupine.CheckOperations(number, w.history), assert.ObjectsAreEqual(calls, w.executed)
}

func TestLinearizableAndExactlyOnceInSimulation(t *testing.T) {
	reached, count := map[string]int{}, *seeds
	if testing.Short() {
		count /= 10
	}
	for seed := range count {
		linearizable, once := simulate(t, seed, noFlaw, reached)
		require.True(t, linearizable, "seed %d", seed)
		require.True(t, once, "seed %d", seed)
	}
	t.Log(reached)
	assert.Len(t, reached, 4, "some case was never reached")
}

func TestTheSimulationRejectsEachFlaw(t *testing.T) {
	for _, f := range []flaw{anyAuthor, keepsCopy, repliesEarly, freshKeys} {
		caught := false
		for seed := uint64(0); seed < 300 && !caught; seed++ {
			linearizable, once := simulate(t, seed, f, map[string]int{})
			caught = f == freshKeys && !once || f != freshKeys && !linearizable
		}
		assert.True(t, caught, f)
	}
}
