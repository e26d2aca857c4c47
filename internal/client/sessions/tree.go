package sessions

import (
	"slices"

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
	yields           bool   // the next turn is the sessions'

	tunnels []*conn
	turns   []*conn
	seen    uint64 // the site's inputs when the tunnels were last looked at
}

// Tree returns the group's site. Call Step after staging an input.
func (a *Agent) Tree() *Tree { return &a.tree }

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

// takeTree is Take for the site's inputs, which take turns with the sessions' operations.
func (a *Agent) takeTree() []byte {
	t := &a.tree
	if t.yields && len(a.relay.turns)+len(a.relay.staged) != 0 {
		t.yields = false
		return nil
	}
	limit := len(t.staged) + maxStaged
	for a.admitLarge(); len(t.turns) != 0 && len(t.staged) < limit; a.admitLarge() {
		g := t.turns[0]
		if t.turns, g.queued = t.turns[1:], false; !g.gone {
			a.relayInput(g)
		}
	}
	if len(t.staged) == 0 {
		return nil
	}
	t.staged, t.lent, t.yields = t.lent[:0], t.staged, true
	return t.lent
}

// queueInput gives a turn to a pipe whose next record is an entity's input, and reports
// whether it is.
func (a *Agent) queueInput(g *conn, body []byte) bool {
	if len(body) == 0 || body[0] != wire.TunnelMark {
		return false
	}
	g.queued, a.tree.turns = true, append(a.tree.turns, g)
	return true
}

func (a *Agent) relayInput(g *conn) {
	t := &a.tree
	body, _, _ := g.pipe.Peek(wire.MaxRecord) // read has seen that it is whole
	var in site.Input
	// What the members could not read would stop them all.
	if in.Decode(body[1:]) != nil || in.Op != site.OpOpen && in.Op != site.OpBatch || g.greeted() {
		a.reset(g)
		return
	}
	if g.feed == nil {
		g.feed, t.tunnels = site.NewFeed(&in), append(t.tunnels, g)
	}
	// A site is founded only once every member has the feature.
	if t.Site.Summary().ID != 0 {
		t.Stage(nil, body[1:])
	}
	g.pipe.Pop()
	a.relay.reserved -= g.reserved
	g.reserved = 0
	_ = a.read(g) // it has expelled the client
}

// stepTunnels wakes those for which the site has news.
func (a *Agent) stepTunnels() {
	t := &a.tree
	if len(t.tunnels) == 0 {
		return
	}
	t.tunnels = slices.DeleteFunc(t.tunnels, func(g *conn) bool { return g.gone })
	if inputs := t.Site.Summary().Inputs; inputs != t.seen {
		t.seen = inputs
		for _, g := range t.tunnels {
			if g.pipe.Room() && g.feed.Due(t.Site) {
				a.touch(g)
			}
		}
	}
}

func (a *Agent) feedTunnel(g *conn) {
	for g.feed != nil && g.pipe.Room() && g.feed.Due(a.tree.Site) {
		news := g.feed.Next(a.tree.Site)
		body := news.Append(nil)
		a.tree.Site.Return(news.Entries)
		a.head = wire.AppendRecordHeader(a.head[:0], wire.RecordTree, len(body))
		g.pipe.Write(a.head, body)
	}
}
