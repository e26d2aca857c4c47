package sessions

import (
	"github.com/urgc/urgc/internal/site"
	"github.com/urgc/urgc/internal/wire"
)

// maxTreeStaged bounds the site's inputs that wait for the member's sender, but for the
// one that fills it. Tunnels may add maxStaged to that, so that they are never starved.
const maxTreeStaged = 128 << 10

// Tree is the group's site, and the way into the log for its inputs. Every member
// runs the site, so any can give a joiner its state and serve an entity that is a client.
type Tree struct {
	Site *site.Site

	staged, lent     []byte
	offered, applied uint64 // of this incarnation's own inputs
}

// Room reports whether Stage may be called.
func (t *Tree) Room() bool { return len(t.staged) < maxTreeStaged }

// Stage queues the input head+body, and returns its number for Applied.
func (t *Tree) Stage(head, body []byte) uint64 {
	t.staged = append(append(wire.AppendRecordHeader(t.staged, wire.RecordTree, len(head)+len(body)), head...), body...)
	t.offered++
	return t.offered
}

// Applied is the number of the last staged input that the site has had.
func (t *Tree) Applied() uint64 { return t.applied }

// Apply takes a RecordTree from the log. Own says that it was staged here.
func (t *Tree) Apply(body []byte, own bool) error {
	if own {
		t.applied++
	}
	return t.Site.Apply(body)
}

func (t *Tree) idle() bool { return len(t.staged) == 0 }

// tunnels serves the entities of the tree that are clients.
type tunnels struct {
	conns *conns
	tree  *Tree
	open  []*conn
	turns []*conn
	seen  uint64 // the site's inputs when they were last looked at
}

// queue gives a turn to a pipe whose next record is an entity's input, and reports
// whether it is.
func (ts *tunnels) queue(g *conn, body []byte) bool {
	if len(body) == 0 || body[0] != wire.TunnelMark {
		return false
	}
	g.queued, ts.turns = true, append(ts.turns, g)
	return true
}

// turn stages the input of the pipe that has waited longest, and returns that.
func (ts *tunnels) turn() *conn {
	g := ts.turns[0]
	if ts.turns, g.queued = ts.turns[1:], false; g.gone {
		return g
	}
	body, _, _ := g.pipe.Peek(wire.MaxRecord) // the relay has seen that it is whole
	var in site.Input
	// What the members could not read would stop them all.
	if in.Decode(body[1:]) != nil || in.Op != site.OpOpen && in.Op != site.OpBatch || g.role != nil {
		ts.conns.reset(g)
		return g
	}
	if g.feed == nil {
		g.feed, ts.open = site.NewFeed(&in), append(ts.open, g)
	}
	// A site is founded only once every member has the feature.
	if ts.tree.Site.Summary().ID != 0 {
		ts.tree.Stage(nil, body[1:])
	}
	ts.conns.pop(g)
	return g
}

// step wakes those for which the site has news.
func (ts *tunnels) step() {
	if len(ts.open) == 0 {
		return
	}
	ts.open = withoutGone(ts.open)
	if inputs := ts.tree.Site.Summary().Inputs; inputs != ts.seen {
		ts.seen = inputs
		for _, g := range ts.open {
			if g.pipe.Room() && g.feed.Due(ts.tree.Site) {
				ts.conns.touch(g)
			}
		}
	}
}

func (ts *tunnels) serve(g *conn) {
	for g.feed != nil && g.pipe.Room() && g.feed.Due(ts.tree.Site) {
		news := g.feed.Next(ts.tree.Site)
		body := news.Append(nil)
		ts.tree.Site.Return(news.Entries)
		ts.conns.head = wire.AppendRecordHeader(ts.conns.head[:0], wire.RecordTree, len(body))
		g.pipe.Write(ts.conns.head, body)
	}
}
