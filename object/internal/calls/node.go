package calls

import (
	"bytes"
	"slices"
	"time"

	"github.com/urgc/urgc/internal/wire/codec"
)

// Host is what a Node needs of its runtime. No method may call the Node.
type Host interface {
	// Send queues a message for the group. Messages must leave in this order.
	Send(data []byte, early bool)
	// Barrier asks for a call of Passed, once the Node has had all that is ordered
	// anywhere by now. One for a later serial stands for the earlier ones.
	Barrier(Serial)
	// Run has the job's operation run, and finished.
	Run(*Job)
	// Reply answers a client.
	Reply(request Order, data []byte)
	// Warn reports a mistake in the program.
	Warn(error)
}

// TickEvery is how often Tick is called.
const TickEvery = 25 * time.Millisecond

// musterTicks is how long calls to an unknown object wait for a member to say hello.
const musterTicks = int(5 * time.Second / TickEvery)

// Node is one member's part of the protocol.
type Node struct {
	site
	schemas  []Schema
	ledger   ledger
	detector detector
	ticks    int // in this era
	// ahead is the early messages of eras that this member has yet to reach. The group's
	// own bound on early delivery limits them.
	ahead []letter

	scratch message
	reader  codec.Reader
}

type letter struct {
	sender string
	*message
}

// New returns a node that hosts the objects. The nonce must be random.
func New(host Host, name string, nonce Nonce, schemas []Schema) *Node {
	n := &Node{site: site{host: host, name: name, runner: newRunner(host), post: post{host: host}}, schemas: schemas}
	n.catalog.objects = map[string]*listing{}
	n.origin = origin{host: host, catalog: &n.catalog, post: &n.post, last: ticket{origin: nonce}, pending: map[Serial]ownCall{}}
	n.ledger = ledger{site: &n.site, open: map[Order]*transaction{}}
	return n
}

// Ready reports whether Submit may be called.
func (n *Node) Ready() bool { return n.ready }

// Behind reports whether to stop reading until some jobs have finished.
func (n *Node) Behind() bool { return n.runner.overloaded() && n.runner.running != 0 }

// Held counts the messages that wait for a significant predecessor.
func (n *Node) Held() int { return n.post.holdback.Len() }

// Submit makes a call from outside any operation.
func (n *Node) Submit(call *Call, waiter Waiter) { n.origin.submit(call, waiter) }

// Passed answers Host.Barrier.
func (n *Node) Passed(upTo Serial) { n.origin.pass(upTo) }

// Close cancels the jobs and settles the calls. Only running jobs may be used after it.
func (n *Node) Close() {
	n.runner.abandon()
	n.origin.lose()
	n.ready = false
}

// View takes a change of membership.
func (n *Node) View(order Order, members []string) {
	n.catalog.setView(members)
	if n.begin(order); !n.ready && slices.Contains(members, n.name) {
		n.hello()
	}
	n.drain()
}

func (n *Node) hello() {
	n.post.announce(&message{kind: kindHello, ticket: ticket{origin: n.origin.last.origin}, schemas: n.schemas})
}

func (n *Node) begin(era Order) {
	n.ledger.restart(era, func() {
		n.catalog.begin(era)
		n.runner.begin(&n.catalog)
		was := n.ready
		if n.ready = n.catalog.greeted(n.name, n.origin.last.origin); was && !n.ready {
			n.origin.lose()
		}
		n.post.begin(era, n.catalog.rank(n.name))
		n.detector, n.ticks = detector{}, 0
	})
	n.origin.begin()
	ahead := n.ahead
	n.ahead = nil
	for _, l := range ahead {
		n.early(l.sender, l.message)
	}
}

// Request takes a client's message.
func (n *Node) Request(order Order, data []byte) {
	c := caller{client: order}
	if n.plain(order, c, data) {
		return
	}
	if m, err := decode(bytes.Clone(data)); err == nil && m.kind == kindRequest && m.tx == 0 {
		n.ledger.admit(order, "", c, m, logID(order), agreed|direct)
	} else {
		n.origin.settle(c, Outcome{Failure: Fail(Unknown, "this group serves objects: call them with package object")})
	}
	n.post.holdback.Reach(uint64(order))
	n.drain()
}

// Message takes a member's message. The order is 0 if it has come early. One that is
// not of this protocol is ignored.
func (n *Node) Message(order Order, sender string, data []byte) {
	if order != 0 && n.plain(order, caller{}, data) {
		return
	}
	switch m, err := decode(bytes.Clone(data)); {
	case err != nil:
	case m.early:
		m.logged = order != 0 && m.era == n.catalog.era
		n.early(sender, m)
	case order != 0:
		n.ordered(order, sender, m)
	}
	n.post.holdback.Reach(uint64(order))
	n.drain()
}

