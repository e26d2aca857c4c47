package uic

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"sync"

	"go.uber.org/atomic"

	"github.com/urgc/urgc/internal/wire"
)

var (
	errReplySkipped = errors.New("this replica has since taken its state from a snapshot")
	errEarlyReply   = badConfig("a reply waits for the total order: leave Early out, or send through the Member")
)

// Request is Client.Request at this replica: it returns once this replica has applied the
// message and the service has replied. The message has no Session.
//
// A failure matches ErrNotSent, ErrOutcomeUnknown or ErrNoReply. With the last, the
// message is ordered and the Confirm has its Order.
func (r *Replica) Request(ctx context.Context, msg Message) (Confirm, error) {
	if msg.Early {
		return Confirm{}, notSent(errEarlyReply)
	}
	call := &localCall{calls: r.calls, queue: r.member.sendQueue, message: msg, done: make(chan struct{})}
	defer r.calls.remove(call)
	confirm, err := r.member.request(ctx, msg, call)
	if err != nil {
		return confirm, err
	}
	select {
	case <-call.done:
	case <-r.done:
		err = r.cause()
	case <-ctx.Done():
		err = context.Cause(ctx)
	}
	select {
	case <-call.done:
		err = call.err
	default:
	}
	if err != nil {
		return confirm, fmt.Errorf("%w: the message was delivered as number %d, and the service has not replied: %w", ErrNoReply, confirm.Order, err)
	}
	confirm.Member, confirm.Reply = r.member.cfg.Name, call.reply
	return confirm, nil
}

// localCall is a goroutine in Replica.Request.
type localCall struct {
	calls   *localCalls
	queue   *sendQueue
	message Message

	ticket Ticket
	order  Order
	done   chan struct{} // closed once reply or err is final
	reply  []byte
	err    error
}

// Append runs under the send queue's lock, so the call is known by its ticket before
// the message can be delivered.
func (c *localCall) Append(stream []byte) []byte {
	c.calls.add(c, c.queue.issued+1)
	if c.message.Subject == "" {
		return wire.AppendMessage(stream, c.message.Data)
	}
	return wire.AppendSubjectMessage(stream, c.message.Subject, c.message.Data)
}

// localCalls matches replies with the goroutines that wait for them.
type localCalls struct {
	open atomic.Int64 // calls, so that a replica with none takes no lock

	mu       sync.Mutex
	sent     map[Ticket]*localCall
	applied  map[Order]*localCall
	answered []*localCall // in the Apply that is under way
}

func newLocalCalls() *localCalls {
	return &localCalls{sent: map[Ticket]*localCall{}, applied: map[Order]*localCall{}}
}

// locked runs f under the lock, unless there is no call.
func (t *localCalls) locked(f func()) {
	if t.open.Load() != 0 {
		t.mu.Lock()
		defer t.mu.Unlock()
		f()
	}
}

func (t *localCalls) add(c *localCall, ticket Ticket) {
	t.open.Inc()
	t.locked(func() { c.ticket, t.sent[ticket] = ticket, c })
}

func (t *localCalls) remove(c *localCall) {
	if c.ticket != 0 {
		t.locked(func() {
			delete(t.sent, c.ticket)
			delete(t.applied, c.order)
		})
		t.open.Dec()
	}
}

// arrive comes before each Apply.
func (t *localCalls) arrive(ind *Indication) {
	if ind.Ticket == 0 {
		return
	}
	t.locked(func() {
		if c := t.sent[ind.Ticket]; c != nil {
			delete(t.sent, ind.Ticket)
			c.order, t.applied[ind.Order] = ind.Order, c
		}
	})
}

// answer reports whether the request is a call's.
func (t *localCalls) answer(request Order, data []byte) (found bool) {
	t.locked(func() {
		var c *localCall
		if c, found = t.applied[request]; found {
			delete(t.applied, request)
			c.reply, t.answered = bytes.Clone(data), append(t.answered, c)
		}
	})
	return found
}

// release follows each Apply, so that a caller finds all of its effects.
func (t *localCalls) release() {
	t.locked(func() {
		for _, c := range t.answered {
			close(c.done)
		}
		clear(t.answered)
		t.answered = t.answered[:0]
	})
}

// abandon fails the calls whose replies may lie in events that a snapshot has replaced.
func (t *localCalls) abandon() {
	t.locked(func() {
		for _, c := range t.applied {
			c.err = errReplySkipped
			close(c.done)
		}
		clear(t.applied)
	})
}
