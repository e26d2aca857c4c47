package clag

import (
	"cmp"
	"errors"

	"github.com/urgc/urgc/groupview"
	"github.com/urgc/urgc/internal/client/sessions"
	"github.com/urgc/urgc/internal/wal"
	"github.com/urgc/urgc/internal/wire"
)

// Reader turns the segments of a directory into events, with no group.
type Reader struct{ applier applier }

type sinkFunc func(*Event)

func (f sinkFunc) Deliver(e *Event)  { f(e) }
func (f sinkFunc) DeliverRow(r *Row) { r.Each(f) }

// NewReader returns a reader that stands at a checkpoint.
func NewReader(cp *wire.Checkpoint, deliver func(*Event)) *Reader {
	r := &Reader{applier{
		features: wire.Supported, sink: sinkFunc(deliver), agent: sessions.New(sessions.Config{JournalBytes: 1}), resumption: &resumption{},
	}}
	r.applier.rewind(cp, false)
	return r
}

// Read delivers the final events of the next segment, up to any record that only a
// later release can read.
func (r *Reader) Read(segment *wal.Contents) error {
	for a := &r.applier; ; a.move(segmentSource{segment}) {
		for a.step() {
		}
		if a.err != nil || a.at == segment.End.Final {
			return a.err
		}
	}
}

// View is the last that was delivered. The voters' own may have another number, and more members.
func (r *Reader) View() *groupview.View { return r.applier.registry.delivered(r.applier.roster.view) }

// ReadExcerpt passes the messages and views of an excerpt that follow an order number
// to deliver, until that returns false. It reports whether it did.
func ReadExcerpt(x *wal.Excerpt, after wire.Order, deliver func(*Event) bool) (stopped bool, err error) {
	var r *Reader
	var unreadable error
	sink := &window{after: after, deliver: deliver}
	err = x.Read(func(cp *wire.Checkpoint, segment *wal.Contents) bool {
		if cp != nil {
			r = NewReader(cp, nil)
			r.applier.sink, sink.applier = sink, &r.applier
		}
		unreadable = r.Read(segment)
		return unreadable == nil
	})
	if errors.Is(unreadable, errEnough) {
		return true, nil
	}
	return false, cmp.Or(err, unreadable)
}

var errEnough = errors.New("no more events are wanted")

// window is a sink for the events after an order number, which can stop its applier.
type window struct {
	after   wire.Order
	deliver func(*Event) bool
	applier *applier
}

func (w *window) Deliver(e *Event) {
	if e.Order > w.after && w.applier.err == nil && !w.deliver(e) {
		w.applier.err = errEnough
	}
}

func (w *window) DeliverRow(r *Row) {
	if r.Last > w.after {
		r.Each(w.Deliver)
	}
}
