package sessions

import (
	"errors"

	"github.com/urgc/urgc/internal/wire"
)

// ErrOldClient ends the pipe of a client that lacks a feature which is on.
var ErrOldClient = errors.New("the client is of too old a release")

var errBehind = errors.New("the client has run too far ahead of this member")

// dispatcher gives a pipe its role, by its first operation, and checks those that follow.
type dispatcher struct {
	status      *Status
	table       *table
	callers     *callers
	replies     *replies
	subscribers *subscribers
	reads       *reads
}

// handle reports whether an operation is for the log. An error ends the pipe.
func (d *dispatcher) handle(g *conn, op *wire.Op) (logged bool, err error) {
	if g.role == nil {
		g.has = op.Features()
	}
	if !g.has.Covers(d.status.Needs) {
		return false, ErrOldClient
	}
	switch role := g.role.(type) {
	case nil:
		return d.greet(g, op)
	case *querier:
		return false, role.query(g, op)
	case *caller:
		return d.call(role, op)
	default:
		return false, wire.ErrMalformed
	}
}

func (d *dispatcher) greet(g *conn, op *wire.Op) (logged bool, err error) {
	switch op.Kind {
	case wire.OpFollow:
		return false, d.subscribers.follow(g, op)
	case wire.OpReads:
		g.role = &querier{reads: d.reads}
	case wire.OpAttach:
		g.role = &caller{callers: d.callers, replies: d.replies}
		d.callers.attach(g, op.Session)
	case wire.OpOpen:
		g.role = &caller{callers: d.callers, replies: d.replies}
		d.callers.await(g, op.Nonce)
	default:
		return false, wire.ErrMalformed
	}
	return op.Kind == wire.OpOpen, nil
}

func (d *dispatcher) call(c *caller, op *wire.Op) (logged bool, err error) {
	switch {
	case c.opening:
		return false, wire.ErrMalformed
	case op.Kind == wire.OpAsk:
		return false, c.want(op.Seq)
	case op.Session != c.session || op.Kind == wire.OpOpen || op.Kind >= wire.OpTick && !op.Kind.Numbered():
		return false, wire.ErrMalformed
	case op.Kind.Gated() && !d.status.On.Covers(wire.FeatureServices):
		return false, errBehind // an older member could not read it
	case !op.Kind.Numbered():
		return true, nil
	}
	if err := c.want(op.Seq); err != nil {
		return false, err
	}
	s := d.table.find(c.session)
	discarded := s != nil && op.Seq <= s.Done || d.table.ended(c.session) // by the log, if it got there
	return !discarded, nil
}
