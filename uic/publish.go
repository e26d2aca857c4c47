package uic

import (
	"bytes"
	"context"
	"fmt"

	"github.com/urgc/urgc/internal/client/engine"
)

// Acks says for which acknowledgements a publisher waits. Each work queue that the
// message fits, at its place in the order, gives one.
type Acks uint8

const (
	// AcksNone is a plain Submit. Once it is confirmed, the message is safe in its queues.
	AcksNone Acks = iota
	// AcksSome waits for one queue.
	AcksSome
	// AcksAll waits for every one.
	AcksAll
)

// Publish with AcksNone is Submit. Otherwise its Call waits for acknowledgements, and has no
// Reply. If no queue takes the subject, that fails with ErrNoQueue and ErrNotSent. If they
// cannot come any more, since a job was set aside or its queue deleted, it fails with
// ErrNoReply. Publish blocks while 96 such calls wait.
func (c *Client) Publish(ctx context.Context, msg Message, acks Acks) (*Call, error) {
	switch {
	case acks == AcksNone:
		return c.Submit(ctx, msg)
	case acks > AcksAll:
		return nil, notSent(badConfig(fmt.Sprintf("%d is none of AcksNone, AcksSome and AcksAll", acks)))
	case msg.Early:
		return nil, notSent(errEarlyClient)
	case msg.Subject == "":
		return nil, notSent(fmt.Errorf("%w: only a message with a subject reaches a queue, and can be acknowledged", ErrSubject))
	}
	if err := msg.check(ctx); err != nil {
		return nil, err
	}
	b, data := c.builtins(), bytes.Clone(msg.Data)
	call := &Call{client: c, done: make(chan struct{})}
	call.inner = engine.Call{K: 1, Settled: func() { close(call.done) }}
	var err error
	b.driver.do(func() {
		if err = b.admit(ctx); err == nil {
			err = b.await(ctx, b.entity.RoomToPublish)
		}
		if err == nil {
			b.entity.Publish(&call.inner, acks == AcksAll, msg.Subject, data)
			b.driver.wake.Raise()
		}
	})
	if err != nil {
		return nil, notSent(err)
	}
	return call, nil
}

// Publish is Client.Publish inside a member. The message is delivered as a client's, with
// no Ticket, and keeps its order only among those of Publish.
func (m *Member) Publish(ctx context.Context, msg Message, acks Acks) (*Call, error) {
	return (&Client{handle: m.builtins().clientHandle}).Publish(ctx, msg, acks)
}
