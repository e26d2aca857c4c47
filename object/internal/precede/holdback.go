package precede

// Holdback keeps each message until its predecessors have been released. The zero
// value is empty.
type Holdback[T any] struct {
	released Clock       // with none missing
	beyond   map[ID]bool // released, but after one that is missing
	// Each held message is filed under one predecessor that it lacks.
	lacking map[ID][]held[T]
	logged  int // how many of those keys are in the Log
	size    int
	ready   []held[T]
}

type held[T any] struct {
	id      ID
	after   Clock
	message T
}

// Len counts the messages that wait.
func (h *Holdback[T]) Len() int { return h.size }

// Add takes a message that has arrived.
func (h *Holdback[T]) Add(id ID, after Clock, message T) {
	h.size++
	h.file(held[T]{id, after, message})
}

func (h *Holdback[T]) count(s Stream) uint64 {
	if int(s) < len(h.released) {
		return h.released[s]
	}
	return 0
}

func (h *Holdback[T]) file(m held[T]) {
	for s, count := range m.after {
		if need := (ID{Stream(s), count}); count > h.count(need.Stream) {
			if h.lacking == nil {
				h.lacking = map[ID][]held[T]{}
			}
			if need.Stream == Log && h.lacking[need] == nil {
				h.logged++
			}
			h.lacking[need] = append(h.lacking[need], m)
			return
		}
	}
	h.ready = append(h.ready, m)
}

func (h *Holdback[T]) wake(id ID) {
	woken := h.lacking[id]
	if delete(h.lacking, id); woken != nil && id.Stream == Log {
		h.logged--
	}
	for _, m := range woken {
		h.file(m)
	}
}

// Reach says that the log has been applied up to an order number.
func (h *Holdback[T]) Reach(order uint64) {
	from := h.count(Log)
	h.released.Add(ID{Log, order})
	for count := from + 1; count <= order && h.logged != 0; count++ {
		h.wake(ID{Log, count})
	}
}

// Next releases a message that need wait no longer, if there is one.
func (h *Holdback[T]) Next() (message T, ok bool) {
	if len(h.ready) == 0 {
		return message, false
	}
	m := h.ready[0]
	h.ready[0], h.ready = held[T]{}, h.ready[1:]
	h.size--
	if m.id.Count != h.count(m.id.Stream)+1 {
		if h.beyond == nil {
			h.beyond = map[ID]bool{}
		}
		h.beyond[m.id] = true
		return m.message, true
	}
	for id := m.id; id == m.id || h.beyond[id]; id.Count++ {
		delete(h.beyond, id)
		h.released.Add(id)
		h.wake(id)
	}
	return m.message, true
}
