package engine

import (
	"github.com/urgc/urgc/internal/client/builtin"
	"github.com/urgc/urgc/internal/client/jobs"
)

// maxPublishing leaves some of the calls that may wait to those who wait for a lock. The
// rest of a session's are for its workers, whose reports the publishers may be waiting for.
const maxPublishing = 96

// Deals returns a subscription to what a worker is dealt. An event's Order is the deal's
// number, and its Data is a jobs.Deal's Record. A gap says that the worker has ended.
func Deals(id jobs.WorkerID, pattern string, changed func()) Subscription {
	return Subscription{Pattern: pattern, From: 1, consumer: id.Consumer(), Changed: changed}
}

// RoomToPublish reports whether Publish may be called.
func (q *calls) RoomToPublish() bool { return q.Waiting() < maxPublishing && q.Room() }

// Publish queues a message whose call is settled by the acknowledgements of one of its
// queues, or of all. It is otherwise like Builtin.
func (q *calls) Publish(c *Call, all bool, subject string, data []byte) {
	kind, settled := jobs.OpPublishSome, c.Settled
	if all {
		kind = jobs.OpPublishAll
	}
	c.Waits, c.Settled = true, func() {
		if c.Err == nil {
			c.judge(c.Answers[0].Reply)
			c.Answers[0].Reply = nil
		}
		settled()
	}
	q.Builtin(c, kind, subject, data)
}

// ReadOutcome takes apart the reply to a call of the work queues.
func ReadOutcome(reply []byte) (o jobs.Outcome, err error) {
	if reply, err = builtin.ReadAnswer(reply); err == nil {
		err = o.Decode(reply)
	}
	if err != nil {
		return o, err
	}
	return o, o.Err()
}

// judge takes the queues' word on a message.
func (c *Call) judge(reply []byte) {
	o, err := ReadOutcome(reply)
	if c.Order, c.Err, c.refused = o.Order, err, o.Order == 0; o.Order != 0 && err != nil {
		c.Err = unacknowledged{err}
	}
}

// refuse settles a request that a full queue has turned away.
func (c *Call) refuse(reply []byte) {
	c.judge(reply)
	c.settle(c.Err)
}

// unacknowledged is ErrNoReply in the words of the queues.
type unacknowledged struct{ error }

func (e unacknowledged) Is(target error) bool { return target == ErrNoReply }
