package tree

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"iter"
	"sync"
	"time"

	"go.uber.org/atomic"

	"github.com/urgc/urgc/internal/site"
	"github.com/urgc/urgc/internal/wire"
	"github.com/urgc/urgc/uic"
)

// MaxMessage is the most bytes that a message of a channel can hold.
const MaxMessage = site.MaxMessage

// closePatience is how long Close waits for the site to take what is emitted.
const closePatience = time.Second

// maxSpent bounds the entries that wait to be given back. The rest are left to the garbage collector.
const maxSpent = 256

var (
	errExpired = fmt.Errorf("%w: the site did not hear this entity for 10 s, or was founded anew, so it has left its channels; make a new one", uic.ErrSessionExpired)
	errRefused = fmt.Errorf("%w: a channel takes %d entities and a tree %d channels, so leave some", uic.ErrFull, site.MaxMembers, site.MaxChannels)
	errLost    = errors.New("a gap has come between some messages and their confirmation")
	errCutOff  = errors.New("a link between this site and the top is down")
)

// Entity is a user of the tree's channels. Its requests take effect in the order that it
// accepted them, and once each, whichever members crash.
type Entity struct {
	*mailbox
	client  *uic.Client // nil inside a member
	release func() error
	stop    context.CancelFunc
	stopped chan struct{}

	// Only the one reading loop uses these: the latest entry, and how far its messages are read.
	reading atomic.Bool
	entry   site.Entry
	event   Event
	offset  int
}

// mailbox is what an entity's callers share with its courier.
type mailbox struct {
	wake chan struct{}   // for the courier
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
	changed  broadcast // all but the inbox
	arrived  broadcast
}

func (m *mailbox) nudge() {
	select {
	case m.wake <- struct{}{}:
	default:
	}
}

// await lets go of the lock until a condition holds.
func (m *mailbox) await(ctx context.Context, on *broadcast, holds func() bool) error {
	for !holds() {
		if m.err != nil {
			return m.err
		} else if ctx.Err() != nil {
			return context.Cause(ctx)
		}
		changed := on.next()
		m.mu.Unlock()
		select {
		case <-changed:
		case <-ctx.Done():
		}
		m.mu.Lock()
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
		m.changed.raise()
		m.arrived.raise()
	}
}

func checkName(of, name string) error {
	if !wire.ValidName(name) {
		return badConfig("%.80q is not a valid name for %s: use 1 to %d bytes of printable text with no space or comma", name, of, wire.MaxName)
	}
	return nil
}

// Enter returns once the entity is in a channel, which exists for as long as anyone is. Its
// events there begin with its own KindEnter, and have all that is emitted after Enter returns.
// If ctx ends after the request was accepted, it still takes effect. To enter twice does nothing.
func (e *Entity) Enter(ctx context.Context, channel string) error {
	return e.change(ctx, site.Enter, channel)
}

// Leave returns once the entity has left a channel. Its events there end with its own KindLeave.
func (e *Entity) Leave(ctx context.Context, channel string) error {
	return e.change(ctx, site.Leave, channel)
}

func (e *Entity) change(ctx context.Context, kind site.Kind, channel string) error {
	if err := checkName("a channel", channel); err != nil {
		return notSent(err)
	}
	e.mu.Lock()
	defer e.mu.Unlock()
	if err := e.admit(ctx); err != nil {
		return err
	}
	for {
		r := e.ask(kind, channel)
		switch err := e.await(ctx, &e.changed, func() bool { return r.outcome != 0 }); {
		case err != nil:
			return outcomeUnknown(e.explain(err))
		case r.outcome == site.Refused:
			return notSent(errRefused)
		// A departure that was lost came with a gap, which has the same effect.
		case r.outcome != site.Lost || kind == site.Leave || e.wanted[channel] == nil:
			return nil
		}
	}
}

// ask queues an entry or a departure. It needs the lock.
func (m *mailbox) ask(kind site.Kind, channel string) *request {
	r := m.out.add(kind, channel)
	if delete(m.wanted, channel); kind == site.Enter {
		m.wanted[channel] = r
	}
	m.nudge()
	return r
}

// reenter needs the lock.
func (m *mailbox) reenter(channel string) {
	if m.wanted[channel] != nil {
		m.ask(site.Enter, channel).unasked = true
	}
}

