package engine

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/urgc/urgc/internal/wire"
)

// busyPause is how long a member that has no room for a read is left alone.
const busyPause = 10 * time.Millisecond

var (
	// ErrNoReads fails a read that no member's application can answer.
	ErrNoReads = fmt.Errorf("%w: the service answers no reads: give it a Read method, or send the query as a request", errors.ErrUnsupported)
	// ErrReplyTooLarge fails a read whose reply is above wire.MaxMessage.
	ErrReplyTooLarge = errors.New("the reply is too large")
)

// Read is a query that one member answers, after a barrier.
type Read struct {
	// Settled is called once, when the fields below are final. It must not call the entity.
	Settled func()

	Order wire.Order // the last event that the reply reflects
	Answer
	Err error

	query []byte
	seq   wire.Seq // on the present pipe; zero while it is queued
	over  bool
}

// Over reports whether the read is settled.
func (r *Read) Over() bool { return r.over }

func (r *Read) settle(err error) {
	if !r.over {
		r.over, r.Err = true, err
		r.Settled()
	}
}

// querier sends reads down a pipe of their own. They change nothing, so they need no
// session, and can be asked again anywhere.
type querier struct {
	dialer *dialer
	dir    *directory

	line   line
	queued []*Read
	flying []*Read
	issued wire.Seq
	window int // how many may fly

	activeAt wire.Time // when the first began to fly, or the last was answered
	pauseTo  wire.Time
	latency  time.Duration
	stalls   int             // members in a row that were given up as too slow
	unable   []wire.MemberID // they answer no reads
}

func (q *querier) noReads() bool { return q.line.idle() && len(q.queued) == 0 }

// ReadRoom reports whether Read may be called.
func (q *querier) ReadRoom() bool { return len(q.queued) < maxQueued }

// Read queues a query of up to wire.MaxQuery bytes. It keeps that, which must never change.
func (q *querier) Read(r *Read, query []byte) {
	r.query, q.queued = query, append(q.queued, r)
}

// CancelRead settles a read that nobody waits for.
func (q *querier) CancelRead(r *Read, cause error) {
	q.queued = slices.DeleteFunc(q.queued, func(other *Read) bool { return other == r })
	r.settle(cause)
}

func (q *querier) failReads(cause error) {
	for _, r := range slices.Concat(q.flying, q.queued) {
		r.settle(cause)
	}
	q.dialer.hangUp(&q.line)
	*q = querier{dialer: q.dialer, dir: q.dir}
}

func (q *querier) step(now wire.Time) wire.Time {
	if q.line.channel == nil && len(q.queued) == 0 || !q.dir.Found() {
		return wire.Never
	}
	q.hearReads(now)
	if q.dialer.check(now, &q.line); q.line.channel != nil && now >= q.suspectAt() {
		q.stalls++
		q.dialer.abandon(now, &q.line)
	}
	if len(q.queued)+len(q.flying) == 0 && now-q.activeAt > sideLinger {
		q.dialer.hangUp(&q.line)
	}
	if q.line.channel == nil {
		q.queued, q.flying = append(slices.DeleteFunc(q.flying, (*Read).Over), q.queued...), nil
		if next := q.dialReads(now); q.line.channel == nil {
			return next
		}
	}
	next, n := wire.Never, 0
	for ; n < len(q.queued) && len(q.flying) < q.window && q.line.Room() && now >= q.pauseTo; n++ {
		if len(q.flying) == 0 {
			q.activeAt = now
		}
		q.issued++
		q.queued[n].seq, q.flying = q.issued, append(q.flying, q.queued[n])
		q.dialer.say(q.line.channel, &wire.Op{Kind: wire.OpRead, Seq: q.issued, Data: q.queued[n].query})
	}
	if q.queued = slices.Delete(q.queued, 0, n); now < q.pauseTo {
		next = q.pauseTo
	}
	quiet, usual := maxProbe, q.line.expect(q.latency)
	if len(q.flying) != 0 {
		quiet = min(max(minProbe, usual, (now-q.activeAt)/4), maxProbe)
	}
	return min(next, q.suspectAt(), q.dialer.flush(now, &q.line, quiet))
}

// suspectAt is when to give up a member that answers probes but no reads. The query itself
// may be what takes long, so each member in a row gets twice the time.
func (q *querier) suspectAt() wire.Time {
	if len(q.flying) == 0 {
		return wire.Never
	}
	return max(q.activeAt, q.line.MovedAt()) + max(2*minHedge, 4*q.latency)<<min(q.stalls, 16)
}

func (q *querier) dialReads(now wire.Time) wire.Time {
	if len(q.queued) == 0 {
		q.line = line{}
		return wire.Never
	}
	able := func(c *contact) bool { return !slices.Contains(q.unable, c.ID) }
	q.unable = slices.DeleteFunc(q.unable, func(id wire.MemberID) bool { return q.dir.contact(id) == nil })
	on, err := q.dir.Feature(now, wire.FeatureServices)
	if len(q.unable) != 0 && len(q.unable) == len(q.dir.contacts) && q.dir.view >= q.dir.newest {
		err = ErrNoReads
	}
	if err != nil {
		q.failReads(err)
	}
	if !on || err != nil {
		return wire.Never
	}
	next := q.dialer.dial(now, &q.line, q.dir.chooseAmong(able))
	if q.line.channel != nil {
		q.window = firstFlight
		q.dialer.say(q.line.channel, &wire.Op{Kind: wire.OpReads})
	}
	return next
}

func (q *querier) hearReads(now wire.Time) {
	for ; q.line.channel != nil; q.line.Pop() {
		note := q.dialer.hear(q.line.channel)
		if note == nil {
			return
		}
		if note.Kind == wire.NoteNoReads {
			q.unable = append(q.unable, q.line.member.ID)
			q.dialer.hangUp(&q.line)
			return
		}
		if i := slices.IndexFunc(q.flying, func(r *Read) bool { return r.seq == note.Seq }); i >= 0 {
			r := q.flying[i]
			q.flying = slices.Delete(q.flying, i, i+1)
			q.take(now, r, note)
		}
	}
}

func (q *querier) take(now wire.Time, r *Read, note *wire.Note) {
	q.latency += (now - q.activeAt - q.latency) / 8
	q.activeAt, q.stalls = now, 0
	switch {
	case r.over:
	case note.Kind != wire.NoteRead:
		q.queued, q.window, q.pauseTo = slices.Insert(q.queued, 0, r), max(1, q.window/2), now+busyPause
	case note.Lost:
		r.settle(ErrReplyTooLarge)
	default:
		q.window = min(q.window+1, wire.MaxCalls, max(2, maxReplyFlight/(len(note.Data)+1)))
		r.Order, r.Answer = note.Order, Answer{q.line.member.Name, bytes.Clone(note.Data)}
		r.settle(nil)
	}
}