// plain is the short way for a call that every member runs, which keeps no message.
func (n *Node) plain(order Order, c caller, data []byte) bool {
	m := &n.scratch
	n.reader = codec.Reader{Rest: data}
	if len(data) < 2 || kind(data[1]) != kindRequest || m.read(&n.reader) != nil {
		return false
	}
	if m.early || m.tx != 0 || m.count != 0 || n.catalog.class(&m.call) != classReplicated {
		return false
	}
	if c.client == 0 {
		c.ticket = m.ticket
	}
	leg := &m.call.Legs[0]
	leg.Arg = bytes.Clone(leg.Arg)
	_, op := n.catalog.find(leg)
	n.replicate(leg, op, order, c)
	n.post.holdback.Reach(uint64(order))
	n.drain()
	return true
}

func (n *Node) early(sender string, m *message) {
	switch {
	case m.era > n.catalog.era:
		n.ahead = append(n.ahead, letter{sender, m})
	case m.kind != kindWaits:
		n.hold(sender, m)
	case m.era == n.catalog.era:
		n.detector.report(sender, m.edges)
	}
}

// hold gives a message to the holdback, if it has a place in this era's precedence.
func (n *Node) hold(sender string, m *message) (a arrival, ok bool) {
	rank := n.catalog.rank(sender)
	if m.count == 0 || m.era != n.catalog.era || rank < 0 || !n.ready {
		return arrival{}, false
	}
	a.message, a.id.Stream, a.id.Count = m, stream(rank, m.early), m.count
	n.post.holdback.Add(a.id, m.after, a)
	return a, true
}

func (n *Node) ordered(order Order, sender string, m *message) {
	a, held := n.hold(sender, m)
	which := agreed
	if !held {
		a.id, which = logID(order), agreed|direct
	}
	tx := n.ledger.open[m.tx]
	switch {
	case m.kind == kindHello:
		if n.catalog.greet(greeting{sender, m.ticket.origin, m.schemas}) {
			n.begin(order)
		}
	case m.kind == kindRequest && m.tx == 0:
		n.ledger.admit(order, sender, caller{ticket: m.ticket}, m, a.id, which)
		m.tx, m.path = order, rootCall // from here on it is like a nested request
	case m.era != n.catalog.era:
	case m.kind == kindMuster:
		n.catalog.patient = false
		n.begin(order)
	case m.kind == kindResponse && m.tx == 0:
		n.ledger.commitDirect(m)
	case tx == nil:
	case m.kind == kindRequest:
		n.dispatch(tx, m.path, &m.call, m.heard, a.id, agreed)
	case m.kind == kindResponse && len(m.path) == step:
		n.ledger.vote(tx, m, order)
	case m.kind == kindAbort:
		n.ledger.fail(tx, m.answer.Failure, order)
	}
}

// drain acts on the messages that need wait no longer, and starts the jobs whose turn it is.
func (n *Node) drain() {
	for {
		a, ok := n.post.holdback.Next()
		if !ok {
			n.runner.advance()
			return
		}
		n.release(a)
	}
}

func (n *Node) release(a arrival) {
	tx := n.ledger.open[a.tx]
	switch {
	case a.tx == 0 && a.early && a.kind == kindRequest:
		n.serve(a)
	case a.tx == 0 && a.early && a.kind == kindResponse:
		n.origin.hear(a.message)
	case tx == nil:
	case a.kind == kindRequest:
		if a.path != rootCall {
			tx.nested += len(a.call.Legs)
		}
		if tx.nested > maxNested {
			n.abort(tx, tooManyNested)
			return
		}
		tx.undo(a.undone...)
		n.dispatch(tx, a.path, &a.call, a.heard, a.id, direct)
	case a.kind == kindResponse:
		tx.undo(a.undone...)
		if call, _, _ := a.path.split(); tx.calls[call] != nil {
			tx.calls[call].receive(a)
		}
	}
}

// Tick looks for what would otherwise wait for ever.
func (n *Node) Tick() {
	if !n.ready {
		return
	}
	open, first := n.ledger.all(), n.catalog.rank(n.name) == 0
	if n.ticks++; n.ticks == musterTicks && n.catalog.patient && first {
		n.post.announce(&message{kind: kindMuster})
	}
	if edges, news := n.detector.survey(open); news {
		n.post.announce(&message{kind: kindWaits, early: true, edges: edges})
	}
	if first {
		for _, victim := range n.detector.victims(n.ledger.open) {
			n.abort(victim, Fail(Deadlock, "deadlock: the call waited for itself, or for one that waited for it; try again, or call objects in one order"))
		}
	}
	// To stop reading would not help, since what ends a transaction comes through the log.
	if n.runner.overloaded() && n.runner.running == 0 {
		if at := slices.IndexFunc(open, func(tx *transaction) bool {
			return slices.ContainsFunc(tx.jobs, func(j *Job) bool { return j.replica.schema.Everywhere })
		}); at >= 0 {
			n.abort(open[at], Fail(Full, "too many calls were waiting behind this one: keep operations short"))
		}
	}
}
