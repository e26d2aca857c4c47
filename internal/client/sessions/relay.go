package sessions

import (
	"errors"
	"slices"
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

	tickEvery = 250 * time.Millisecond
	// repeatTick is when a member proposes again a tick that has not been ordered.
	repeatTick = 8 * tickEvery
	// TickLength is the least time between two ticks of the log.
	TickLength = tickEvery * 9 / 10
)

// ErrOldClient ends the pipe of a client that lacks a feature which is on.
var ErrOldClient = errors.New("the client is of too old a release")

// relay passes clients' operations into the member's stream. While the group is
// not taking them, pipes go unread, which holds the clients back.
type relay struct {
	staged, lent []byte
	turns        []*conn // deficit round robin
	starved      []*conn
	reserved     int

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

// Take gives the next whole records to send, or nothing. They stay as they are
// until the next call.
func (a *Agent) Take() []byte {
	r := &a.relay
	if cap(r.lent) > 4*maxStaged {
		r.lent = nil
	}
	if !a.status.Serving || r.dueAt() != wire.Never {
		return nil
	}
	if records := a.takeTree(); records != nil {
		return records
	}
	for a.admitLarge(); len(r.turns) != 0 && len(r.staged) < maxStaged; a.admitLarge() {
		g := r.turns[0]
		r.turns, g.queued = r.turns[1:], false
		g.credit += quantum
		_ = a.read(g) // it has expelled the client
		g.credit = min(g.credit, 0)
	}
	if len(r.turns) == 0 && len(r.staged) != 0 {
		r.gatherTo, r.hurried = r.now+Gather, false
	}
	r.staged, r.lent = r.lent[:0], r.staged
	return r.lent
}

// admitLarge lets large records in, in the order in which they came.
func (a *Agent) admitLarge() {
	r := &a.relay
	for len(r.starved) != 0 && (r.starved[0].gone || r.reserved+r.starved[0].starved <= maxReserved) {
		g := r.starved[0]
		if r.starved = r.starved[1:]; !g.gone {
			g.reserved, g.starved = g.starved, 0
			r.reserved += g.reserved
			_ = a.read(g) // as above
		}
	}
}

// read handles what a pipe holds, up to a record that has to wait.
func (a *Agent) read(g *conn) error {
	r := &a.relay
	for !g.gone && !g.queued && g.starved == 0 {
		a.touch(g)
		body, need, err := g.pipe.Peek(max(smallRecord, g.reserved))
		if a.queueInput(g, body) {
			return nil
		}
		if body != nil {
			err = a.op.Decode(body)
		}
		switch {
		case err != nil:
		case need != 0:
			g.starved, r.starved = need, append(r.starved, g)
			return nil
		case body == nil:
			return nil
		case (a.op.Kind < wire.OpTick || a.op.Kind.Numbered()) && g.credit <= 0:
			g.queued, r.turns, r.hurried = true, append(r.turns, g), r.hurried || !g.patient
			return nil
		default:
			err = a.handle(g, body)
		}
		if err != nil {
			a.reset(g)
			return err
		}
		g.pipe.Pop()
		r.reserved -= g.reserved
		g.reserved = 0
	}
	return nil
}

func (a *Agent) handle(g *conn, body []byte) error {
	op, c := &a.op, g.caller
	fresh := !g.greeted()
	if fresh {
		g.has = op.Features()
	}
	switch {
	case !g.has.Covers(a.status.Needs):
		return ErrOldClient
	case fresh && op.Kind == wire.OpFollow:
		return a.follow(g)
	case fresh && op.Kind == wire.OpReads:
		g.querier = &querier{}
		return nil
	case g.querier != nil:
		return a.query(g, op)
	case fresh && op.Kind == wire.OpAttach:
		g.caller = &caller{}
		a.attach(g, op.Session)
		return nil
	case fresh && op.Kind == wire.OpOpen:
		g.caller = &caller{nonce: op.Nonce, opening: true}
		if old := a.opening[op.Nonce]; old != nil {
			a.drop(old)
		}
		a.opening[op.Nonce] = g
	case c == nil || c.opening:
		return wire.ErrMalformed
	case op.Kind == wire.OpAsk:
		return a.want(g, op.Seq)
	case op.Session != c.session || op.Kind == wire.OpOpen || op.Kind >= wire.OpTick && !op.Kind.Numbered():
		return wire.ErrMalformed
	case op.Kind.Gated() && !a.status.On.Covers(wire.FeatureServices):
		return errBehind // an older member could not read it
	case op.Kind.Numbered():
		if err := a.want(g, op.Seq); err != nil {
			return err
		}
		if s := a.table.find(c.session); s != nil && op.Seq <= s.Done || a.table.ended(c.session) {
			return nil // the log would only discard it
		}
	}
	g.credit -= len(body)
	a.relay.staged = append(wire.AppendRecordHeader(a.relay.staged, wire.RecordSession, len(body)), body...)
	if len(op.Subject) != 0 && (g.has & a.status.On).Covers(wire.FeatureServices) {
		a.relay.staged[len(a.relay.staged)-len(body)] |= wire.RefusableBit
	}
	return nil
}

// ticker moves the log's clock. Any member may propose the next tick, once it has
// known the last for a TickLength. So the clock never runs fast, and it stands
// still while the group does.
type ticker struct {
	seen   wire.Ticks
	seenAt wire.Time
	sentAt wire.Time
	dueAt  wire.Time
	alive  []wire.SessionID // for the next tick

	proposed   wire.Ticks
	proposedAt wire.Time
}

// note lists the session of a pipe that was heard since the last tick. One that has
// ended counts too, since a client that is short of CPU gives up pipe after pipe.
func (t *ticker) note(g *conn) {
	if g.caller != nil && g.caller.session != 0 && g.heardAt >= t.sentAt && len(t.alive) < wire.MaxSessions {
		t.alive = append(t.alive, g.caller.session)
	}
}

// tick also vouches for the clients that were heard, ahead of any that wait for
// their turn, so that overload expires nobody.
func (a *Agent) tick(now wire.Time) {
	t := &a.ticker
	if t.seen != a.table.Now {
		t.seen, t.seenAt = a.table.Now, now
	}
	if len(a.table.Sessions) == 0 || !a.status.Serving {
		t.dueAt, t.sentAt, t.alive = wire.Never, now, nil
		return
	}
	if now >= t.sentAt+tickEvery {
		op := wire.Op{Kind: wire.OpTick}
		// Where ordering is slow, every member's repeats of one tick would leave no room for anything else.
		if now-t.seenAt >= TickLength && (t.proposed != t.seen+1 || now-t.proposedAt >= repeatTick) {
			op.Ticks = t.seen + 1
		}
		for _, g := range a.conns {
			if !g.gone {
				t.note(g)
			}
		}
		slices.Sort(t.alive)
		op.Alive, t.alive = slices.Compact(t.alive), t.alive[:0]
		if t.sentAt = now; (op.Ticks != 0 || len(op.Alive) != 0) && len(a.relay.staged) < maxStaged {
			a.relay.staged = op.AppendHead(a.relay.staged)
			if op.Ticks != 0 {
				t.proposed, t.proposedAt = op.Ticks, now
			}
		}
	}
	t.dueAt = t.sentAt + tickEvery
}
