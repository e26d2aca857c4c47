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
	from  *querier
	seq   wire.Seq
	round wire.Round // of the barrier; zero until it has one
}

// reads holds queries until a barrier that began after they came has passed.
type reads struct {
	conns   *conns
	offered bool   // the application answers them
	waiting []Read // in the order in which they came
	bytes   int
}

// HoldReads gives the reads that have come a round of the barrier, if there are any.
func (rs *reads) HoldReads(barrier func() wire.Round) {
	list := rs.waiting
	for i := len(list) - 1; i >= 0 && list[i].round == 0; i-- {
		list[i].round = barrier()
	}
}

// HasReads reports whether TakeReads would give any.
func (rs *reads) HasReads(passed wire.Round) bool {
	return len(rs.waiting) != 0 && rs.waiting[0].ripe(passed)
}

func (r *Read) ripe(passed wire.Round) bool { return r.round != 0 && r.round <= passed }

// TakeReads adds to a list the reads whose round has passed. The application answers
// each, once it has applied all that is delivered by now.
func (rs *reads) TakeReads(list []Read, passed wire.Round) []Read {
	n := 0
	for n < len(rs.waiting) && rs.waiting[n].ripe(passed) {
		n++
	}
	list = append(list, rs.waiting[:n]...)
	rs.waiting = slices.Delete(rs.waiting, 0, n)
	return list
}

// AnswerRead gives a read its reply, which it keeps, from the state after an event. Call Step afterwards.
func (rs *reads) AnswerRead(r *Read, after wire.Order, reply []byte) {
	g, q := r.conn, r.from
	if rs.conns.byPipe[g.name] != g {
		return
	}
	q.charge(-len(r.Query) - readCost)
	note := wire.Note{Kind: wire.NoteRead, Seq: r.seq, Order: after, Lost: len(reply) > wire.MaxMessage}
	switch {
	case note.Lost:
	case rs.bytes+len(reply) > maxReadBytes+wire.MaxMessage: // queries alone must not keep every reply out
		note = wire.Note{Kind: wire.NoteBusy, Seq: r.seq}
	default:
		note.Data = reply
		q.charge(len(reply))
	}
	q.due = append(q.due, note)
	rs.conns.touch(g)
}

// querier is the role of a pipe that carries reads.
type querier struct {
	reads *reads
	open  int // reads that it has not been answered
	bytes int // its part of reads.bytes
	due   []wire.Note
}

func (q *querier) charge(bytes int) {
	q.bytes += bytes
	q.reads.bytes += bytes
}

func (q *querier) query(g *conn, op *wire.Op) error {
	cost := len(op.Data) + readCost
	if q.open++; op.Kind != wire.OpRead || q.open > wire.MaxCalls {
		return wire.ErrMalformed
	}
	switch {
	case !q.reads.offered:
		q.due = append(q.due, wire.Note{Kind: wire.NoteNoReads})
	case q.reads.bytes+cost > maxReadBytes:
		q.due = append(q.due, wire.Note{Kind: wire.NoteBusy, Seq: op.Seq})
	default:
		q.charge(cost)
		q.reads.waiting = append(q.reads.waiting, Read{Query: bytes.Clone(op.Data), conn: g, from: q, seq: op.Seq})
	}
	return nil
}

func (q *querier) serve(_ wire.Time, g *conn) (effort int) {
	told := 0
	for ; told < len(q.due) && g.pipe.Room(); told++ {
		q.reads.conns.tell(g, &q.due[told])
		q.charge(-len(q.due[told].Data))
	}
	q.due, q.open = slices.Delete(q.due, 0, told), q.open-told
	return 0
}

// end forgets the reads of a pipe that has ended.
func (q *querier) end(g *conn) {
	if q.open != 0 {
		q.charge(-q.bytes)
		q.due = nil
		q.reads.waiting = slices.DeleteFunc(q.reads.waiting, func(r Read) bool { return r.conn == g })
	}
}
