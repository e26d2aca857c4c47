package uic

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/urgc/urgc/internal/client/engine"
	"github.com/urgc/urgc/internal/client/subject"
	"github.com/urgc/urgc/internal/wire"
)

// AllReplies makes Client.Gather wait for every member.
const AllReplies = engine.All

// closePatience is how long a client waits for the group to end its session.
const closePatience = time.Second

var (
	// ErrSessionExpired ends a client's requests, and its subscriptions to queues,
	// for good: the group has not heard it for ClientConfig.SessionTimeout, or was
	// founded anew. Dial again.
	ErrSessionExpired = engine.ErrSessionExpired
	// ErrNoReply means that a request was delivered, once, but fewer replies came
	// than were asked for. It is neither ErrNotSent nor ErrOutcomeUnknown.
	ErrNoReply = engine.ErrNoReply
	// ErrFull means that a bound is reached, such as that on sessions, jobs or locks.
	ErrFull = engine.ErrFull
	// ErrSubject refuses a subject or a pattern that is badly written.
	ErrSubject = subject.ErrInvalid
)

// SessionID names a client's session. It is the same at every member, and the
// group never uses it again.
type SessionID uint64

// Client is a process outside the group: the paper's cl-entity. Every member
// delivers each of its requests once, in the order that it accepted them, however
// often they had to be sent and whichever members crash.
type Client struct {
	handle   clientHandle
	machine  *clientMachine
	insecure bool
}

// Request sends a message to the group, and returns the first member's Confirm.
// If ctx ends first, the error says whether the message may still be delivered, and
// the request is given up as by Call.Cancel.
func (c *Client) Request(ctx context.Context, msg Message) (Confirm, error) {
	call, err := c.call(ctx, msg, 1, nil)
	if err != nil {
		return Confirm{}, err
	}
	return call.first()
}

// Gather is Request with the paper's k: it returns a Confirm from each of k
// members, in the order that they came. With AllReplies it waits for every member that
// delivered the request and is still in the view. If fewer come, it returns those
// with ErrNoReply.
func (c *Client) Gather(ctx context.Context, msg Message, k int) ([]Confirm, error) {
	if k < 1 && k != AllReplies {
		return nil, badRequest(fmt.Errorf("cannot wait for %d replies: ask for 1 or more, or for AllReplies", k))
	}
	call, err := c.call(ctx, msg, k, nil)
	if err != nil {
		return nil, err
	}
	return call.outcome()
}

// call returns a call that is settled.
func (c *Client) call(ctx context.Context, msg Message, k int, once *wire.Once) (*Call, error) {
	call, err := c.submit(ctx, msg, k, once, c.handle.driver.step)
	if err != nil {
		return nil, err
	}
	select {
	case <-call.done:
	case <-ctx.Done():
		h := c.handle
		h.driver.doAndStep(func() { h.entity.Cancel(&call.inner, h.explain(ctx)) })
	}
	return call, nil
}

// Submit is Request without the wait. It copies the message, and blocks only
// while the group is not keeping up.
func (c *Client) Submit(ctx context.Context, msg Message) (*Call, error) {
	return c.submit(ctx, msg, 1, nil, c.handle.driver.wake.Raise)
}

// submit calls kick under the lock, once the request is accepted.
func (c *Client) submit(ctx context.Context, msg Message, k int, once *wire.Once, kick func()) (*Call, error) {
	if msg.Early {
		return nil, notSent(errEarlyClient)
	}
	if err := msg.check(ctx); err != nil {
		return nil, err
	}
	h, data := c.handle, bytes.Clone(msg.Data)
	call := &Call{client: c, done: make(chan struct{})}
	call.inner = engine.Call{K: k, Settled: func() { close(call.done) }}
	var err error
	h.driver.do(func() {
		if err = h.await(ctx, h.entity.Room); err != nil {
			return
		}
		if once != nil {
			h.entity.RequestOnce(&call.inner, once, data)
		} else {
			h.entity.Request(&call.inner, msg.Subject, data)
		}
		if call.inner.Over() {
			err = call.inner.Err
			return
		}
		kick()
	})
	if err != nil {
		return nil, notSent(err)
	}
	return call, nil
}

