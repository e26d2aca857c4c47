package sessions

import (
	"time"

	"github.com/urgc/urgc/internal/wire"
)

const (
	// maxStaged bounds the records that wait for the member's sender, but for
	// the one that fills it. It is small so that turns, not arrival, decide.
	maxStaged = 32 << 10
	// quantum is the bytes that a client may have relayed in one turn.
	quantum = 1024
	// A record above smallRecord is read only once it has a share of maxReserved.
	smallRecord = 4 << 10
	maxReserved = 64 << 20

	// Gather is how long the requests of patient clients wait for company. Each round of the
	// group wakes every member, so fewer and fuller rounds serve a crowd sooner.
	Gather = 2 * time.Millisecond
)

// relay passes clients' operations into the member's stream. While the group is
// not taking them, pipes go unread, which holds the clients back.
type relay struct {
	conns      *conns
	tunnels    *tunnels
	dispatcher dispatcher
	op         wire.Op

	staged, lent []byte
	turns        []*conn // deficit round robin
	starved      []*conn
	yields       bool // the next turn is the sessions', not the tree's

	now      wire.Time
	gatherTo wire.Time
	hurried  bool // some client that waits for its turn is not patient
}

// dueAt is when the requests that wait for company must go.
func (r *relay) dueAt() wire.Time {
	if len(r.turns) == 0 || r.hurried || r.now >= r.gatherTo {
		return wire.Never
	}
	return r.gatherTo
}

func (r *relay) take(serving bool) []byte {
	if cap(r.lent) > 4*maxStaged {
		r.lent = nil
	}
	if !serving || r.dueAt() != wire.Never {
		return nil
	}
	if records := r.takeTree(); records != nil {
		return records
	}
	for r.admitLarge(); len(r.turns) != 0 && len(r.staged) < maxStaged; r.admitLarge() {
		g := r.turns[0]
		r.turns, g.queued = r.turns[1:], false
		g.credit += quantum
		_ = r.read(g) // it has expelled the client
		g.credit = min(g.credit, 0)
	}
	if len(r.turns) == 0 && len(r.staged) != 0 {
		r.gatherTo, r.hurried = r.now+Gather, false
	}
	r.staged, r.lent = r.lent[:0], r.staged
	return r.lent
}

// takeTree is take for the site's inputs, which take turns with the sessions' operations.
func (r *relay) takeTree() []byte {
	if r.yields && len(r.turns)+len(r.staged) != 0 {
		r.yields = false
		return nil
	}
	ts, t := r.tunnels, r.tunnels.tree
	limit := len(t.staged) + maxStaged
	for r.admitLarge(); len(ts.turns) != 0 && len(t.staged) < limit; r.admitLarge() {
		if g := ts.turn(); !g.gone {
			_ = r.read(g) // it has expelled the client
		}
	}
	if len(t.staged) == 0 {
		return nil
	}
	t.staged, t.lent, r.yields = t.lent[:0], t.staged, true
	return t.lent
}

// admitLarge lets large records in, in the order in which they came.
func (r *relay) admitLarge() {
	for len(r.starved) != 0 && (r.starved[0].gone || r.conns.reserved+r.starved[0].starved <= maxReserved) {
		g := r.starved[0]
		if r.starved = r.starved[1:]; !g.gone {
			r.conns.reserve(g, g.starved)
			g.starved = 0
			_ = r.read(g) // as above
		}
	}
}

// read handles what a pipe holds, up to a record that has to wait.
func (r *relay) read(g *conn) error {
	for !g.gone && !g.queued && g.starved == 0 {
		r.conns.touch(g)
		body, need, err := g.pipe.Peek(max(smallRecord, g.reserved))
		if r.tunnels.queue(g, body) {
			return nil
		}
		if body != nil {
			err = r.op.Decode(body)
		}
		switch {
		case err != nil:
		case need != 0:
			g.starved, r.starved = need, append(r.starved, g)
			return nil
		case body == nil:
			return nil
		case (r.op.Kind < wire.OpTick || r.op.Kind.Numbered()) && g.credit <= 0:
			g.queued, r.turns, r.hurried = true, append(r.turns, g), r.hurried || !g.patient
			return nil
		default:
			err = r.pass(g, body)
		}
		if err != nil {
			r.conns.reset(g)
			return err
		}
		r.conns.pop(g)
	}
	return nil
}

// pass hands on the operation that has been read, and stages its record if that is for the log.
func (r *relay) pass(g *conn, body []byte) error {
	logged, err := r.dispatcher.handle(g, &r.op)
	if !logged {
		return err
	}
	g.credit -= len(body)
	r.staged = append(wire.AppendRecordHeader(r.staged, wire.RecordSession, len(body)), body...)
	if len(r.op.Subject) != 0 && (g.has & r.dispatcher.status.On).Covers(wire.FeatureServices) {
		r.staged[len(r.staged)-len(body)] |= wire.RefusableBit
	}
	return nil
}