// Emit sends a message to all who are in a channel when it is ordered. The entity need not
// be one of them. Emit copies data, and blocks only while the tree is not keeping up. That
// includes this entity's own reading, so read Events on another goroutine.
func (e *Entity) Emit(ctx context.Context, channel string, data []byte) error {
	if len(data) > MaxMessage {
		return notSent(fmt.Errorf("%w: it has %d bytes, so split it into parts of at most %d", uic.ErrTooLarge, len(data), MaxMessage))
	}
	e.mu.Lock()
	defer e.mu.Unlock()
	if r := e.out.filling; r == nil || r.Channel != channel {
		if err := checkName("a channel", channel); err != nil {
			return notSent(err)
		}
	}
	if err := e.admit(ctx); err != nil {
		return err
	}
	if e.out.emit(channel, data) {
		e.nudge()
	}
	return nil
}

// Flush waits until all that was emitted before is ordered. It fails with
// uic.ErrOutcomeUnknown if the wait ends, or if a gap since the last Flush leaves some in doubt.
func (e *Entity) Flush(ctx context.Context) error {
	e.mu.Lock()
	defer e.mu.Unlock()
	last := e.out.last()
	if err := e.await(ctx, &e.changed, func() bool { return e.out.answered >= last }); err != nil {
		return outcomeUnknown(e.explain(err))
	}
	if e.lost {
		e.lost = false
		return outcomeUnknown(errLost)
	}
	return nil
}

// Events yields the events of the entity's channels, in an order that all entities share.
// It ends by yielding an error: that of ctx, uic.ErrClosed, uic.ErrSessionExpired, or why its
// member stopped. An entity that leaves 8 MiB unread holds its channels back for 10 s at
// most, and then gets gaps.
//
// One loop may read at a time. The next resumes where the last broke off.
func (e *Entity) Events(ctx context.Context) iter.Seq2[Event, error] {
	return func(yield func(Event, error) bool) {
		if e.reading.Swap(true) {
			yield(Event{}, uic.ErrSecondReader)
			return
		}
		defer e.reading.Store(false)
		for {
			err := e.interrupted(ctx)
			if err == nil && e.offset >= len(e.event.Data) {
				err = e.refill(ctx)
			}
			switch {
			case err != nil:
				yield(Event{}, err)
				return
			case e.event.Kind != KindMessage && !yield(e.event, nil), !e.unpack(ctx, yield):
				return
			}
		}
	}
}

func (e *Entity) interrupted(ctx context.Context) error {
	if e.halt.Load() {
		return uic.ErrClosed
	}
	return context.Cause(ctx)
}

// unpack yields the messages that are left of the latest entry, and reports whether to go on.
func (e *Entity) unpack(ctx context.Context, yield func(Event, error) bool) bool {
	all := &e.event
	for data := all.Data; e.offset < len(data) && ctx.Err() == nil && !e.halt.Load(); {
		size, n := binary.Uvarint(data[e.offset:])
		start := e.offset + n
		if n <= 0 || size > uint64(len(data)-start) {
			e.offset = len(data) // only a faulty sender packs so, and all drop the same
			break
		}
		end := start + int(size)
		e.offset = end
		// To build it here is faster than to change and copy a stored one.
		if !yield(Event{
			Kind: KindMessage, More: end < len(data) || all.More, Own: all.Own,
			Channel: all.Channel, Site: all.Site, Sender: all.Sender, Data: data[start:end:end],
		}, nil) {
			return false
		}
	}
	return true
}

func (e *Entity) refill(ctx context.Context) error {
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.entry.Item != nil && e.entry.Kind == site.Message && len(e.spent) < maxSpent {
		e.spent = append(e.spent, e.entry)
	}
	e.entry = site.Entry{}
	if err := e.await(ctx, &e.arrived, func() bool { return len(e.in.queue) != 0 }); err != nil {
		return err
	}
	d := e.in.pop()
	e.entry, e.event, e.offset = d.Entry, d.event(), 0
	// Only now, so that an entity which has stopped reading holds nobody back again.
	if e.event.More = len(e.in.queue) != 0; e.event.Kind == KindGap {
		e.reenter(d.Channel)
	}
	if e.in.untold >= ackBytes {
		e.nudge()
	}
	return nil
}

// Close takes the entity out of every channel, and frees all that it holds. It waits up to
// a second for its site to take what was emitted; use Flush to be sure. It may be called again.
func (e *Entity) Close() error {
	if e.halt.Swap(true) {
		<-e.stopped
		return nil
	}
	ctx, cancel := context.WithTimeout(context.Background(), closePatience)
	defer cancel()
	e.mu.Lock()
	if e.port != 0 {
		e.out.add(site.Close, "")
		e.nudge()
		_ = e.await(ctx, &e.changed, func() bool { return false }) // it expires if need be
	}
	e.fail(uic.ErrClosed)
	e.mu.Unlock()
	e.stop()
	<-e.stopped
	return e.release()
}
