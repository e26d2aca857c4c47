package clag

import (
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
