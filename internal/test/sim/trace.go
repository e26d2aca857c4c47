package sim

import (
	"fmt"

	"github.com/urgc/urgc/internal/wire"
)

type decoder interface{ Decode(frame []byte) error }

func (w *World) traceFrame(from, to *Node, frame []byte) {
	if w.Trace == nil {
		return
	}
	target := "all"
	if to != nil {
		target = to.String()
	}
	w.Tracef("%v > %s %s", from, target, describe(frame))
}

func describe(frame []byte) string {
	var data wire.Data
	if data.Decode(frame) == nil {
		return fmt.Sprintf("data %x seq %d, %d bytes", uint64(data.Source)>>48, data.Seq, len(data.Payload))
	}
	var segment wire.Segment
	if segment.Decode(frame) == nil {
		size := len(segment.Payload)
		segment.Payload = nil
		return fmt.Sprintf("segment %+v, %d bytes", segment, size)
	}
	var want wire.Want
	if want.Decode(frame) == nil {
		return fmt.Sprintf("want %x from %d, span %d", uint64(want.Source)>>48, want.From, want.Mask.Span())
	}
	for _, m := range []decoder{
		new(wire.Report), new(wire.Decision), new(wire.Hold), new(wire.Fetch),
		new(wire.Hello), new(wire.Base), new(wire.Refuse), new(wire.Learn),
		new(wire.Locate), new(wire.Roster), new(wire.Check), new(wire.Witness),
	} {
		if m.Decode(frame) == nil {
			return fmt.Sprintf("%T %+v", m, m)
		}
	}
	return fmt.Sprintf("frame of kind %d, %d bytes", wire.KindOf(frame), len(frame))
}
