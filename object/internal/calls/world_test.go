package calls

import (
	"bytes"
	"fmt"
	"iter"
	"math/rand/v2"
	"slices"
	"sort"
	"time"
)

// delivery is when a member is handed the early messages.
type delivery uint8

const (
	onArrival delivery = iota // so that only the node's own holdback delays them
	causal                    // after all that their sender had sent or been handed
	total                     // at their place in the log
)

// world runs nodes on a model of the group, in virtual time. A message reaches each member
// after a hop, in its sender's order. It is ordered as it reaches the coordinator, and a
// member learns that after another hop. A lost hop is repeated after a timeout.
type world struct {
	rng      *rand.Rand
	delay    time.Duration
	loss     float64
	delivery delivery
	hosts    map[string][]Schema
	run      func(*process, *Job, *thread) ([]byte, *Failure)

	now     time.Duration
	agenda  []event // latest first
	log     []*entry
	view    []string
	members map[string]*process
	replies map[Order][]byte // the first for each request
	onReply map[Order]func([]byte)
	faults  []string

	waited  time.Duration // by early messages that had arrived, in all
	arrived int
}

type event struct {
	at time.Duration
	do func()
}

// entry is a message or a view.
type entry struct {
	sender  *process // nil for a client
	data    []byte
	early   bool
	view    []string
	past    map[flow]int
	arrival map[*process]time.Duration
	handed  map[*process]bool
}

type flow struct {
	sender *process
	early  bool
}

// process is one life of a member, and its node's Host.
type process struct {
	world *world
	name  string
	node  *Node
	dead  bool
	slow  time.Duration // the longest that a step of an operation takes

	position   int // in the log
	learned    time.Duration
	passed     time.Duration // when its last barrier does
	ordered    time.Duration // when its last message is
	links      map[*process]time.Duration
	sent, seen map[flow]int
	inbox      map[*process][]*entry
	running    map[*Job]func()
	saved      []byte // a snapshot on its disk
	savedAt    int
}

func (w *world) at(t time.Duration, do func()) {
	i := sort.Search(len(w.agenda), func(i int) bool { return w.agenda[i].at <= t })
	w.agenda = slices.Insert(w.agenda, i, event{t, do})
}

func (w *world) upTo(d time.Duration) time.Duration { return time.Duration(w.rng.Int64N(int64(d) + 1)) }

func (w *world) until(limit time.Duration, done func() bool) bool {
	for !done() {
		next := w.agenda[len(w.agenda)-1]
		if next.at > limit {
			return false
		}
		for _, p := range w.members {
			w.waited += time.Duration(p.node.Held()) * (next.at - w.now)
		}
		w.agenda, w.now = w.agenda[:len(w.agenda)-1], next.at
		next.do()
	}
	return true
}

func (w *world) fault(format string, args ...any) {
	w.faults = append(w.faults, fmt.Sprintf(format, args...))
}

func (w *world) hop() time.Duration {
	d := w.delay/2 + w.upTo(w.delay)
	for w.rng.Float64() < w.loss {
		d += 4*time.Millisecond + 2*w.delay
	}
	return d
}

func (w *world) alive() (all []*process) {
	for _, p := range w.members {
		if !p.dead {
			all = append(all, p)
		}
	}
	sort.Slice(all, func(i, k int) bool { return all[i].name < all[k].name })
	return all
}

func (w *world) found(names ...string) {
	w.members, w.replies, w.onReply = map[string]*process{}, map[Order][]byte{}, map[Order]func([]byte){}
	for _, name := range names {
		w.start(name)
	}
	w.setView(names)
	w.until(time.Minute, w.ready)
}

func (w *world) ready() bool {
	return !slices.ContainsFunc(w.alive(), func(p *process) bool { return !p.node.Ready() || p.position < len(w.log) })
}

func (w *world) start(name string) *process {
	p := &process{
		world: w, name: name, links: map[*process]time.Duration{}, sent: map[flow]int{}, seen: map[flow]int{},
		inbox: map[*process][]*entry{}, running: map[*Job]func(){},
	}
	p.node, w.members[name] = New(p, name, Nonce(w.rng.Uint64()), w.hosts[name]), p
	var tick func()
	tick = func() {
		p.node.Tick()
		p.after(TickEvery, tick)
	}
	p.after(w.upTo(TickEvery), tick)
	return p
}

func (w *world) setView(names []string) {
	w.view = slices.Sorted(slices.Values(names))
	w.order(&entry{view: w.view})
}

func (w *world) order(e *entry) {
	w.log = append(w.log, e)
	for i, p := range w.alive() {
		when := w.now + w.hop()
		if i == 0 {
			when += w.hop() // the coordinator needs an acknowledgement
		}
		p.learn(max(when, e.arrival[p]), len(w.log))
	}
}

// request makes a client's call.
func (w *world) request(call *Call, done func(Outcome)) {
	w.at(w.now+w.hop(), func() {
		w.order(&entry{data: call.Encode()})
		w.onReply[Order(len(w.log))] = func(data []byte) {
			outcome, err := DecodeOutcome(data, len(call.Legs))
			if err != nil {
				w.fault("a reply is malformed")
			}
			done(outcome)
		}
	})
}

func (p *process) after(d time.Duration, do func()) {
	p.world.at(p.world.now+d, func() {
		if !p.dead {
			do()
		}
	})
}

