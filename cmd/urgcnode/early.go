package main

import (
	"context"

	"github.com/urgc/urgc/uic"
)

// earlyPipeline sends each line as an early message.
type earlyPipeline struct{ pipeline }

func (p earlyPipeline) Submit(ctx context.Context, msg uic.Message) (uic.Ticket, error) {
	msg.Early = true
	return p.pipeline.Submit(ctx, msg)
}

// observeEarly gives the HTTP API an early message at its place in the total order,
// and not before, since its readers have not opted in.
func (n *node) observeEarly(ind uic.Indication) {
	if ind.Kind == uic.KindOrdered {
		ind.Kind, ind.Early = uic.KindMessage, false
		n.web.Observe(&ind)
	}
}
