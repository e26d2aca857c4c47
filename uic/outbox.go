package uic

import (
	"context"
	"errors"
	"math"
	"slices"
	"sync"

	"github.com/urgc/urgc/internal/wire"
)

const (
	// maxStaged bounds the outbox, in bytes, but for the message that fills it.
	maxStaged = 256 << 10
	// maxFailures bounds the suicides whose failed tickets are remembered.
	maxFailures = 256
)

var (
	errForgotten = errors.New("the ticket is too old")
	errNoTicket  = errors.New("no message has that ticket")
)

// outbox holds accepted messages until the loop takes them, and those who wait
// for room or for a confirmation. It has a lock of its own, so that senders do not
// wait for a step.
//
//	settled <= taken <= issued
type outbox struct {
	caller wire.Nonce // it never changes

	mu        sync.Mutex
	staged    []byte
	lent      []byte // to the loop
	threshold int    // the staged bytes that are worth a step
	isOpen    bool
	refusal   error

	issued, taken, settled Ticket
	failures               []failure
	forgotten              Ticket

	blocked []*waiter // for room
	waiting []*waiter // for a ticket
	// Each member has its own spare waiters, because a channel must not pass
	// from one testing/synctest bubble to another.
	spare sync.Pool
}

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

type waiter struct {
	ready  chan struct{}
	once   *wire.Once // the record to send, if the message has an idempotency key
	ticket Ticket
	order  Order
	err    error
}

func (o *outbox) newWaiter() *waiter {
	if w, ok := o.spare.Get().(*waiter); ok {
		return w
	}
	return &waiter{ready: make(chan struct{}, 1)}
}

func (o *outbox) release(w *waiter) {
	*w = waiter{ready: w.ready}
	o.spare.Put(w)
}

// block waits for w, which is in list. If ctx ends first it takes w out again.
func (o *outbox) block(ctx context.Context, w *waiter, list *[]*waiter) error {
	select {
	case <-w.ready:
		return nil
	case <-ctx.Done():
	}
	o.mu.Lock()
	defer o.mu.Unlock()
	i := slices.Index(*list, w)
	if i < 0 {
		<-w.ready
		return nil
	}
	*list = slices.Delete(*list, i, i+1)
	return context.Cause(ctx)
}

// put accepts a message, and says whether the loop should step for it. If w is
// not nil, it is set to wait for the confirmation.
func (o *outbox) put(ctx context.Context, msg Message, w *waiter) (t Ticket, kick bool, err error) {
	if err := msg.check(ctx); err != nil {
		return 0, false, err
	}
	o.mu.Lock()
	for o.refusal == nil && (!o.isOpen || len(o.staged) >= maxStaged) {
		room := o.newWaiter()
		o.blocked = append(o.blocked, room)
		o.mu.Unlock()
		err := o.block(ctx, room, &o.blocked)
		if o.release(room); err != nil {
			return 0, false, notSent(err)
		}
		o.mu.Lock()
	}
	defer o.mu.Unlock()
	if o.refusal != nil {
		return 0, false, notSent(o.refusal)
	}
	switch {
	case w != nil && w.once != nil:
		o.staged = w.once.Append(o.staged)
	case msg.Subject == "":
		o.staged = wire.AppendMessage(o.staged, msg.Data)
	default:
		o.staged = wire.AppendSubjectMessage(o.staged, msg.Subject, msg.Data)
	}
	if o.issued++; w != nil {
		w.ticket = o.issued
		o.waiting = append(o.waiting, w)
	}
	return o.issued, o.due(), nil
}

// due reports, once for each step, that enough is staged for another.
func (o *outbox) due() bool {
	if len(o.staged) == 0 || len(o.staged) < o.threshold {
		return false
	}
	o.threshold = math.MaxInt
	return true
}

func (o *outbox) wait(ctx context.Context, w *waiter) error {
	if err := o.block(ctx, w, &o.waiting); err != nil {
		return outcomeUnknown(err)
	}
	return w.err
}

// watch gives a ticket's outcome, or else sets w to wait for it.
func (o *outbox) watch(t Ticket, w *waiter) (settled bool, err error) {
	o.mu.Lock()
	defer o.mu.Unlock()
	switch {
	case t == 0 || t > o.issued:
		return true, notSent(errNoTicket)
	case t <= o.forgotten:
		return true, outcomeUnknown(errForgotten)
	case t > o.settled:
		w.ticket = t
		o.waiting = append(o.waiting, w)
		return false, nil
	}
	for i := len(o.failures) - 1; i >= 0 && t <= o.failures[i].issued; i-- {
		if f := &o.failures[i]; t > f.settled {
			return true, f.of(t)
		}
	}
	return true, nil
}

// take lends the loop all that is staged, and takes back the last loan.
func (o *outbox) take() []byte {
	o.mu.Lock()
	defer o.mu.Unlock()
	if cap(o.lent) > 4*maxStaged {
		o.lent = nil
	}
	if len(o.staged) == 0 {
		return nil
	}
	o.staged, o.lent, o.taken = o.lent[:0], o.staged, o.issued
	o.unblock()
	return o.lent
}

func (o *outbox) unblock() {
	for _, w := range o.blocked {
		w.ready <- struct{}{}
	}
	clear(o.blocked)
	o.blocked = o.blocked[:0]
}

// settle ends a step: it confirms messages, and says whether to step again.
func (o *outbox) settle(confirmed []run, threshold int) bool {
	o.mu.Lock()
	defer o.mu.Unlock()
	if len(confirmed) != 0 {
		o.settled = confirmed[len(confirmed)-1].last
		o.waiting = slices.DeleteFunc(o.waiting, func(w *waiter) bool {
			if w.ticket > o.settled {
				return false
			}
			i := slices.IndexFunc(confirmed, func(r run) bool { return w.ticket <= r.last })
			w.order = confirmed[i].orderOf(w.ticket)
			w.ready <- struct{}{}
			return true
		})
	}
	o.threshold = threshold
	return o.due()
}

func (o *outbox) open() {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.isOpen = true
	o.unblock()
}

// pause makes new messages wait.
func (o *outbox) pause() {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.isOpen = false
}

// refuse makes new messages fail.
func (o *outbox) refuse(cause error) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.refusal == nil {
		o.refusal = cause
	}
	o.unblock()
}

// fail settles every open ticket as failed, and returns the last. New messages
// are refused if the failure is final, and otherwise wait.
func (o *outbox) fail(cause error, final bool) Ticket {
	if final {
		o.refuse(cause)
	}
	o.mu.Lock()
	defer o.mu.Unlock()
	f := failure{o.settled, o.taken, o.issued, cause}
	if f.issued > f.settled {
		if len(o.failures) == maxFailures {
			o.forgotten, o.failures = o.failures[0].issued, slices.Delete(o.failures, 0, 1)
		}
		o.failures = append(o.failures, f)
	}
	for _, w := range o.waiting {
		w.err = f.of(w.ticket)
		w.ready <- struct{}{}
	}
	o.isOpen, o.waiting, o.staged, o.lent = false, nil, nil, nil
	o.settled, o.taken = o.issued, o.issued
	return o.issued
}