func (p *process) learn(when time.Duration, upTo int) {
	p.learned = max(p.learned, when, p.world.now)
	p.after(p.learned-p.world.now, func() {
		for p.position < upTo {
			e := p.world.log[p.position]
			switch p.position++; {
			case e.view != nil:
				p.node.View(Order(p.position), e.view)
			case e.sender == nil:
				p.node.Request(Order(p.position), e.data)
			case !e.handed[p]:
				p.hand(e)
			}
		}
		p.handEarly()
	})
}

func (p *process) hand(e *entry) {
	order := Order(p.position)
	if arrival, ok := e.arrival[p]; e.early {
		if order = 0; ok {
			p.world.waited, p.world.arrived = p.world.waited+p.world.now-arrival, p.world.arrived+1
		}
	}
	e.handed[p] = true
	p.seen[flow{e.sender, e.early}]++
	p.node.Message(order, e.sender.name, e.data)
}

func (p *process) handEarly() {
	for progress := p.world.delivery != total; progress; {
		progress = false
		for _, name := range p.world.view {
			from := p.world.members[name]
			for len(p.inbox[from]) != 0 && (p.inbox[from][0].handed[p] || p.hasPast(p.inbox[from][0])) {
				e := p.inbox[from][0]
				if p.inbox[from], progress = p.inbox[from][1:], true; !e.handed[p] {
					p.hand(e)
				}
			}
		}
	}
}

func (p *process) hasPast(e *entry) bool {
	for f, count := range e.past {
		if p.seen[f] < count {
			return false
		}
	}
	return true
}

func (p *process) Send(data []byte, early bool) {
	w := p.world
	e := &entry{sender: p, data: data, early: early, arrival: map[*process]time.Duration{}, handed: map[*process]bool{}}
	if w.delivery == causal {
		e.past = map[flow]int{}
		for _, counts := range []map[flow]int{p.seen, p.sent} {
			for f, count := range counts {
				e.past[f] = count
			}
		}
	}
	p.sent[flow{p, early}]++
	all := w.alive()
	for _, to := range all {
		if p.links[to] = max(p.links[to], w.now); to != p {
			p.links[to] = max(p.links[to], w.now+w.hop())
		}
		if e.arrival[to] = p.links[to]; early {
			to.after(e.arrival[to]-w.now, func() {
				to.inbox[p] = append(to.inbox[p], e)
				to.handEarly()
			})
		}
	}
	// What a member has not had ordered dies with it, though some may have had it early.
	p.ordered = max(p.ordered, e.arrival[all[0]])
	p.after(p.ordered-w.now, func() { w.order(e) })
}

// thread is a running operation, as a coroutine.
type thread struct {
	process *process
	yield   func(struct{}) bool
	resume  func()
	parked  bool
}

// pause takes some time.
func (t *thread) pause() {
	t.process.after(t.process.world.upTo(t.process.slow)+20*time.Microsecond, t.resume)
	t.suspend()
}

// park waits for wake.
func (t *thread) park() {
	t.parked = true
	t.suspend()
}

func (t *thread) wake() {
	if t.parked {
		t.parked = false
		t.process.after(0, t.resume)
	}
}

func (t *thread) suspend() {
	if !t.yield(struct{}{}) {
		panic(t) // to unwind an operation of a dead process
	}
}

func (p *process) Run(j *Job) {
	var result []byte
	var failure *Failure
	t := &thread{process: p}
	next, stop := iter.Pull(func(yield func(struct{}) bool) {
		defer func() {
			if cause := recover(); cause != nil && cause != any(t) {
				panic(cause)
			}
		}()
		t.yield = yield
		result, failure = p.world.run(p, j, t)
	})
	p.running[j], t.resume = stop, func() {
		if _, more := next(); !more {
			delete(p.running, j)
			j.Finish(result, failure)
		}
	}
	p.after(p.world.upTo(p.slow), t.resume)
}

func (p *process) Barrier(upTo Serial) {
	w := p.world
	p.passed = max(p.passed, p.learned, w.now+w.hop()+w.hop())
	p.after(p.passed-w.now, func() { p.node.Passed(upTo) })
}

func (*process) Warn(error) {}

func (p *process) Reply(request Order, data []byte) {
	w := p.world
	if first, ok := w.replies[request]; !ok {
		w.replies[request] = data
		w.at(w.now, func() { w.onReply[request](data) })
	} else if !bytes.Equal(first, data) {
		w.fault("members gave different replies to request %d", request)
	}
}

type waiter struct{ settle func(Outcome) }

func (w *waiter) Settle(o Outcome) { w.settle(o) }

// submit makes a call of the member's own.
func (p *process) submit(call *Call, done func(Outcome)) {
	w := &waiter{}
	w.settle = func(o Outcome) {
		p.world.at(p.world.now, func() { done(o) })
	}
	p.node.Submit(call, w)
}

func (p *process) crash() {
	p.dead = true
	for _, stop := range p.running {
		stop()
	}
	p.node.Close()
}

func (p *process) snapshot() []byte {
	var b bytes.Buffer
	_ = p.node.Snapshot().Encode(&b) // a buffer takes all
	return b.Bytes()
}

// resume starts a process from a snapshot, and has it replay the log after that.
func (w *world) resume(name string, snapshot []byte, position int) {
	p := w.start(name)
	if !slices.Contains(w.view, name) {
		w.setView(append(slices.Clone(w.view), name))
	}
	if p.saved, p.savedAt = snapshot, position; snapshot != nil {
		image, err := DecodeImage(snapshot)
		if err != nil {
			w.fault("a snapshot is malformed")
			return
		}
		p.node.Restore(image)
	}
	p.position = position
	p.learn(w.now, len(w.log))
}

func (w *world) close() {
	for _, p := range w.alive() {
		p.crash()
	}
}
