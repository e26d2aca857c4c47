package replica

import (
	"github.com/urgc/urgc/clag"
	"github.com/urgc/urgc/internal/wire"
)

// Gap is the events First to Last, which the application wants and will never see.
// The zero Gap is none.
type Gap struct{ First, Last wire.Order }

// Verdict says what to do with an event.
type Verdict struct {
	// Show is false for an event that the application has already.
	Show bool
	// Admits marks the first view with this incarnation in it, shown or not. From
	// here on it may send.
	Admits bool
	// Gap comes before that view, unless the join has brought a snapshot.
	Gap Gap
}

// Event takes the entity's next event.
func (r *Replica) Event(e *clag.Event) (v Verdict) {
	c := &r.current
	if e.Kind == clag.EventEarly {
		return Verdict{Show: true} // it has no place yet
	}
	if e.Kind == clag.EventView && !c.admitted && e.View.Rank(c.self) != wire.NoRank {
		if c.admitted = true; r.told.group != c.entity.Group() {
			r.told.order = 0 // what it was told was another group's
		}
		v.Admits, v.Gap = true, r.gapTo(e.Order-1)
	}
	if e.Order <= c.skip && r.drops(e) {
		return v
	}
	if r.tell(e.Order); e.Kind == clag.EventSessionEnded || e.Kind == clag.EventCancelled {
		r.told.ended++
	}
	v.Show = true
	return v
}

// Row takes the entity's next row if all of it is to be shown. Otherwise it reports
// false, and each of the messages must go through Event.
func (r *Replica) Row(row *clag.Row) bool {
	if row.First <= r.current.skip {
		return false
	}
	r.tell(row.Last)
	return true
}

// Own reports whether a message is one that this incarnation must confirm, shown
// or not. Earlier is as in clag.Event.
func (r *Replica) Own(sender wire.MemberID, earlier bool) bool {
	return sender == r.current.self && !earlier
}

// drops reports whether to keep from the application an event that is not after skip.
func (r *Replica) drops(e *clag.Event) bool {
	switch c := &r.current; e.Kind {
	case clag.EventSnapshot:
		return false
	case clag.EventSessionEnded, clag.EventCancelled:
		// These have no order numbers, so those after the event skip are counted.
		if e.Order < c.skip {
			return true
		}
		c.skipEnded--
		return c.skipEnded >= 0
	default:
		r.told.order = max(r.told.order, e.Order)
		return true
	}
}

// tell moves the position, but not for a joiner, whose events may yet be void.
func (r *Replica) tell(order wire.Order) {
	if (r.current.admitted || r.current.resumed) && r.told.order != order {
		r.told.order, r.told.ended = order, 0
	}
}

// has is the last event that the application has, or does not want.
func (r *Replica) has() wire.Order { return max(r.told.order, r.current.skip) }

func (r *Replica) gapTo(last wire.Order) Gap {
	if has := r.has(); last > has {
		return Gap{has + 1, last}
	}
	return Gap{}
}
