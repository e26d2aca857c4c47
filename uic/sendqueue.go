package uic

import (
	"context"
	"errors"
	"math"
	"slices"
	"sync"

	"go.uber.org/atomic"

	"github.com/urgc/urgc/internal/wire"
)

const (
	// maxStaged bounds the send queue, in bytes, but for the message that fills it.
	maxStaged = 256 << 10
	// maxFailures bounds the suicides whose failed tickets are remembered.
	maxFailures = 256
)

var (
	errForgotten = errors.New("the ticket is too old")
	errNoTicket  = errors.New("no message has that ticket")
)

// sendQueue holds accepted messages until the entity takes them, and those who wait
// for room or for a confirmation. It has a lock of its own, so that senders do not
// wait for a step. That lock may be taken under the driver's, and never the reverse.
//
//	settled <= taken <= issued
type sendQueue struct {
	caller  wire.Nonce  // it never changes
	earlyOn atomic.Bool // the group is known to have that feature
	hurry   bool        // what is lent has an early message; under the driver's lock

	mu        sync.Mutex
	staged    []byte
	lent      []byte // to the entity
	threshold int    // the staged bytes that are worth a step
	early     bool   // one of them is an early message
	isOpen    bool
	refusal   error

	issued, taken, settled Ticket
	failures               []failure
	forgotten              Ticket
	refused                refusedTickets

	blocked []*waiter // for room
	waiting []*waiter // for a ticket
	// Each member has its own spare waiters, because a channel must not pass
	// from one testing/synctest bubble to another.
	spare sync.Pool
}

func newSendQueue() *sendQueue { return &sendQueue{caller: random[wire.Nonce]()} }

// failure is the fate of the tickets after settled, up to issued.
type failure struct {
	settled, taken, issued Ticket
	cause                  error
}

func (f *failure) of(t Ticket) error {
	if t <= f.taken {
		return outcomeUnknown(f.cause)
	}
	return notSent(f.cause)
}

// record is one of the records that are more than a message.
type record interface{ Append(stream []byte) []byte }

type waiter struct {
	ready    chan struct{}
	record   record // to send in place of the message, if set
	requests bool   // it is no Await
	ticket   Ticket
	order    Order
	err      error
}

func (q *sendQueue) newWaiter() *waiter {
	if w, ok := q.spare.Get().(*waiter); ok {
		return w
	}
	return &waiter{ready: make(chan struct{}, 1)}
}

func (q *sendQueue) release(w *waiter) {
	*w = waiter{ready: w.ready}
	q.spare.Put(w)
}

// block waits for w, which is in list. If ctx ends first it takes w out again.
func (q *sendQueue) block(ctx context.Context, w *waiter, list *[]*waiter) error {
	select {
	case <-w.ready:
		return nil
	case <-ctx.Done():
	}
	q.mu.Lock()
	defer q.mu.Unlock()
	i := slices.Index(*list, w)
	if i < 0 {
		<-w.ready
		return nil
	}
	*list = slices.Delete(*list, i, i+1)
	return context.Cause(ctx)
}

// put accepts a message, and says whether the driver should step for it. If w is
// not nil, it is set to wait for the confirmation.
func (q *sendQueue) put(ctx context.Context, msg Message, w *waiter) (t Ticket, kick bool, err error) {
	if err := msg.check(ctx); err != nil {
		return 0, false, err
	}
	q.mu.Lock()
	for q.refusal == nil && (!q.isOpen || len(q.staged) >= maxStaged) {
		room := q.newWaiter()
		q.blocked = append(q.blocked, room)
		q.mu.Unlock()
		err := q.block(ctx, room, &q.blocked)
		if q.release(room); err != nil {
			return 0, false, notSent(err)
		}
		q.mu.Lock()
	}
	defer q.mu.Unlock()
	if q.refusal != nil {
		return 0, false, notSent(q.refusal)
	}
	switch {
	case w != nil && w.record != nil:
		q.staged = w.record.Append(q.staged)
	case msg.Early:
		q.staged, q.early = wire.AppendEarlyMessage(q.staged, msg.Subject, msg.Data), true
	case msg.Subject == "":
		q.staged = wire.AppendMessage(q.staged, msg.Data)
	default:
		q.staged = wire.AppendSubjectMessage(q.staged, msg.Subject, msg.Data)
	}
	if q.issued++; w != nil {
		w.ticket = q.issued
		q.waiting = append(q.waiting, w)
	}
	return q.issued, q.due(), nil
}

