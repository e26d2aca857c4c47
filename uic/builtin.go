package uic

import (
	"context"
	"errors"
	"fmt"

	"github.com/urgc/urgc/internal/client/builtin"
	"github.com/urgc/urgc/internal/client/engine"
	"github.com/urgc/urgc/internal/wire"
)

// maxWaiting keeps half of a session's calls for those that end the waits, and for renewals.
const maxWaiting = wire.MaxCalls / 2

// builtins calls the machines that are built into every member.
type builtins struct {
	clientHandle
	// epoch, if set, is of the only session in which calls may be made. It has the feature.
	epoch *wire.Nonce
}

var errOtherSession = fmt.Errorf("%w: the worker has lost its place, so call Work again", ErrSessionExpired)

func (c *Client) builtins() builtins { return builtins{clientHandle: c.handle} }

func (m *Member) builtins() builtins {
	h := clientHandle{driver: m.driver}
	m.driver.do(func() { h.entity = m.machine.local.open(m.cfg.Name, m.machine.current.link.MaxFrame()) })
	return builtins{clientHandle: h}
}

// builtinCall is one that a client has accepted.
type builtinCall struct {
	handle clientHandle
	done   chan struct{}
	inner  engine.Call
	epoch  wire.Nonce
}

// sameSession is for the calls that follow on this one. A member's client may begin
// another session, in a group where the same numbers name other jobs.
func (c *builtinCall) sameSession() builtins { return builtins{c.handle, &c.epoch} }

// call returns a machine's answer. Its error matches ErrNotSent or ErrOutcomeUnknown.
func (b builtins) call(ctx context.Context, kind wire.OpKind, subject string, data []byte) ([]byte, error) {
	c, err := b.start(ctx, kind, subject, data)
	if err != nil {
		return nil, err
	}
	return c.await(ctx)
}

// start is call without the wait. It keeps data, which must never change.
func (b builtins) start(ctx context.Context, kind wire.OpKind, subject string, data []byte) (*builtinCall, error) {
	return b.enqueue(ctx, false, kind, subject, data)
}

// wait is call for an answer that may take any time.
func (b builtins) wait(ctx context.Context, kind wire.OpKind, data []byte) ([]byte, error) {
	c, err := b.enqueue(ctx, true, kind, "", data)
	if err != nil {
		return nil, err
	}
	return c.await(ctx)
}

func (b builtins) enqueue(ctx context.Context, waits bool, kind wire.OpKind, subject string, data []byte) (*builtinCall, error) {
	c := &builtinCall{handle: b.clientHandle, done: make(chan struct{})}
	c.inner = engine.Call{K: 1, Waits: waits, Settled: func() { close(c.done) }}
	admit := b.admit
	if waits {
		admit = b.admitWaiter
	}
	var err error
	b.driver.do(func() {
		if err = admit(ctx); err == nil {
			c.epoch = b.entity.Epoch()
			b.entity.Builtin(&c.inner, kind, subject, data)
			b.driver.step()
		}
	})
	if err != nil {
		return nil, notSent(err)
	}
	return c, nil
}

// admit waits until a call may be queued. It needs the lock.
func (b builtins) admit(ctx context.Context) error {
	return b.awaitFeature(ctx, wire.FeatureServices, b.entity.Room)
}

// awaitFeature waits until a feature is on and room holds. It needs the lock.
func (b builtins) awaitFeature(ctx context.Context, f wire.Features, room func() bool) error {
	if ctx.Err() != nil {
		return context.Cause(ctx)
	}
	var on bool
	var refusal error
	ready := func() bool {
		if b.epoch == nil {
			on, refusal = b.entity.Feature(b.driver.now(), f)
		} else if on = true; *b.epoch != b.entity.Epoch() {
			refusal = errOtherSession
		}
		return on && room() || refusal != nil
	}
	if !ready() {
		b.driver.step()
	}
	err := b.await(ctx, ready)
	switch {
	case err == nil:
		return refusal
	case !on && ctx.Err() != nil && b.entity.Problem(b.driver.now()) == nil:
		return fmt.Errorf("%w, while waiting for the group to switch the feature %q on", err, f)
	}
	return err
}

// admitWaiter is admit for a call that may wait.
func (b builtins) admitWaiter(ctx context.Context) error {
	if err := b.admit(ctx); err != nil {
		return err
	}
	if b.entity.Waiting() >= maxWaiting {
		return fmt.Errorf("%w: %d calls of this process wait for locks or broadcasts, so end some or dial another client", ErrFull, maxWaiting)
	}
	return nil
}

// await waits for the answer. If ctx ends first, it cancels the call.
func (c *builtinCall) await(ctx context.Context) ([]byte, error) {
	select {
	case <-c.done:
	case <-ctx.Done():
		h := c.handle
		h.driver.doAndStep(func() { h.entity.Cancel(&c.inner, h.explain(ctx)) })
	}
	switch err := c.inner.Err; {
	case err != nil && c.inner.Sent():
		return nil, outcomeUnknown(err)
	case err != nil:
		return nil, notSent(err)
	}
	data, err := builtin.ReadAnswer(c.inner.Answers[0].Reply)
	switch {
	case errors.Is(err, wire.ErrMalformed):
		return nil, outcomeUnknown(err)
	case err != nil:
		return nil, notSent(err)
	}
	return data, nil
}
