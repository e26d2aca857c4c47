package check

import (
	"bytes"
	"fmt"
	"regexp"
	"slices"
	"strings"

	"github.com/urgc/urgc/internal/cli/agree"
)

// Confirm checks what a client was told of a request. An order number that nobody
// has delivered yet passes, since a joiner can confirm what slower members have
// still to read.
func (h *History) Confirm(client Process, order uint64, data []byte) error {
	if d := h.at(order); d != nil && (d.From != client || !bytes.Equal(d.Data, data)) {
		return fmt.Errorf("confirm: order %d is %v, and not that request", order, d.Event)
	}
	return nil
}

func (h *History) at(order uint64) *Delivery {
	if order > h.Len() || h.events[order-1].Order == 0 {
		return nil
	}
	return &h.events[order-1]
}

// Subscription is what a subscriber asked for, and what it has been shown.
type Subscription struct {
	Pattern string
	Shared  bool // it gets only its turns in a queue
	From    uint64
	Seen    []Sighting
}

// Sighting is a message or, if GapFrom is set, the gap from there to its order number.
type Sighting struct {
	agree.Event
	Subject string
	GapFrom uint64
}

// matcher owes nothing to the product's own way of matching.
func matcher(pattern string) *regexp.Regexp {
	return regexp.MustCompile("^" + strings.NewReplacer(`/\*\*`, `(/[^/]+)*`, `/\*`, `/[^/]+`).Replace(regexp.QuoteMeta(pattern)) + "$")
}

// Subscription checks that a subscriber saw what fits its pattern and nothing else,
// in order, and was told of all that it missed.
func (h *History) Subscription(s Subscription) error {
	pattern, next := matcher(s.Pattern), s.From
	fits := func(d *Delivery) bool { return d.Subject != "" && pattern.MatchString(d.Subject) }
	for _, seen := range s.Seen {
		first := seen.Order
		if seen.GapFrom != 0 {
			first = seen.GapFrom
		}
		if first < next || seen.Order < first {
			return fmt.Errorf("subscription: order %d comes when %d is past", first, next-1)
		}
		for ; next < first && !s.Shared; next++ {
			if d := h.at(next); d != nil && fits(d) {
				return fmt.Errorf("subscription: %v was missed in silence", d.Event)
			}
		}
		if d := h.at(seen.Order); seen.GapFrom == 0 && d != nil && (!fits(d) || !d.Same(seen.Event) || d.Subject != seen.Subject) {
			return fmt.Errorf("subscription: it saw %v, where the group has %v on %q", seen.Event, d.Event, d.Subject)
		}
		next = seen.Order + 1
	}
	return nil
}

// Queue checks that no message went to two of a queue's subscribers. If it is
// steady, none of them ever left or missed a message. Then, for as long as all were
// there, every message must have gone to one of them, in rotation.
func (h *History) Queue(subscribers []Subscription, steady bool) error {
	consumers := map[uint64]int{}
	from, to := uint64(1), h.Len()
	for i, s := range subscribers {
		for _, seen := range s.Seen {
			if _, taken := consumers[seen.Order]; taken && seen.GapFrom == 0 {
				return fmt.Errorf("order %d went to two subscribers", seen.Order)
			} else if seen.GapFrom == 0 {
				consumers[seen.Order] = i
			}
		}
		if steady {
			from, to = max(from, s.From), min(to, s.Seen[len(s.Seen)-1].Order)
		}
	}
	if !steady || len(subscribers) == 0 {
		return nil
	}
	var recent []int
	for order, pattern := from, matcher(subscribers[0].Pattern); order <= to && h.at(order) != nil; order++ {
		if subject := h.at(order).Subject; subject == "" || !pattern.MatchString(subject) {
			continue
		}
		consumer, taken := consumers[order]
		if !taken || slices.Contains(recent, consumer) {
			return fmt.Errorf("order %d went to nobody, or out of turn", order)
		}
		recent = append(recent, consumer)
		recent = recent[max(0, len(recent)-len(subscribers)+1):]
	}
	return nil
}
