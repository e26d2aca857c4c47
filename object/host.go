package object

import (
	"bytes"
	"context"
	"errors"
	"log/slog"
	"sync"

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
	workers *workers
}

func newHost(mu *sync.Mutex, ops operations, log *slog.Logger) *host {
	h := &host{log: log, workers: newWorkers(mu, ops, log)}
	h.outbox.wake.L, h.replies.wake.L = mu, mu
	return h
}

func (h *host) Send(data []byte, early bool) { h.outbox.put(uic.Message{Data: data, Early: early}) }

func (h *host) Reply(request calls.Order, data []byte) {
	h.replies.put(reply{uic.Order(request), data})
}

func (h *host) Run(job *calls.Job) { h.workers.add(job) }

func (h *host) Warn(err error) {
	h.workers.group.Go(func() { h.log.Error("wrong conflict table", "cause", err) })
}

func (h *host) close() {
	h.outbox.close()
	h.replies.close()
	h.workers.close()
}

// batches is a queue that one goroutine empties whole.
type batches[T any] struct {
	wake   sync.Cond
	queue  []T
	taken  []T
	closed bool
}

func (b *batches[T]) put(item T) {
	if b.queue = append(b.queue, item); len(b.queue) == 1 {
		b.wake.Signal()
	}
}

func (b *batches[T]) close() {
	b.closed = true
	b.wake.Signal()
}

// take gives back the last batch, and waits for the next. It returns nil once closed.
// The lock is held.
func (b *batches[T]) take() []T {
	clear(b.taken)
	for b.taken = b.taken[:0]; len(b.queue) == 0 && !b.closed; {
		b.wake.Wait()
	}
	if b.closed {
		return nil
	}
	b.queue, b.taken = b.taken, b.queue
	return b.taken
}

type outbox struct{ batches[uic.Message] }

// run submits the messages. It ignores failures: a member loses messages only as it stops
// or loses its place, and the core starts afresh after that.
func (o *outbox) run(m *uic.Member) {
	for {
		o.wake.L.Lock()
		batch := o.take()
		if o.wake.L.Unlock(); batch == nil {
			return
		}
		for _, msg := range batch {
			if _, err := m.Submit(context.Background(), msg); errors.Is(err, uic.ErrTooOld) {
				_, _ = m.Submit(context.Background(), uic.Message{Data: msg.Data})
			}
		}
	}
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
	for {
		r.wake.L.Lock()
		r.given = append(r.given, r.taken...)
		batch := r.take()
		if r.wake.L.Unlock(); batch == nil {
			return
		}
		for _, each := range batch {
			if err := m.Reply(each.request, each.data); err != nil {
				log.Error("cannot reply", "order", each.request, "cause", err)
			}
		}
	}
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
