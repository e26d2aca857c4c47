package check

import (
	"bytes"
	"fmt"
	"slices"
)

// WorkQueue is what the workers of one queue have seen and said.
type WorkQueue struct {
	Pattern string
	// After is the last event before its first worker joined.
	After uint64
	Seen  []Try
}

// Try is one job at one worker.
type Try struct {
	Order  uint64
	Data   []byte
	Number uint64
	// Retried says that an operator may have given the job all its tries again.
	Retried bool
	Acked   bool
}

// Acked reports whether some worker has acknowledged a message.
func (q *WorkQueue) Acked(order uint64) bool {
	return slices.ContainsFunc(q.Seen, func(t Try) bool { return t.Order == order && t.Acked })
}

// Jobs checks that each job was a message that fits the queue, and that no try of it went
// to two workers. If the queue says that it is empty up to an order number, each such
// message must have been acknowledged.
func (h *History) Jobs(q *WorkQueue, emptyUpTo uint64) error {
	pattern := matcher(q.Pattern)
	fits := func(d *Delivery) bool { return d.Order > q.After && d.Subject != "" && pattern.MatchString(d.Subject) }
	tried, acked := map[[2]uint64]bool{}, map[uint64]bool{}
	for _, t := range q.Seen {
		if d := h.at(t.Order); d != nil && (!bytes.Equal(d.Data, t.Data) || !pattern.MatchString(d.Subject)) {
			return fmt.Errorf("jobs: job %d is not the message %v", t.Order, d.Event)
		}
		key := [2]uint64{t.Order, t.Number}
		if tried[key] && !t.Retried {
			return fmt.Errorf("jobs: try %d of job %d was dealt twice", t.Number, t.Order)
		}
		tried[key], acked[t.Order] = true, acked[t.Order] || t.Acked
	}
	for order := q.After + 1; order <= emptyUpTo; order++ {
		if d := h.at(order); d != nil && fits(d) && !acked[order] {
			return fmt.Errorf("jobs: job %d is lost: %v", order, d.Event)
		}
	}
	return nil
}

// Refused checks that a message which was refused is nowhere in the order.
func (h *History) Refused(client Process, data []byte) error {
	if i := slices.IndexFunc(h.events, func(d Delivery) bool { return d.From == client && bytes.Equal(d.Data, data) }); i >= 0 {
		return fmt.Errorf("jobs: %v was refused, and yet delivered", h.events[i].Event)
	}
	return nil
}

// MayRefuse says that the group need not deliver the latest message of a process.
func (s *Sends) MayRefuse(by Process) { s.by[by][len(s.by[by])-1].optional = true }

// passRefused moves a sender's count past what may have been refused, up to a message.
func (h *History) passRefused(d *Delivery) {
	all := h.sends.by[d.From]
	for n := h.count[d.From]; n < len(all) && all[n].optional && !bytes.Equal(all[n].data, d.Data); n++ {
		h.count[d.From]++
	}
}
