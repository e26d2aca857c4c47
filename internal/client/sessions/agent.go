// Package sessions is a member's side of clients and subscriptions: the table of
// sessions that the log maintains, the saved replies, the journal of messages
// with subjects, and the pipes to clients. It is a plain state machine, driven
// by the clag-entity.
package sessions

import (
	"slices"

	"github.com/urgc/urgc/internal/wire"
)

// Config sets up an agent.
type Config struct {
	// MaxFrame is the most that this host takes in one datagram, and FrameTo the most that reaches a client in one.
	MaxFrame func() int
	FrameTo  func(wire.MemberID) int

	ReceiveBuffer int
	JournalBytes  int
	// Replies says that a request is answered only once Reply is called for it.
	Replies bool
	// Reads says that the application takes reads, and answers them.
	Reads bool
	Send  func(to wire.MemberID, head, body []byte)

	// Epoch is where the numbers of pipes start.
	Epoch wire.PipeID
	// Past, if set, gives the page with the messages after an order number, or
	// else the order number up to which they are gone. If it gives neither, Wake
	// is called when it is worth asking again.
	Past func(after wire.Order) (page *Page, gone wire.Order)
	// Read, if set, is Past for subscribers to every message. Unless it gives the order
	// number up to which they are gone, it calls done later with their page.
	Read func(after, upTo wire.Order, done func(*Page)) (gone wire.Order)
}

// Status is what the agent needs to know of its member.
type Status struct {
	View    wire.ViewNumber
	Serving bool          // it can have records ordered
	Order   wire.Order    // of the last event
	Needs   wire.Features // that a client must have
	On      wire.Features // in the log, up to the last event
}

// Agent serves the clients of one incarnation of a member. It only routes frames and time.
type Agent struct {
	State
	reads

	cfg         Config
	status      Status
	conns       conns
	ticker      ticker
	callers     callers
	subscribers subscribers
	tunnels     tunnels
	relay       relay
}

// New returns an agent that stands at the start of the log.
func New(cfg Config) *Agent {
	a := &Agent{cfg: cfg}
	a.Reset()
	return a
}

// Reset drops every pipe, and stands at the start of the log again.
func (a *Agent) Reset() {
	*a = Agent{cfg: a.cfg}
	a.conns = newConns(&a.cfg)
	a.ticker = ticker{conns: &a.conns, table: &a.table}
	a.callers = newCallers(&a.conns, &a.ticker, &a.status)
	a.begin(&a.cfg, &a.callers)
	a.reads = reads{conns: &a.conns, offered: a.cfg.Reads}
	a.subscribers = subscribers{conns: &a.conns, status: &a.status, journals: &a.journals, machines: &a.machines}
	a.tunnels = tunnels{conns: &a.conns, tree: &a.tree}
	a.relay = relay{conns: &a.conns, tunnels: &a.tunnels, dispatcher: dispatcher{
		status: &a.status, table: &a.table, callers: &a.callers, replies: &a.replies, subscribers: &a.subscribers, reads: &a.reads,
	}}
}

// Receive takes a Segment frame, which is only lent.
func (a *Agent) Receive(now wire.Time, from wire.MemberID, frame []byte) error {
	var s wire.Segment
	if err := s.Decode(frame); err != nil || s.Down {
		return err
	}
	g := a.conns.receive(now, from, &s)
	if g == nil {
		return nil
	}
	if f, ok := g.role.(*subscriber); ok && s.Probe {
		f.owed = true
	}
	return a.relay.read(g)
}

// Take gives the next whole records to send, or nothing. They stay as they are
// until the next call.
func (a *Agent) Take() []byte { return a.relay.take(a.status.Serving) }

// Idle reports whether Step has nothing to do, now or later, until a client calls.
func (a *Agent) Idle() bool {
	return len(a.conns.all)+len(a.table.Sessions) == 0 && a.all.until == 0 && a.tree.idle()
}

// SetStatus says how the member stands. Call it before Step and before Take.
func (a *Agent) SetStatus(now wire.Time, s Status) {
	if s.Needs != a.status.Needs {
		a.conns.require(s.Needs)
	}
	if s.View != a.status.View || s.Serving != a.status.Serving {
		a.conns.announce(now)
		a.subscribers.oweAll()
	}
	a.status, a.relay.now = s, now
	a.relay.staged = a.ticker.tick(now, s.Serving, a.relay.staged)
}

// Step sends what is due, and returns when to call it again.
func (a *Agent) Step(now wire.Time) wire.Time {
	if now >= a.conns.sweepAt && a.conns.sweep(now) {
		a.subscribers.idle = withoutGone(a.subscribers.idle)
		a.relay.turns, a.relay.starved = withoutGone(a.relay.turns), withoutGone(a.relay.starved)
	}
	a.tunnels.step()
	a.all.step(now)
	a.subscribers.step()
	// Subscribers with much to catch up on take turns, and leave the loop to the
	// group between them.
	served := 0
	for effort := stepEffort; served < len(a.conns.dirty) && effort > 0; served++ {
		effort -= a.serve(now, a.conns.dirty[served])
	}
	if a.conns.dirty = slices.Delete(a.conns.dirty, 0, served); len(a.conns.dirty) != 0 {
		return now + effortPause
	}
	return min(a.conns.sweepAt, a.ticker.dueAt, a.relay.dueAt(), a.all.dueAt())
}

func (a *Agent) serve(now wire.Time, g *conn) (effort int) {
	if g.isDirty = false; g.gone {
		return 0
	}
	if a.conns.prepare(g, &a.status); g.role != nil {
		effort = g.role.serve(now, g)
	}
	a.tunnels.serve(g)
	a.conns.flush(now, g)
	return effort + pipeEffort
}
