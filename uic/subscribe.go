package uic

import (
	"context"
	"errors"
	"fmt"
	"iter"

	"go.uber.org/atomic"

	"github.com/urgc/urgc/internal/client/engine"
	"github.com/urgc/urgc/internal/client/subject"
	"github.com/urgc/urgc/internal/wake"
	"github.com/urgc/urgc/internal/wire"
)

// SubscribeOptions say which messages a subscription gets.
type SubscribeOptions struct {
	// Pattern is a subject in which a level may be * for any one level, or ** for
	// any number of levels, none included. A message with no subject fits none.
	Pattern string
	// From is the first order number of interest. The default is the present.
	From Order
	// Queue shares the messages among all who subscribe with this Queue and this
	// Pattern: each goes to one of them, in rotation. It is never given to another,
	// so the turns of a subscriber that dies are lost until its session expires.
	// A queue starts at the present, and takes no From.
	Queue string
	// Until is the last order number of interest, whether or not a message that fits
	// has it. The default is none. A queue takes no Until.
	Until Order
	// All, in place of a Pattern, picks every message, with a subject or without. It
	// fails with ErrTooOld if only members of the first release answer. A queue
	// needs a Pattern.
	All bool
}

func (o SubscribeOptions) check() error {
	switch err := subject.CheckPattern(o.Pattern); {
	case o.All && (o.Pattern != "" || o.Queue != ""):
		return badConfig("All picks every message: leave Pattern and Queue out")
	case !o.All && err != nil:
		return err
	case o.Queue != "" && !wire.ValidName(o.Queue):
		return badConfig(fmt.Sprintf("%.80q is not a valid name for a queue: use 1 to %d bytes of printable text with no space or comma", o.Queue, wire.MaxName))
	case o.Queue != "" && o.From != 0:
		return badConfig("a queue deals out only new messages: give a queue or an order number to start from, not both")
	case o.Queue != "" && o.Until != 0:
		return badConfig("what a queue deals out after Until would be lost: end the subscription with Leave")
	case o.From > wire.MaxOrder:
		return badConfig(fmt.Sprintf("no group reaches order number %d: start from one that was delivered", o.From))
	case o.Until != 0 && o.Until < o.From:
		return badConfig(fmt.Sprintf("order number %d comes before %d: end at or after the start", o.Until, o.From))
	}
	return nil
}

// Subscription is a part of the total order, picked by subject. It never holds the
// group back: one that falls too far behind is told of a gap.
type Subscription struct {
	client  clientHandle
	inner   engine.Subscription
	changed wake.Signal
	reading atomic.Bool
	closed  atomic.Bool

	events []engine.Event // only the one reading loop uses these
	read   int
}

// Subscribe returns once the subscription has its place: it misses no message that
// is sent afterwards. It moves from member to member as they fail, with no gap or
// duplicate. The context bounds only this call.
func (c *Client) Subscribe(ctx context.Context, options SubscribeOptions) (*Subscription, error) {
	return c.handle.subscribe(ctx, options)
}

// Subscribe is Client.Subscribe inside a member, served by that member alone. The
// member's own Indications must still be read.
func (m *Member) Subscribe(ctx context.Context, options SubscribeOptions) (*Subscription, error) {
	return m.builtins().subscribe(ctx, options)
}

func (h clientHandle) subscribe(ctx context.Context, o SubscribeOptions) (*Subscription, error) {
	if err := o.check(); err != nil {
		return nil, err
	}
	s := &Subscription{client: h, changed: wake.NewSignal()}
	s.inner = engine.Subscription{Pattern: o.Pattern, Queue: o.Queue, From: wire.Order(o.From), Until: wire.Order(o.Until), Changed: s.changed.Raise}
	var err error
	if h.driver.do(func() { err = s.start(ctx) }); err != nil {
		return nil, err
	}
	return s, nil
}

// start waits until the subscription has its place. It needs the driver's lock.
func (s *Subscription) start(ctx context.Context) error {
	h := s.client
	if h.driver.err != nil {
		return h.driver.err
	}
	h.entity.Subscribe(&s.inner)
	h.driver.step()
	err := h.await(ctx, func() bool { return s.inner.Started() || s.inner.Err != nil })
	if err == nil && !errors.Is(s.inner.Err, engine.ErrComplete) {
		err = s.inner.Err
	}
	if err != nil {
		h.entity.Drop(&s.inner, ErrClosed)
		return fmt.Errorf("cannot subscribe: %w", err)
	}
	return nil
}

// From is the first order number that the subscription covers. Without
// SubscribeOptions.From it is the one after the group's latest when it began.
func (s *Subscription) From() (from Order) {
	s.client.driver.do(func() { from = Order(s.inner.From) })
	return from
}

// Indications yields the messages in the total order, and a KindGap for the order
// numbers among which some may have been missed. It ends by yielding an error:
// that of ctx, ErrClosed after Leave or Close, or why the subscription failed.
// Only once it has passed SubscribeOptions.Until does it end with no error.
//
// One loop may read at a time. The next resumes where the last broke off.
func (s *Subscription) Indications(ctx context.Context) iter.Seq2[Indication, error] {
	return func(yield func(Indication, error) bool) {
		if s.reading.Swap(true) {
			yield(Indication{}, ErrSecondReader)
			return
		}
		defer s.reading.Store(false)
		for {
			if ind, err := s.next(ctx); errors.Is(err, engine.ErrComplete) || !yield(ind, err) || err != nil {
				return
			}
		}
	}
}

func (s *Subscription) next(ctx context.Context) (Indication, error) {
	for {
		switch {
		case ctx.Err() != nil:
			return Indication{}, context.Cause(ctx)
		case s.closed.Load():
			return Indication{}, ErrClosed
		case s.read == len(s.events):
			if err := s.refill(ctx); err != nil {
				return Indication{}, err
			}
			continue
		}
		e := &s.events[s.read]
		s.read++
		ind := Indication{
			Kind: KindMessage, More: s.read < len(s.events), Order: Order(e.Order), GapFrom: Order(e.From),
			Sender: e.Sender, Session: SessionID(e.Session), Subject: e.Subject, Data: e.Data,
		}
		if e.From != 0 {
			ind.Kind = KindGap
		}
		return ind, nil
	}
}

// refill takes the events that wait, or else waits until there may be some.
func (s *Subscription) refill(ctx context.Context) error {
	var err error
	s.client.driver.do(func() {
		wasFull := s.inner.Full()
		err = s.inner.Err
		if s.events, s.read = s.inner.Take(s.events), 0; wasFull {
			s.client.driver.step()
		}
	})
	switch {
	case len(s.events) != 0:
		return nil
	case errors.Is(err, engine.ErrLeft):
		return ErrClosed
	case err == nil:
		select {
		case <-s.changed:
		case <-ctx.Done():
		}
	}
	return err
}

// Leave ends the subscription without losing a queue's messages. Keep reading
// Indications: they end once all that was dealt to this subscriber has been read.
func (s *Subscription) Leave() {
	s.client.driver.doAndStep(func() { s.client.entity.Leave(&s.inner) })
}

// Close ends the subscription at once, and drops what it has not yielded. It may be
// called again, and after Leave.
func (s *Subscription) Close() error {
	s.closed.Store(true)
	s.client.driver.doAndStep(func() { s.client.entity.Drop(&s.inner, ErrClosed) })
	return nil
}
