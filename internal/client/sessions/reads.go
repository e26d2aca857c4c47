package sessions

import (
	"bytes"
	"slices"

	"github.com/urgc/urgc/internal/wire"
)

const (
	// maxReadBytes bounds the queries and replies that one member holds. Past it clients are told to ask again.
	maxReadBytes = 64 << 20
	// readCost is what a read takes besides its bytes.
	readCost = 128
)

// Read is a client's query, which the application answers from its state.
type Read struct {
	Query []byte

	conn  *conn
	seq   wire.Seq
	round wire.Round // of the barrier; zero until it has one
}

// reads holds queries until a barrier that began after they came has passed.
type reads struct {
	waiting []Read // in the order in which they came
	bytes   int
}

// querier is the state of a pipe that carries reads.
type querier struct {
	open  int // reads that it has not been answered
	bytes int // its part of reads.bytes
	due   []wire.Note
}

func (a *Agent) charge(q *querier, bytes int) {
	q.bytes += bytes
	a.reads.bytes += bytes
}

func (a *Agent) query(g *conn, op *wire.Op) error {
	q, cost := g.querier, len(op.Data)+readCost
	if q.open++; op.Kind != wire.OpRead || q.open > wire.MaxCalls {
		return wire.ErrMalformed
	}
	switch {
	case !a.cfg.Reads:
		q.due = append(q.due, wire.Note{Kind: wire.NoteNoReads})
	case a.reads.bytes+cost > maxReadBytes:
		q.due = append(q.due, wire.Note{Kind: wire.NoteBusy, Seq: op.Seq})
	default:
		a.charge(q, cost)
		a.reads.waiting = append(a.reads.waiting, Read{Query: bytes.Clone(op.Data), conn: g, seq: op.Seq})
	}
	return nil
}

// HoldReads gives the reads that have come a round of the barrier, if there are any.
func (a *Agent) HoldReads(barrier func() wire.Round) {
	list := a.reads.waiting
	for i := len(list) - 1; i >= 0 && list[i].round == 0; i-- {
		list[i].round = barrier()
	}
}

// HasReads reports whether TakeReads would give any.
func (a *Agent) HasReads(passed wire.Round) bool {
	return len(a.reads.waiting) != 0 && a.reads.waiting[0].ripe(passed)
}

func (r *Read) ripe(passed wire.Round) bool { return r.round != 0 && r.round <= passed }

// TakeReads adds to a list the reads whose round has passed. The application answers
// each, once it has applied all that is delivered by now.
func (a *Agent) TakeReads(list []Read, passed wire.Round) []Read {
	n := 0
	for n < len(a.reads.waiting) && a.reads.waiting[n].ripe(passed) {
		n++
	}
	list = append(list, a.reads.waiting[:n]...)
	a.reads.waiting = slices.Delete(a.reads.waiting, 0, n)
	return list
}

// AnswerRead gives a read its reply, which it keeps, from the state after an event. Call Step afterwards.
func (a *Agent) AnswerRead(r *Read, after wire.Order, reply []byte) {
	g := r.conn
	if a.byPipe[g.name] != g {
		return
	}
	a.charge(g.querier, -len(r.Query)-readCost)
	note := wire.Note{Kind: wire.NoteRead, Seq: r.seq, Order: after, Lost: len(reply) > wire.MaxMessage}
	switch {
	case note.Lost:
	case a.reads.bytes+len(reply) > maxReadBytes+wire.MaxMessage: // queries alone must not keep every reply out
		note = wire.Note{Kind: wire.NoteBusy, Seq: r.seq}
	default:
		note.Data = reply
		a.charge(g.querier, len(reply))
	}
	g.querier.due = append(g.querier.due, note)
	a.touch(g)
}

func (a *Agent) sendReplies(g *conn) {
	q, told := g.querier, 0
	for ; told < len(q.due) && g.pipe.Room(); told++ {
		a.tell(g, &q.due[told])
		a.charge(q, -len(q.due[told].Data))
	}
	q.due, q.open = slices.Delete(q.due, 0, told), q.open-told
}

// dropReads forgets the reads of a pipe that has ended.
func (a *Agent) dropReads(g *conn) {
	if q := g.querier; q != nil && q.open != 0 {
		a.charge(q, -q.bytes)
		q.due = nil
		a.reads.waiting = slices.DeleteFunc(a.reads.waiting, func(r Read) bool { return r.conn == g })
	}
}