// Close fails the requests in flight, ends the subscriptions, and frees all that
// the client holds. It waits up to a second for the group to end the session,
// which otherwise expires. It may be called again.
func (c *Client) Close() error {
	d, entity := c.handle.driver, c.handle.entity
	ctx, cancel := context.WithTimeout(context.Background(), closePatience)
	defer cancel()
	d.do(func() {
		entity.Close(ErrClosed)
		d.step()
		d.await(ctx, func() bool { return entity.Err() != nil }) // it expires if need be
		d.stop(ErrClosed)
	})
	d.workers.Wait()
	return d.closeErr
}

// Done is closed when the client has learnt that its session has ended, or is closed. The
// group may have ended the session earlier, while the client was cut off or paused.
func (c *Client) Done() <-chan struct{} { return c.machine.ended }

// Err is nil until Done is closed, and then says why: ErrSessionExpired, ErrClosed,
// ErrTooOld or a failure of the transport.
func (c *Client) Err() error {
	select {
	case <-c.machine.ended:
		return c.machine.endErr
	default:
		return nil
	}
}

// Call is a request that a client has accepted.
type Call struct {
	client *Client
	done   chan struct{}
	inner  engine.Call
}

// Done is closed once Await would not wait.
func (c *Call) Done() <-chan struct{} { return c.done }

// Await waits for the Confirm. If ctx ends first, the request goes on and Await
// may be called again.
func (c *Call) Await(ctx context.Context) (Confirm, error) {
	select {
	case <-c.done:
		return c.first() // as most are in a pipeline; the select below would lock the context's channel
	default:
	}
	select {
	case <-c.done:
	case <-ctx.Done():
		var err error
		h := c.client.handle
		h.driver.do(func() {
			if !c.inner.Over() {
				err = outcomeUnknown(h.explain(ctx))
			}
		})
		if err != nil {
			return Confirm{}, err
		}
	}
	return c.first()
}

func (c *Call) outcome() (confirms []Confirm, err error) {
	inner := &c.inner
	for _, a := range inner.Answers {
		confirms = append(confirms, Confirm{Order: Order(inner.Order), Member: a.Member, Reply: a.Reply})
	}
	switch err = inner.Err; {
	case err == nil, errors.Is(err, ErrNoReply):
	case inner.Order != 0:
		err = fmt.Errorf("%w: the request was delivered as number %d, and %d replied: %w", ErrNoReply, inner.Order, len(confirms), err)
	case inner.Sent():
		err = outcomeUnknown(err)
	default:
		err = notSent(err)
	}
	return confirms, err
}

func (c *Call) first() (Confirm, error) {
	if inner := &c.inner; inner.Err == nil && len(inner.Answers) != 0 {
		return Confirm{Order: Order(inner.Order), Member: inner.Answers[0].Member, Reply: inner.Answers[0].Reply}, nil
	}
	confirms, err := c.outcome()
	if len(confirms) == 0 {
		return Confirm{Order: Order(c.inner.Order)}, err
	}
	return confirms[0], err
}

// check says why a message cannot be accepted.
func (msg *Message) check(ctx context.Context) error {
	if len(msg.Data) > MaxMessage {
		return notSent(fmt.Errorf("%w: it has %d bytes, so split it into parts of at most %d", ErrTooLarge, len(msg.Data), MaxMessage))
	}
	if ctx.Err() != nil {
		return notSent(context.Cause(ctx))
	}
	if msg.Subject != "" {
		if err := subject.Check(msg.Subject); err != nil {
			return notSent(err)
		}
	}
	return nil
}
