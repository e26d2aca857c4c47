package engine

import (
	"cmp"
	"slices"
	"time"

	"github.com/urgc/urgc/internal/wire"
)

const (
	// Calls wait unsent up to either bound, but for the one that fills it.
	maxQueued      = 256
	maxQueuedBytes = 1 << 20
	// maxFlightBytes bounds the requests that are sent and not yet ordered.
	maxFlightBytes = 4 << 20
	// Nobody knows the size of a reply beforehand. So few calls fly at first, and
	// later as many as would draw maxReplyFlight at the size of recent replies.
	firstFlight    = 8
	maxReplyFlight = 16 << 20
	// releaseDelay gives a release the chance to ride on the next request.
	releaseDelay = 50 * time.Millisecond
	releaseBytes = 256 << 10
)

// calls numbers a session's operations, and holds each until it is released.
//
//	done <= issued
type calls struct {
	started bool  // there is something to open the session for
	shut    error // why no more are taken

	queued      []*Call
	queuedBytes int
	open        []*Call // by rising number
	cancels     []*Call // those of them that are cancelling
	issued      wire.Seq
	done        wire.Seq // ordered, as far as we know
	advancedAt  wire.Time
	stalls      int // members that were given up since, for getting nothing ordered

	released      []wire.Seq // to go with the next call
	releasedBytes int
	releaseAt     wire.Time

	answers   int
	replySize int
}

// Room reports whether Request may be called.
func (q *calls) Room() bool {
	return len(q.queued) < maxQueued && q.queuedBytes < maxQueuedBytes
}

// Waiting counts the calls that are marked so, and are not settled.
func (q *calls) Waiting() (n int) {
	for _, calls := range [...][]*Call{q.open, q.queued} {
		for _, c := range calls {
			if c.Waits && !c.over {
				n++
			}
		}
	}
	return n
}

// Request queues a message. It keeps data, which must never change.
func (q *calls) Request(c *Call, subject string, data []byte) {
	c.op = wire.Op{Kind: wire.OpRequest, Subject: []byte(subject), Data: data}
	q.enqueue(c)
}

// RequestOnce is Request with the key of once, whose feature must be on. A call that
// is answered with no order number has a key that another message has used.
func (q *calls) RequestOnce(c *Call, once *wire.Once, data []byte) {
	c.op = wire.Op{Kind: wire.OpOnce, Key: once.Key, Digest: once.Digest, Subject: once.Subject, Data: data}
	q.enqueue(c)
}

// Builtin queues a call to a built-in machine, whose feature must be on. It keeps
// data, which must never change.
func (q *calls) Builtin(c *Call, kind wire.OpKind, subject string, data []byte) {
	c.op, c.parked = wire.Op{Kind: kind, Subject: []byte(subject), Data: data}, c.Waits
	q.enqueue(c)
}

func (q *calls) enqueue(c *Call) {
	if q.shut != nil {
		c.settle(q.shut)
		return
	}
	c.size, c.Answers, c.answered = len(c.op.Data), c.first.answer[:0], c.first.member[:0]
	q.queued, q.queuedBytes, q.started = append(q.queued, c), q.queuedBytes+c.size, true
}

// Cancel settles a call that nobody waits for. If it was sent it is still seen
// through, since those after it cannot be ordered before it. The application is then
// told, unless the call has a key, by which it may be taken up again.
func (q *calls) Cancel(c *Call, cause error) {
	if i := slices.Index(q.queued, c); i >= 0 {
		q.queued, q.queuedBytes = slices.Delete(q.queued, i, i+1), q.queuedBytes-c.size
	}
	if c.Sent() && !c.over && c.op.Kind == wire.OpRequest && len(c.Answers) == 0 {
		c.cancelling, q.cancels = true, append(q.cancels, c)
	}
	c.settle(cause)
}

// fail settles every call, and takes no more.
func (q *calls) fail(cause error) {
	all := slices.Concat(q.open, q.queued)
	q.shut, q.open, q.cancels, q.queued, q.queuedBytes, q.released = cause, nil, nil, nil, 0, nil
	for _, c := range all {
		c.settle(cause)
	}
}

// launchCancels sends the cancellations ahead of all that is queued, and reports whether
// that may follow. They are exempt from the bounds on calls, since each takes its target's
// place. A group that cannot read them only has the targets released.
func (q *calls) launchCancels(now wire.Time, id wire.SessionID, dir *directory) bool {
	if len(q.cancels) == 0 {
		return true
	}
	on, err := dir.Feature(now, wire.FeatureServices)
	if !on && err == nil {
		return len(dir.gate.old) != 0
	}
	for _, c := range q.cancels {
		if c.cancelling, c.cancelled = false, on; on {
			q.issue(now, id, &Call{K: 1, op: wire.Op{Kind: wire.OpCancel, Target: c.op.Seq}})
		}
	}
	q.cancels = nil
	return true
}

// launch numbers the queued calls that may be sent, and widens those that several must answer.
func (q *calls) launch(now wire.Time, id wire.SessionID, widen func(*Call)) {
	flight, bytes := 0, 0
	for _, c := range q.open {
		if !c.parked {
			flight++
		}
		bytes += len(c.op.Data)
	}
	limit := min(firstFlight+q.answers, max(2, maxReplyFlight/(q.replySize+1)))
	n := 0
	for ; n < len(q.queued) && len(q.open) < wire.MaxCalls && flight < limit && bytes < maxFlightBytes; n++ {
		c := q.queued[n]
		q.issue(now, id, c)
		q.queuedBytes -= c.size
		if flight, bytes = flight+1, bytes+c.size; c.K != 1 {
			widen(c)
		}
	}
	q.queued = slices.Delete(q.queued, 0, n)
}

func (q *calls) issue(now wire.Time, id wire.SessionID, c *Call) {
	if len(q.open) == 0 || q.issued == q.done {
		q.advancedAt = now
	}
	q.issued++
	c.op.Session, c.op.Seq, c.op.Released, c.sentAt = id, q.issued, q.released, now
	q.released, q.releaseAt, q.releasedBytes = nil, wire.Never, 0
	q.open = append(q.open, c)
}

func (q *calls) advance(now wire.Time, done wire.Seq) {
	if done > q.done && done <= q.issued {
		q.done, q.advancedAt, q.stalls = done, now, 0
	}
}

func (q *calls) find(seq wire.Seq) *Call {
	// A search misses the cache at every step, and the latest calls mostly have no holes between them.
	if i := len(q.open) - 1 - int(q.issued-seq); 0 <= i && i < len(q.open) && q.open[i].op.Seq == seq {
		return q.open[i]
	}
	i, ok := slices.BinarySearchFunc(q.open, seq, func(c *Call, seq wire.Seq) int { return cmp.Compare(c.op.Seq, seq) })
	if !ok {
		return nil
	}
	return q.open[i]
}

// review settles the calls that no member is left to answer, and releases those
// that are over.
func (q *calls) review(now wire.Time, dir *directory) {
	q.open = slices.DeleteFunc(q.open, func(c *Call) bool {
		if c.op.Seq > q.done || c.cancelling {
			return false
		}
		c.op.Data = nil
		if !c.over && len(c.answered) != 0 && dir.view >= dir.newest &&
			!slices.ContainsFunc(dir.contacts, func(m contact) bool { return !slices.Contains(c.answered, m.ID) }) {
			c.settle(c.shortfall())
		}
		if c.over && !c.cancelled {
			q.released, q.answers = append(q.released, c.op.Seq), min(q.answers+1, wire.MaxCalls)
			q.releaseAt = min(q.releaseAt, now+releaseDelay)
		}
		return c.over
	})
}
