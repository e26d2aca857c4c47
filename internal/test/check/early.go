package check

import (
	"errors"
	"fmt"
	"slices"
)

// EarlySends records the early messages, which must all differ. Its zero value is ready.
type EarlySends struct {
	byData map[string]earlyID
	count  map[Process]int
}

// earlyID is one sender's early message with this number, counted from 1.
type earlyID struct {
	from   Process
	number int
}

func (id earlyID) String() string {
	return fmt.Sprintf("early message %d of %x", id.number, uint64(id.from))
}

// Add records a message.
func (s *EarlySends) Add(by Process, data []byte) {
	if s.byData == nil {
		s.byData, s.count = map[string]earlyID{}, map[Process]int{}
	}
	s.count[by]++
	s.byData[string(data)] = earlyID{by, s.count[by]}
}

// EarlyReader holds one application that has opted in against the guarantees of early
// delivery. It lasts across the incarnations of its member.
type EarlyReader struct {
	sends *EarlySends
	order uint64
	view  Delivery
	had   map[earlyID]bool
	last  map[Process]int // of each sender, since the last gap
	owed  []owed          // the oldest first
}

// owed is a message that the reader has had, and whose place it has not.
type owed struct {
	earlyID
	member Process
	data   string
}

// NewEarlyReader returns a reader that has had nothing, as is one that has restored a snapshot.
func NewEarlyReader(sends *EarlySends) *EarlyReader {
	return &EarlyReader{sends: sends, had: map[earlyID]bool{}, last: map[Process]int{}}
}

// Owed counts the messages that the reader has had ahead of the log.
func (r *EarlyReader) Owed() int { return len(r.owed) }

// After says that the reader stands after an event. If that is not its last, it has
// been told of a gap, in which anything may lie.
func (r *EarlyReader) After(order uint64) {
	if order != r.order {
		r.order, r.view, r.last, r.owed = order, Delivery{}, map[Process]int{}, nil
	}
}

// Arrive checks an early message of a member, on its arrival.
func (r *EarlyReader) Arrive(member Process, data []byte) error {
	id, sent := r.sends.byData[string(data)]
	last, known := r.last[id.from]
	switch {
	case !sent:
		return fmt.Errorf("early integrity: nobody has sent these %d bytes early", len(data))
	case r.had[id]:
		return fmt.Errorf("early once: %v comes again", id)
	case known && id.number != last+1:
		return fmt.Errorf("early FIFO: %v follows its %d", id, last)
	case r.view.View != nil && !slices.Contains(r.view.Processes, member):
		return fmt.Errorf("early views: the sender of %v is not in view %d", id, r.view.ViewNumber)
	}
	r.had[id], r.last[id.from] = true, id.number
	r.owed = append(r.owed, owed{id, member, string(data)})
	return nil
}

// Deliver checks an event of the total order.
func (r *EarlyReader) Deliver(d *Delivery) error {
	r.After(d.Order - 1)
	if r.order = d.Order; d.View != nil {
		r.view = *d
		for _, o := range r.owed {
			if !slices.Contains(d.Processes, o.member) && !slices.Contains(d.Absent, o.member) {
				return fmt.Errorf("early agreement: it stays in view %d, and is alone in having had %v", d.ViewNumber, o.earlyID)
			}
		}
		return nil
	}
	id, sent := r.sends.byData[string(d.Data)]
	if sent != d.Early {
		return fmt.Errorf("early integrity: %v is marked early %v, and was sent so %v", d.Event, d.Early, sent)
	} else if !sent {
		return nil
	}
	return r.place(id, d)
}

func (r *EarlyReader) place(id earlyID, d *Delivery) error {
	if !d.Had {
		if err := r.Arrive(d.Member, d.Data); err != nil {
			return err
		}
	}
	switch i := slices.IndexFunc(r.owed, func(o owed) bool { return o.member == d.Member }); {
	case !r.had[id]:
		return fmt.Errorf("early agreement: %v is ordered, and never came", id)
	case i >= 0 && r.owed[i].earlyID == id:
		r.owed = slices.Delete(r.owed, i, i+1)
	case i >= 0:
		return fmt.Errorf("early agreement: %v is ordered in place of %v", id, r.owed[i].earlyID)
	}
	return nil
}

// Snapshot checks the moment at which the reader's state is taken.
func (r *EarlyReader) Snapshot() error {
	if len(r.owed) != 0 {
		return fmt.Errorf("early snapshot: the state after order %d also holds %v", r.order, r.owed[0].earlyID)
	}
	return nil
}

// Misled checks a suicide for a message that is never ordered. Call the result again once the history is whole.
func (r *EarlyReader) Misled(h *History) func() error {
	had := slices.Clone(r.owed)
	return func() error {
		for _, o := range had {
			if !slices.ContainsFunc(h.events, func(d Delivery) bool { return string(d.Data) == o.data }) {
				return nil
			}
		}
		return errors.New("early suicide: all that it had had is ordered")
	}
}
