package engine

import (
	"slices"

	"github.com/urgc/urgc/internal/wire"
)

// Cancel settles a call that nobody waits for. If it was sent it is still seen
// through, since those after it cannot be ordered before it. The application is then
// told, unless the call has a key, by which it may be taken up again.
func (e *Entity) Cancel(c *Call, cause error) {
	s := &e.session
	if i := slices.Index(s.queued, c); i >= 0 {
		s.queued, s.queuedBytes = slices.Delete(s.queued, i, i+1), s.queuedBytes-c.size
	}
	if c.Sent() && !c.over && c.op.Kind == wire.OpRequest && len(c.Answers) == 0 {
		c.cancelling, s.cancels = true, append(s.cancels, c)
	}
	c.settle(cause)
}

// launchCancels sends the cancellations ahead of all that is queued, and reports whether
// that may follow. They are exempt from the bounds on calls, since each takes its target's
// place. A group that cannot read them only has the targets released.
func (e *Entity) launchCancels(now wire.Time) bool {
	s := &e.session
	if len(s.cancels) == 0 {
		return true
	}
	on, err := e.Feature(now, wire.FeatureServices)
	if !on && err == nil {
		return len(e.gate.old) != 0
	}
	for _, c := range s.cancels {
		if c.cancelling, c.cancelled = false, on; on {
			s.issue(now, &Call{K: 1, op: wire.Op{Kind: wire.OpCancel, Target: c.op.Seq}})
		}
	}
	s.cancels = nil
	return true
}
