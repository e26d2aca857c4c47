// Package agree compares what several members delivered.
package agree

import (
	"bytes"
	"fmt"
	"maps"
	"slices"
)

// Event is one delivery: a view if View is not nil, otherwise a message.
type Event struct {
	Order  uint64
	View   []string
	Sender string
	Data   []byte
}

// shownData bounds how much of a message an error quotes.
const shownData = 48

// String describes the event in one short line.
func (e Event) String() string {
	switch {
	case e.View != nil:
		return fmt.Sprintf("view %q", e.View)
	case len(e.Data) > shownData:
		return fmt.Sprintf("message %q... (%d bytes) from %q", e.Data[:shownData], len(e.Data), e.Sender)
	default:
		return fmt.Sprintf("message %q from %q", e.Data, e.Sender)
	}
}

// Same compares all but the order numbers.
func (e Event) Same(o Event) bool {
	return (e.View == nil) == (o.View == nil) && slices.Equal(e.View, o.View) &&
		e.Sender == o.Sender && bytes.Equal(e.Data, o.Data)
}

// Check checks that every member's log is gapless, and that the logs hold the
// same event at each order number they share. A log may start late and end
// early, as those of joiners and crashed members do. The error names the
// difference with the lowest order number.
func Check(logs map[string][]Event) error {
	names := slices.Sorted(maps.Keys(logs))
	for _, name := range names {
		if err := gapless(name, logs[name]); err != nil {
			return err
		}
	}

	type witness struct {
		name  string
		event *Event
	}
	first := make(map[uint64]witness)
	var (
		difference error
		lowest     uint64
	)
	for _, name := range names {
		for i := range logs[name] {
			e := &logs[name][i]
			w, seen := first[e.Order]
			switch {
			case !seen:
				first[e.Order] = witness{name, e}
			case (difference == nil || e.Order < lowest) && !w.event.Same(*e):
				lowest = e.Order
				difference = fmt.Errorf("order %d differs: %s delivered %v, but %s delivered %v", e.Order, w.name, w.event, name, e)
			}
		}
	}
	return difference
}

func gapless(name string, log []Event) error {
	for i, e := range log {
		if e.Order == 0 {
			return fmt.Errorf("%s delivered %v with no order number", name, e)
		}
		if i > 0 && e.Order != log[i-1].Order+1 {
			return fmt.Errorf("%s delivered order %d straight after order %d", name, e.Order, log[i-1].Order)
		}
	}
	return nil
}
