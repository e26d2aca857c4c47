package object

import (
	"bytes"
	"context"
	"errors"
	"log/slog"
	"sync"
	"time"

	"github.com/urgc/urgc/internal/wake"
	"github.com/urgc/urgc/internal/wire/codec"
	"github.com/urgc/urgc/object/internal/calls"
	"github.com/urgc/urgc/uic"
)

// host takes the core's output, under the node's lock, and hands it to goroutines that
// may wait. Its queues are bounded by the calls that the core has under way.
type host struct {
	log     *slog.Logger
	outbox  outbox
	replies replies
	barrier barrier
	workers *workers
}

func newHost(mu *sync.Mutex, ops operations, log *slog.Logger) *host {
	return &host{log, outbox{newBatches[uic.Message](mu)}, replies{batches: newBatches[reply](mu)}, barrier{mu: mu, due: wake.NewSignal()}, newWorkers(mu, ops, log)}
}

func (h *host) Send(data []byte, early bool) { h.outbox.put(uic.Message{Data: data, Early: early}) }

func (h *host) Reply(request calls.Order, data []byte) {
	h.replies.put(reply{uic.Order(request), data})
}

func (h *host) Barrier(upTo calls.Serial) {
	h.barrier.wanted = upTo
	h.barrier.due.Raise()
}

func (h *host) Run(job *calls.Job) { h.workers.add(job) }

// warnLate does not wait for the logger, which would hold up the ticks.
func (h *host) warnLate(object, op string, count int) {
	h.workers.group.Go(func() {
		h.log.Warn("an operation has run for 10 s, and holds up all that conflict with it: if it calls its own Node, it may wait for itself, so call through its Tx",
			"object", object, "operation", op, "count", count)
	})
}

func (h *host) Warn(err error) {
	h.workers.group.Go(func() { h.log.Error("wrong conflict table", "cause", err) })
}

// batches is a queue that one goroutine empties whole. The node's lock guards it.
type batches[T any] struct {
	mu    *sync.Mutex
	due   wake.Signal
	queue []T
	taken []T
}

func newBatches[T any](mu *sync.Mutex) batches[T] { return batches[T]{mu: mu, due: wake.NewSignal()} }

func (b *batches[T]) put(item T) {
	if b.queue = append(b.queue, item); len(b.queue) == 1 {
		b.due.Raise()
	}
}

// drain sends each item outside the lock, until the member stops. Sent then gets its
// batch under the lock.
func (b *batches[T]) drain(m *uic.Member, send func(T), sent func([]T)) {
	_ = b.due.Loop(m.Done(), func(bool) (never time.Time, _ error) { // it cannot fail
		b.mu.Lock()
		defer b.mu.Unlock()
		for len(b.queue) != 0 {
			b.queue, b.taken = b.taken, b.queue
			b.mu.Unlock()
			for _, item := range b.taken {
				send(item)
			}
			b.mu.Lock()
			sent(b.taken)
			clear(b.taken)
			b.taken = b.taken[:0]
		}
		return never, nil
	})
}

type outbox struct{ batches[uic.Message] }

// run submits the messages. It ignores failures: a member loses messages only as it stops
// or loses its place, and the core starts afresh after that.
func (o *outbox) run(m *uic.Member) {
	o.drain(m, func(msg uic.Message) {
		if _, err := m.Submit(context.Background(), msg); errors.Is(err, uic.ErrTooOld) {
			_, _ = m.Submit(context.Background(), uic.Message{Data: msg.Data})
		}
	}, func([]uic.Message) {})
}

// barrier runs one of the member's at a time, for all the calls that were made before it.
type barrier struct {
	mu     *sync.Mutex
	due    wake.Signal
	wanted calls.Serial
}

// run calls passed under the lock.
func (b *barrier) run(m *uic.Member, passed func(calls.Serial)) {
	var done calls.Serial
	_ = b.due.Loop(m.Done(), func(bool) (never time.Time, _ error) { // it cannot fail
		b.mu.Lock()
		upTo := b.wanted
		if b.mu.Unlock(); upTo == done {
			return never, nil
		}
		// If it fails for a member that is too old, responses are ordered and need none.
		if _, err := m.Barrier(context.Background()); err != nil {
			return time.Now().Add(calls.TickEvery), nil
		}
		b.mu.Lock()
		defer b.mu.Unlock()
		done = upTo
		passed(upTo)
		return never, nil
	})
}

type reply struct {
	request uic.Order
	data    []byte
}

// replies answers clients. A member saves the replies that it has just before it asks for
// a snapshot, and operations go on meanwhile. So the snapshot must hold all that were
// given to the member since the last event.
type replies struct {
	batches[reply]
	given []reply
}

func (r *replies) run(m *uic.Member, log *slog.Logger) {
	r.drain(m, func(each reply) {
		if err := m.Reply(each.request, each.data); err != nil {
			log.Error("cannot reply", "order", each.request, "cause", err)
		}
	}, func(batch []reply) { r.given = append(r.given, batch...) })
}

func (r *replies) forget() {
	clear(r.given)
	r.given = r.given[:0]
}

func (r *replies) save() (b []byte) {
	for _, list := range [][]reply{r.given, r.taken, r.queue} {
		for _, each := range list {
			b = codec.PutBytes(codec.PutNumber(b, each.request), each.data)
		}
	}
	return append(b, 0)
}

func readReplies(r *codec.Reader) (owed []reply) {
	for request := r.Number(); request != 0; request = r.Number() {
		owed = append(owed, reply{uic.Order(request), bytes.Clone(r.Bytes(len(r.Rest)))})
	}
	return owed
}

func (r *replies) restore(owed []reply) {
	r.forget()
	r.queue = nil
	for _, each := range owed {
		r.put(each)
	}
}
