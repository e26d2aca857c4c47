package precede

import "github.com/urgc/urgc/object/internal/schedule"

// Stream is one sender's messages of one sort.
type Stream uint8

// Log is the stream of the total order, whose counts are order numbers.
const Log Stream = 0

// ID names a message by its stream, and its count there from 1.
type ID struct {
	Stream Stream
	Count  uint64
}

// Clock names the predecessors of a message: for each stream, all up to a count.
type Clock []uint64

// Add makes id a predecessor.
func (c *Clock) Add(id ID) {
	if short := int(id.Stream) + 1 - len(*c); short > 0 {
		*c = append(*c, make(Clock, short)...)
	}
	(*c)[id.Stream] = max((*c)[id.Stream], id.Count)
}

// Merge adds all of other.
func (c *Clock) Merge(other Clock) {
	for s := len(other) - 1; s >= 0; s-- {
		c.Add(ID{Stream(s), other[s]})
	}
}

// traffic is the messages of some operations, by type.
type traffic struct{ sent, received [Types]Clock }

func (t *traffic) merge(other *traffic) {
	for i := range Types {
		t.sent[i].Merge(other.sent[i])
		t.received[i].Merge(other.received[i])
	}
}

// Trace follows one run of an operation.
type Trace struct {
	own     traffic
	earlier traffic // of the conflicting operations that ended before it began
}

// Receive notes the operation's request, or a response to a call that it made.
func (t *Trace) Receive(typ Type, id ID) { t.own.received[typ].Add(id) }

// Send notes a message, and returns its significant predecessors. A receiver holds
// those for their own, so the relation is transitive without their being listed.
func (t *Trace) Send(typ Type, id ID) (after Clock) {
	for first := range Type(Types) {
		after.Merge(t.own.sent[first])
		if sendSend.orders(first, typ) {
			after.Merge(t.earlier.sent[first])
		}
		if receiveSend.orders(first, typ) {
			after.Merge(t.own.received[first])
		}
		if receiveLaterSend.orders(first, typ) {
			after.Merge(t.earlier.received[first])
		}
	}
	t.own.sent[typ].Add(id)
	return after
}

// buckets bounds a History. Keys that share a bucket count as one, which can only
// make a message wait for more.
const buckets = 256

// History is the traffic of the operations that have ended at one object.
type History struct {
	table schedule.Table
	modes []modeHistory
}

type modeHistory struct {
	all   traffic
	byKey [buckets]*traffic
}

// NewHistory returns an empty history.
func NewHistory(table schedule.Table) *History {
	return &History{table, make([]modeHistory, len(table.Conflicts))}
}

func bucket(key string) (sum uint32) {
	for i := range len(key) { // the hash packages would copy the key
		sum = 31*sum + uint32(key[i])
	}
	return sum % buckets
}

// Begin starts the trace of an operation. Those that still run are interleaved with
// it, and so do not precede it.
func (h *History) Begin(mode schedule.Mode, keys []string) *Trace {
	t := &Trace{}
	for other := range h.table.Conflicts[mode].All {
		if !h.table.Keyed.Has(mode) || !h.table.Keyed.Has(other) {
			t.earlier.merge(&h.modes[other].all)
			continue
		}
		for _, key := range keys {
			if past := h.modes[other].byKey[bucket(key)]; past != nil {
				t.earlier.merge(past)
			}
		}
	}
	return t
}

// End records an operation's messages, once it has sent the last.
func (h *History) End(mode schedule.Mode, keys []string, t *Trace) {
	h.each(mode, keys, func(past *traffic) { past.merge(&t.own) })
}

// Passed records an operation that has sent nothing from here, and received only id.
func (h *History) Passed(mode schedule.Mode, keys []string, typ Type, id ID) {
	h.each(mode, keys, func(past *traffic) { past.received[typ].Add(id) })
}

func (h *History) each(mode schedule.Mode, keys []string, note func(*traffic)) {
	m := &h.modes[mode]
	note(&m.all)
	for _, key := range keys {
		past := &m.byKey[bucket(key)]
		if *past == nil {
			*past = &traffic{}
		}
		note(*past)
	}
}
