package tree

import (
	"context"
	"encoding/binary"

	"go.uber.org/atomic"

	"github.com/urgc/urgc/internal/site"
	"github.com/urgc/urgc/uic"
)

// maxSpent bounds the entries that wait to be given back. The rest are left to the garbage collector.
const maxSpent = 256

// reader turns the entries of an entity's inbox into events.
type reader struct {
	*mailbox
	reading atomic.Bool

	// Only the one reading loop uses these: the latest entry, and how far its messages are read.
	entry  site.Entry
	event  Event
	offset int
}

func (r *reader) read(ctx context.Context, yield func(Event, error) bool) {
	if r.reading.Swap(true) {
		yield(Event{}, uic.ErrSecondReader)
		return
	}
	defer r.reading.Store(false)
	for {
		err := r.interrupted(ctx)
		if err == nil && r.offset >= len(r.event.Data) {
			err = r.refill(ctx)
		}
		switch {
		case err != nil:
			yield(Event{}, err)
			return
		case r.event.Kind != KindMessage && !yield(r.event, nil), !r.unpack(ctx, yield):
			return
		}
	}
}

func (r *reader) interrupted(ctx context.Context) error {
	if r.halt.Load() {
		return uic.ErrClosed
	}
	return context.Cause(ctx)
}

// unpack yields the messages that are left of the latest entry, and reports whether to go on.
func (r *reader) unpack(ctx context.Context, yield func(Event, error) bool) bool {
	all := &r.event
	for data := all.Data; r.offset < len(data) && ctx.Err() == nil && !r.halt.Load(); {
		size, n := binary.Uvarint(data[r.offset:])
		start := r.offset + n
		if n <= 0 || size > uint64(len(data)-start) {
			r.offset = len(data) // only a faulty sender packs so, and all drop the same
			break
		}
		end := start + int(size)
		r.offset = end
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

func (r *reader) refill(ctx context.Context) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.entry.Item != nil && r.entry.Kind == site.Message && len(r.spent) < maxSpent {
		r.spent = append(r.spent, r.entry)
	}
	r.entry = site.Entry{}
	if err := r.await(ctx, &r.arrived, func() bool { return len(r.in.queue) != 0 }); err != nil {
		return err
	}
	d := r.in.pop()
	r.entry, r.event, r.offset = d.Entry, d.event(), 0
	// Only now, so that an entity which has stopped reading holds nobody back again.
	if r.event.More = len(r.in.queue) != 0; r.event.Kind == KindGap {
		r.reenter(d.Channel)
	}
	if r.in.untold >= ackBytes {
		r.due.Raise()
	}
	return nil
}
