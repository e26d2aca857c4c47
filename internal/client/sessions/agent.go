// Package sessions is a member's side of clients and subscriptions: the table of
// sessions that the log maintains, the saved replies, the journal of messages
// with subjects, and the pipes to clients. It is a plain state machine, driven
// by the clag-entity.
package sessions

import (
	"slices"
	"time"

	"github.com/urgc/urgc/internal/client/builtin"
	"github.com/urgc/urgc/internal/client/jobs"
	"github.com/urgc/urgc/internal/client/pipe"
	"github.com/urgc/urgc/internal/site"
	"github.com/urgc/urgc/internal/wire"
)

const (
	// maxConns bounds the pipes of one member.
	maxConns = 8192
	// connTimeout is how long a silent pipe is kept. Forgetting one loses
	// nothing: the client makes another.
	connTimeout = 5 * time.Second
	// crowd is how many busy pipes make it worth saving acknowledgements, at the price of a
	// slower repair of loss.
	crowd = 32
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

// Agent serves the clients of one incarnation of a member.
type Agent struct {
	cfg     Config
	status  Status
	table   table
	replies replies
	reads   reads
	journal journal
	all     everything
	relay   relay
	ticker  ticker

	builtins *builtin.Set
	tree     Tree
	jobs     *jobs.Machine // one of them

	conns    []*conn
	byPipe   map[pipeName]*conn
	opening  map[wire.Nonce]*conn
	attached map[wire.SessionID]*conn
	epoch    wire.PipeID
	window   int
	crowded  bool

	dirty   []*conn // they may have something to send
	idle    []*conn // subscribers that have had all of the journal
	sweepAt wire.Time
	sweptAt wire.Time

	op    wire.Op
	frame []byte
	head  []byte
}

type pipeName struct {
	client wire.MemberID
	pipe   wire.PipeID
}

// conn is one pipe from a client: for its session, its reads or one subscription.
type conn struct {
	name    pipeName
	pipe    *pipe.Pipe
	heardAt wire.Time
	dueAt   wire.Time
	isDirty bool
	patient bool // its answers take so long anyway that it would not notice Gather
	gone    bool
	has     wire.Features // the client's, once it has greeted

	queued   bool // for its turn at the relay
	credit   int
	reserved int // bytes for a large record
	starved  int // bytes that it waits for

	caller     *caller
	subscriber *subscriber
	querier    *querier
	feed       *site.Feed // of an entity of the tree
}

func (g *conn) greeted() bool { return g.caller != nil || g.subscriber != nil || g.querier != nil }

// New returns an agent that stands at the start of the log.
func New(cfg Config) *Agent {
	a := &Agent{
		cfg: cfg, epoch: cfg.Epoch, window: pipe.MinWindow, sweepAt: wire.Never, tree: Tree{Site: site.New()},
		byPipe: map[pipeName]*conn{}, opening: map[wire.Nonce]*conn{}, attached: map[wire.SessionID]*conn{},
	}
	a.Restore(&wire.Table{}, 0, false)
	return a
}

// Reset drops every pipe, and stands at the start of the log again.
func (a *Agent) Reset() {
	*a = *New(a.cfg)
	a.builtins = a.newBuiltins() // those answered to the other agent
}

// Table is the replicated state, lent until the next Apply.
func (a *Agent) Table() *wire.Table { return &a.table.Table }

// Restore continues from a checkpoint, whose table it keeps. If the application
// gets no snapshot of that point, the replies to earlier requests never come.
func (a *Agent) Restore(t *wire.Table, last wire.Order, snapshot bool) {
	a.table.restore(t)
	a.builtins = a.newBuiltins()
	a.table.Replies = t.Replies || a.cfg.Replies
	a.journal = journal{limit: a.cfg.JournalBytes, lost: last}
	a.all = everything{until: a.all.until}
	a.replies = replies{byOrder: map[wire.Order]reply{}}
	for _, s := range t.Sessions {
		for _, c := range s.Calls {
			if c.Request {
				a.await(s.ID, c, true, snapshot)
			} else if c.Repeat {
				a.replies.repeats = append(a.replies.repeats, repeat{s.ID, c.Seq})
			}
		}
	}
}

// Receive takes a Segment frame, which is only lent.
func (a *Agent) Receive(now wire.Time, from wire.MemberID, frame []byte) error {
	var s wire.Segment
	if err := s.Decode(frame); err != nil || s.Down {
		return err
	}
	name := pipeName{from, s.Pipe}
	g := a.byPipe[name]
	if g == nil && s.Epoch == 0 && !s.Reset && len(a.conns) < maxConns {
		g = a.accept(now, name)
	}
	if g == nil || s.Epoch != 0 && s.Epoch != g.pipe.Header.Epoch {
		if !s.Reset {
			a.post(from, &wire.Segment{Pipe: s.Pipe, Epoch: s.Epoch, Down: true, Reset: true})
		}
		return nil
	}
	if s.Reset {
		a.drop(g)
		return nil
	}
	g.heardAt, g.pipe.Window, g.patient = now, a.window, s.Crowded && s.Unhurried
	g.pipe.Receive(now, &s)
	if g.subscriber != nil && s.Probe {
		g.subscriber.owed = true
	}
	a.touch(g)
	return a.read(g)
}

func (a *Agent) accept(now wire.Time, name pipeName) *conn {
	a.epoch++
	g := &conn{name: name}
	g.pipe = pipe.New(now, a.cfg.MaxFrame(), 0, func(s *wire.Segment) { a.post(name.client, s) })
	g.pipe.Header = wire.Segment{Pipe: name.pipe, Epoch: a.epoch, Down: true}
	a.conns, a.byPipe[name] = append(a.conns, g), g
	return g
}

func (a *Agent) post(to wire.MemberID, s *wire.Segment) {
	a.frame = s.AppendHeader(a.frame[:0])
	a.cfg.Send(to, a.frame, s.Payload)
}

// drop ends a pipe. The lists that hold it drop it when they come to it.
func (a *Agent) drop(g *conn) {
	if g.gone {
		return
	}
	g.gone = true
	a.ticker.note(g)
	a.dropReads(g)
	delete(a.byPipe, g.name)
	if c := g.caller; c != nil {
		if a.opening[c.nonce] == g {
			delete(a.opening, c.nonce)
		}
		if a.attached[c.session] == g {
			delete(a.attached, c.session)
		}
	}
	a.relay.reserved -= g.reserved
	g.reserved, g.pipe = 0, nil
}

func (a *Agent) reset(g *conn) {
	if !g.gone {
		g.pipe.Reset()
		a.drop(g)
	}
}

func (a *Agent) touch(g *conn) {
	if g != nil && !g.isDirty {
		g.isDirty, a.dirty = true, append(a.dirty, g)
	}
}

// Idle reports whether Step has nothing to do, now or later, until a client calls.
func (a *Agent) Idle() bool {
	return len(a.conns)+len(a.table.Sessions) == 0 && a.all.until == 0 && a.tree.idle()
}

// SetStatus says how the member stands. Call it before Step and before Take.
func (a *Agent) SetStatus(now wire.Time, s Status) {
	if s.Needs != a.status.Needs {
		for _, g := range a.conns {
			if g.greeted() && !g.has.Covers(s.Needs) {
				a.reset(g) // it looks for the members again, and is told why
			}
		}
	}
	if s.View != a.status.View || s.Serving != a.status.Serving {
		for _, g := range a.conns {
			if !g.gone {
				g.pipe.Tell(now)
				a.touch(g)
			}
			// A joiner's journal starts about here, and subscribers may come to need it.
			if g.subscriber != nil {
				g.subscriber.owed = true
			}
		}
	}
	a.status, a.relay.now = s, now
	a.tick(now)
}

// Step sends what is due, and returns when to call it again.
func (a *Agent) Step(now wire.Time) wire.Time {
	if now >= a.sweepAt {
		a.sweep(now)
	}
	a.stepTunnels()
	if a.stepAll(now); a.jobs.Changed() || a.journal.grown {
		for _, g := range a.idle {
			g.subscriber.isIdle = false
			a.touch(g)
		}
		a.idle, a.journal.grown = a.idle[:0], false
	}
	// Subscribers with much to catch up on take turns, and leave the loop to the
	// group between them.
	served := 0
	for effort := stepEffort; served < len(a.dirty) && effort > 0; served++ {
		effort -= a.serve(now, a.dirty[served])
	}
	if a.dirty = slices.Delete(a.dirty, 0, served); len(a.dirty) != 0 {
		return now + effortPause
	}
	return min(a.sweepAt, a.ticker.dueAt, a.relay.dueAt(), a.all.dueAt())
}

func (a *Agent) serve(now wire.Time, g *conn) (effort int) {
	if g.isDirty = false; g.gone {
		return 0
	}
	g.pipe.Fit(a.cfg.MaxFrame(), a.cfg.FrameTo(g.name.client))
	h := &g.pipe.Header
	h.View, h.Serving, g.pipe.Window = a.status.View, a.status.Serving, a.window
	if h.Crowded, g.pipe.Slack = a.crowded, 0; a.crowded && g.subscriber == nil {
		g.pipe.Slack = pipe.MaxSlack // a client that lacks an answer asks for it
	}
	switch {
	case g.caller != nil:
		a.answer(g)
	case g.subscriber != nil:
		effort = a.feed(now, g)
	case g.querier != nil:
		a.sendReplies(g)
	}
	a.feedTunnel(g)
	g.dueAt = g.pipe.Flush(now)
	a.sweepAt = min(a.sweepAt, max(min(g.dueAt, now+tickEvery), a.sweptAt+a.sweepGap()))
	return effort + pipeEffort
}

// sweepGap keeps many pipes' timers from costing a pass over all of them each.
func (a *Agent) sweepGap() time.Duration { return time.Duration(1+len(a.conns)/128) * time.Millisecond }

// sweep runs the pipes' timers, and divides the socket's buffer among those in use.
func (a *Agent) sweep(now wire.Time) {
	a.sweptAt, a.sweepAt = now, wire.Never
	active := 1
	for _, g := range a.conns {
		switch {
		case g.gone:
			continue
		case now-g.heardAt > connTimeout, g.subscriber != nil && g.subscriber.pins(g, a.journalOf(g.subscriber)):
			a.reset(g)
			continue
		case now >= g.dueAt:
			a.touch(g)
		default:
			a.sweepAt = min(a.sweepAt, max(min(g.dueAt, now+tickEvery), now+a.sweepGap()))
		}
		if g.pipe.Busy() || now-g.pipe.MovedAt() < tickEvery {
			active++
		}
	}
	if len(a.byPipe) != len(a.conns) {
		for _, list := range [...]*[]*conn{&a.conns, &a.idle, &a.dirty, &a.relay.turns, &a.relay.starved} {
			*list = slices.DeleteFunc(*list, func(g *conn) bool { return g.gone })
		}
	}
	a.crowded = active > crowd
	a.window = min(max(a.cfg.ReceiveBuffer/2/a.cfg.MaxFrame()/active, pipe.MinWindow), pipe.MaxWindow)
}