// due reports, once for each step, that enough is staged for another.
func (q *sendQueue) due() bool {
	if len(q.staged) == 0 || len(q.staged) < q.threshold && (!q.early || q.threshold == math.MaxInt) {
		return false
	}
	q.threshold = math.MaxInt
	return true
}

func (q *sendQueue) wait(ctx context.Context, w *waiter) error {
	if err := q.block(ctx, w, &q.waiting); err != nil {
		return outcomeUnknown(err)
	}
	return w.err
}

// watch gives a ticket's outcome, or else sets w to wait for it.
func (q *sendQueue) watch(t Ticket, w *waiter) (settled bool, err error) {
	q.mu.Lock()
	defer q.mu.Unlock()
	switch {
	case t == 0 || t > q.issued:
		return true, notSent(errNoTicket)
	case t <= q.forgotten:
		return true, outcomeUnknown(errForgotten)
	case t > q.settled:
		w.ticket = t
		q.waiting = append(q.waiting, w)
		return false, nil
	}
	for i := len(q.failures) - 1; i >= 0 && t <= q.failures[i].issued; i-- {
		if f := &q.failures[i]; t > f.settled {
			return true, f.of(t)
		}
	}
	return true, nil
}

// take lends the entity all that is staged, and takes back the last loan.
func (q *sendQueue) take() []byte {
	q.mu.Lock()
	defer q.mu.Unlock()
	if cap(q.lent) > 4*maxStaged {
		q.lent = nil
	}
	if len(q.staged) == 0 {
		return nil
	}
	q.staged, q.lent, q.taken = q.lent[:0], q.staged, q.issued
	q.hurry, q.early = q.early, false
	q.unblock()
	return q.lent
}

func (q *sendQueue) lentEarly() bool { return q.hurry }

func (q *sendQueue) unblock() {
	for _, w := range q.blocked {
		w.ready <- struct{}{}
	}
	clear(q.blocked)
	q.blocked = q.blocked[:0]
}

// settle ends a step: it confirms messages, and says whether to step again.
func (q *sendQueue) settle(confirmed []run, threshold int) bool {
	q.mu.Lock()
	defer q.mu.Unlock()
	if len(confirmed) != 0 {
		q.settled = confirmed[len(confirmed)-1].last
		q.waiting = slices.DeleteFunc(q.waiting, func(w *waiter) bool {
			if w.ticket > q.settled {
				return false
			}
			i := slices.IndexFunc(confirmed, func(r run) bool { return w.ticket <= r.last })
			w.order = confirmed[i].orderOf(w.ticket)
			w.ready <- struct{}{}
			return true
		})
	}
	q.threshold = threshold
	return q.due()
}

func (q *sendQueue) open() {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.isOpen = true
	q.unblock()
}

// pause makes new messages wait.
func (q *sendQueue) pause() {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.isOpen = false
}

// refuse makes new messages fail.
func (q *sendQueue) refuse(cause error) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.refusal == nil {
		q.refusal = cause
	}
	q.unblock()
}

// fail settles every open ticket as failed, and returns the last. New messages
// are refused if the failure is final, and otherwise wait.
func (q *sendQueue) fail(cause error, final bool) Ticket {
	if final {
		q.refuse(cause)
	}
	q.mu.Lock()
	defer q.mu.Unlock()
	f := failure{q.settled, q.taken, q.issued, cause}
	if f.issued > f.settled {
		if len(q.failures) == maxFailures {
			q.forgotten, q.failures = q.failures[0].issued, slices.Delete(q.failures, 0, 1)
		}
		q.failures = append(q.failures, f)
	}
	for _, w := range q.waiting {
		w.err = f.of(w.ticket)
		w.ready <- struct{}{}
	}
	q.isOpen, q.waiting, q.staged, q.lent = false, nil, nil, nil
	q.settled, q.taken = q.issued, q.issued
	q.earlyOn.Store(false)
	return q.issued
}
