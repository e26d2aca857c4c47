package sessions

import (
	"slices"
	"time"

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

type pipeName struct {
	client wire.MemberID
	pipe   wire.PipeID
}

// conn is one pipe from a client.
type conn struct {
	name    pipeName
	pipe    *pipe.Pipe
	heardAt wire.Time
	dueAt   wire.Time
	isDirty bool
	patient bool // its answers take so long anyway that it would not notice Gather
	gone    bool

	role role          // nil until the client has greeted
	has  wire.Features // the client's, from then on
	feed *site.Feed    // of an entity of the tree, which does not greet

	queued   bool // for its turn at the relay
	credit   int
	reserved int // bytes for a large record
	starved  int // bytes that it waits for
}

// role is what a pipe carries: a session, reads or one subscription.
type role interface {
	// serve writes what is due, as far as the pipe has room.
	serve(now wire.Time, g *conn) (effort int)
	// end says that the pipe is gone.
	end(g *conn)
}

// conns holds the pipes, runs their timers and divides the socket's buffer among them.
type conns struct {
	cfg    *Config
	all    []*conn
	byPipe map[pipeName]*conn
	dirty  []*conn // they may have something to send
	epoch  wire.PipeID

	window   int
	crowded  bool
	reserved int // by all of them
	sweepAt  wire.Time
	sweptAt  wire.Time

	frame, head []byte
}

func newConns(cfg *Config) conns {
	return conns{cfg: cfg, byPipe: map[pipeName]*conn{}, epoch: cfg.Epoch, window: pipe.MinWindow, sweepAt: wire.Never}
}

// receive gives a segment to its pipe, and returns that unless there is none.
func (c *conns) receive(now wire.Time, from wire.MemberID, s *wire.Segment) *conn {
	name := pipeName{from, s.Pipe}
	g := c.byPipe[name]
	if g == nil && s.Epoch == 0 && !s.Reset && len(c.all) < maxConns {
		g = c.accept(now, name)
	}
	if g == nil || s.Epoch != 0 && s.Epoch != g.pipe.Header.Epoch {
		if !s.Reset {
			c.post(from, &wire.Segment{Pipe: s.Pipe, Epoch: s.Epoch, Down: true, Reset: true})
		}
		return nil
	}
	if s.Reset {
		c.drop(g)
		return nil
	}
	g.heardAt, g.pipe.Window, g.patient = now, c.window, s.Crowded && s.Unhurried
	g.pipe.Receive(now, s)
	c.touch(g)
	return g
}

func (c *conns) accept(now wire.Time, name pipeName) *conn {
	c.epoch++
	g := &conn{name: name}
	g.pipe = pipe.New(now, c.cfg.MaxFrame(), 0, func(s *wire.Segment) { c.post(name.client, s) })
	g.pipe.Header = wire.Segment{Pipe: name.pipe, Epoch: c.epoch, Down: true}
	c.all, c.byPipe[name] = append(c.all, g), g
	return g
}

func (c *conns) post(to wire.MemberID, s *wire.Segment) {
	c.frame = s.AppendHeader(c.frame[:0])
	c.cfg.Send(to, c.frame, s.Payload)
}

func (c *conns) tell(g *conn, note *wire.Note) {
	c.head = note.AppendHead(c.head[:0])
	g.pipe.Write(c.head, note.Data)
}

// drop ends a pipe. The lists that hold it drop it when they come to it.
func (c *conns) drop(g *conn) {
	if g.gone {
		return
	}
	if g.gone = true; g.role != nil {
		g.role.end(g)
	}
	delete(c.byPipe, g.name)
	c.reserve(g, 0)
	g.pipe = nil
}

func withoutGone(list []*conn) []*conn {
	return slices.DeleteFunc(list, func(g *conn) bool { return g.gone })
}

func (c *conns) reset(g *conn) {
	if !g.gone {
		g.pipe.Reset()
		c.drop(g)
	}
}

func (c *conns) touch(g *conn) {
	if g != nil && !g.isDirty {
		g.isDirty, c.dirty = true, append(c.dirty, g)
	}
}

// reserve sets a pipe's share of the memory for large records.
func (c *conns) reserve(g *conn, bytes int) {
	g.reserved, c.reserved = bytes, c.reserved+bytes-g.reserved
}

// pop drops the record that has been handled.
func (c *conns) pop(g *conn) {
	g.pipe.Pop()
	c.reserve(g, 0)
}

// require ends the pipes of clients that lack a feature. They look for the members again, and are told why.
func (c *conns) require(needs wire.Features) {
	for _, g := range c.all {
		if g.role != nil && !g.has.Covers(needs) {
			c.reset(g)
		}
	}
}

// announce sends every client the header, which says how the member stands.
func (c *conns) announce(now wire.Time) {
	for _, g := range c.all {
		if !g.gone {
			g.pipe.Tell(now)
			c.touch(g)
		}
	}
}

// prepare brings a pipe's settings up to date, before anything is written to it.
func (c *conns) prepare(g *conn, status *Status) {
	g.pipe.Fit(c.cfg.MaxFrame(), c.cfg.FrameTo(g.name.client))
	h := &g.pipe.Header
	h.View, h.Serving, g.pipe.Window = status.View, status.Serving, c.window
	_, follows := g.role.(*subscriber)
	if h.Crowded, g.pipe.Slack = c.crowded, 0; c.crowded && !follows {
		g.pipe.Slack = pipe.MaxSlack // a client that lacks an answer asks for it
	}
}

func (c *conns) flush(now wire.Time, g *conn) {
	g.dueAt = g.pipe.Flush(now)
	c.sweepAt = min(c.sweepAt, max(min(g.dueAt, now+tickEvery), c.sweptAt+c.sweepGap()))
}

// sweepGap keeps many pipes' timers from costing a pass over all of them each.
func (c *conns) sweepGap() time.Duration { return time.Duration(1+len(c.all)/128) * time.Millisecond }

// sweep runs the pipes' timers, and divides the socket's buffer among those in use. It
// reports whether pipes have gone, so that other lists of them can be pruned too.
func (c *conns) sweep(now wire.Time) (pruned bool) {
	c.sweptAt, c.sweepAt = now, wire.Never
	active := 1
	for _, g := range c.all {
		switch f, follows := g.role.(*subscriber); {
		case g.gone:
			continue
		case now-g.heardAt > connTimeout, follows && f.pins(g):
			c.reset(g)
			continue
		case now >= g.dueAt:
			c.touch(g)
		default:
			c.sweepAt = min(c.sweepAt, max(min(g.dueAt, now+tickEvery), now+c.sweepGap()))
		}
		if g.pipe.Busy() || now-g.pipe.MovedAt() < tickEvery {
			active++
		}
	}
	if pruned = len(c.byPipe) != len(c.all); pruned {
		c.all, c.dirty = withoutGone(c.all), withoutGone(c.dirty)
	}
	c.crowded = active > crowd
	c.window = min(max(c.cfg.ReceiveBuffer/2/c.cfg.MaxFrame()/active, pipe.MinWindow), pipe.MaxWindow)
	return pruned
}
