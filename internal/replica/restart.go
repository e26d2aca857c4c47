package replica

import (
	"errors"
	"slices"

	"github.com/urgc/urgc/clag"
	"github.com/urgc/urgc/internal/wal"
	"github.com/urgc/urgc/internal/wire"
)

// Returns reports whether another incarnation follows one that has ended for this
// cause. A durable one that was excluded returns unasked, since it has missed
// nothing for good. So does one that finds a gap as it starts, as any new process
// would.
func (r *Replica) Returns(cause error, leaving bool) bool {
	switch {
	case leaving || !errors.Is(cause, clag.ErrSuicide):
		return false
	case errors.Is(cause, clag.ErrUnordered):
		return r.returnsAfterUnordered()
	case !r.current.durable || errors.Is(cause, clag.ErrStalled):
		return r.cfg.Rejoin
	}
	expelled, stranded := r.current.entity.ExitState()
	return (expelled || stranded) && (r.cfg.Rejoin || errors.Is(cause, clag.ErrExcluded) || !r.worked)
}

// LogOptions completes the options with which the next incarnation opens the log.
func (r *Replica) LogOptions(opt wal.Options) wal.Options {
	opt.Stateful, opt.After = r.cfg.HasState, r.cfg.After
	if c := &r.current; c.durable {
		if opt.After = r.has(); r.spoilt() {
			opt.After = 0 // so that it begins with a snapshot
		}
		opt.Expelled, opt.Stranded = c.entity.ExitState()
	}
	return opt
}

// Founders gives those of the configured founders that the next incarnation is told
// of. Only the first has any: a later one knows that a group exists.
func (r *Replica) Founders(configured []string) []string {
	if r.current.entity != nil {
		return nil
	}
	return configured
}

// Start is what the application needs before an incarnation's first event. It is
// zero for one that has to join first.
type Start struct {
	// Resumed says that the events go on from the log, after the event Order.
	Resumed bool
	Order   wire.Order
	// State, if set, is a snapshot at Order, to restore and then close.
	State *wal.Blob
	// Gap is what the log has lost, if there is no State to make up for it.
	Gap Gap
}

func (r *Replica) begin(self wire.MemberID, e entity, found *wal.Found) Start {
	old, c := r.current, &r.current
	*c = incarnation{self: self, entity: e, durable: found != nil}
	if !c.durable {
		return Start{}
	}
	// A snapshot from another member may be older than what the application had.
	if c.resumed = e.Resumed(); c.resumed || !r.cfg.HasState {
		c.skip = found.After
	}
	if !c.resumed {
		return Start{}
	}
	c.admitted, c.resuming, c.skipEnded = e.Resuming(), e.Resuming(), r.told.ended
	start := Start{Resumed: true, Order: found.Start.Order, State: found.State}
	// A snapshot brings its own replies.
	if start.State == nil {
		start.Gap = r.gapTo(start.Order)
		if c.replies.active = r.cfg.Replies; c.replies.active && old.entity != nil {
			c.replies.saved = slices.Concat(old.replies.saved, old.entity.agent().Saved())
		}
	}
	// A damaged segment may begin earlier once it is mended.
	if start.Order > c.skip {
		c.skip, c.skipEnded = start.Order, 0
	}
	r.told.group, r.told.order = e.Group(), max(r.told.order, start.Order)
	return start
}
