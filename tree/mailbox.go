package tree

import (
	"context"
	"fmt"
	"sync"

	"go.uber.org/atomic"

	"github.com/urgc/urgc/internal/site"
	"github.com/urgc/urgc/internal/wake"
	"github.com/urgc/urgc/uic"
)

// mailbox is what an entity's callers share with its courier.
type mailbox struct {
	due  wake.Signal     // for the courier
	halt atomic.Bool     // Close has been called
	home context.Context // ends with its Site, before the courier learns of that

	mu       sync.Mutex
	out      outbox
	in       inbox
	wanted   map[string]*request // the latest entry of each channel that it should be in
	again    []string            // of those, the ones that were full after a gap
	lost     bool                // an emitted message, since the last Flush
	spent    []site.Entry        // read, and lent by a member
	standing site.Standing
	site     site.ID
	port     site.PortID
	err      error
	changed  wake.Broadcast // all but the inbox
	arrived  wake.Broadcast
}

func newMailbox(home context.Context) *mailbox {
	return &mailbox{home: home, due: wake.NewSignal(), wanted: map[string]*request{}, in: inbox{gaps: map[string]bool{}}}
}

// await lets go of the lock until a condition holds.
func (m *mailbox) await(ctx context.Context, on *wake.Broadcast, holds func() bool) error {
	for !holds() {
		if m.err != nil {
			return m.err
		} else if ctx.Err() != nil {
			return context.Cause(ctx)
		}
		on.Wait(ctx, &m.mu)
	}
	return nil
}

// explain adds what a request may have waited for. It needs the lock.
func (m *mailbox) explain(err error) error {
	if m.in.cut && m.err == nil {
		return fmt.Errorf("%w: %w", err, errCutOff)
	}
	return err
}

// admit waits until a request can be accepted. It needs the lock.
func (m *mailbox) admit(ctx context.Context) error {
	if m.home.Err() != nil {
		return notSent(context.Cause(m.home))
	}
	if m.out.room() && m.err == nil && !m.halt.Load() && ctx.Err() == nil {
		return nil
	}
	switch err := m.await(ctx, &m.changed, func() bool { return m.out.room() && m.err == nil && ctx.Err() == nil }); {
	case m.halt.Load():
		return notSent(uic.ErrClosed)
	case err != nil:
		return notSent(m.explain(err))
	}
	return nil
}

// fail ends the entity. It needs the lock.
func (m *mailbox) fail(err error) {
	if m.err == nil {
		m.err = err
		m.changed.Raise()
		m.arrived.Raise()
	}
}

// ask queues an entry or a departure. It needs the lock.
func (m *mailbox) ask(kind site.Kind, channel string) *request {
	r := m.out.add(kind, channel)
	if delete(m.wanted, channel); kind == site.Enter {
		m.wanted[channel] = r
	}
	m.due.Raise()
	return r
}

// reenter needs the lock.
func (m *mailbox) reenter(channel string) {
	if m.wanted[channel] != nil {
		m.ask(site.Enter, channel).unasked = true
	}
}
