// Package check holds what members delivered against the guarantees, with no
// knowledge of the protocol.
package check

import (
	"bytes"
	"cmp"
	"fmt"
	"hash/fnv"
	"slices"

	"github.com/urgc/urgc/internal/cli/agree"
)

// Process is one incarnation.
type Process uint64

// State is a digest of every event up to one order number. It plays the part of
// an application's state.
type State uint64

// Delivery is an event as the process that delivers it sees it.
type Delivery struct {
	agree.Event
	From       Process   // of a message
	ViewNumber uint64    // of a view
	Processes  []Process // of a view
	Absent     []Process // the voters that a view lacks
	Member     Process   // of which From is one run
	Early, Had bool      // as in clag.Event
	Subject    string
	Session    uint64 // of a client's message
	Table      uint32 // a digest of the sessions, queues and registry after it
}

// After returns the state that follows s when d is applied.
func (s State) After(d *Delivery) State {
	sum := fnv.New64a()
	_, _ = sum.Write(d.Data[:min(len(d.Data), 32)]) // a hash never fails
	return (s*1099511628211 ^ State(sum.Sum64())) + State(d.Order)
}

// Sends records what every process has sent, and when it was cut off. Its zero
// value is ready.
type Sends struct {
	// Branched says that a copied disk has split the history, so that a message
	// may have been sent after events that another branch lacks.
	Branched bool

	by    map[Process][]sent
	runOf map[Process]Process
	side  []Process // of the partition in force, if any
	twins []Process
	epoch int // counts partitions and healings
}

type sent struct {
	data     []byte
	after    uint64 // the last order number that its sender had delivered
	epoch    int
	optional bool // a full queue may refuse it
}

// Add records a message, which must not change afterwards.
func (s *Sends) Add(by Process, data []byte, after uint64) {
	if s.by == nil {
		s.by = map[Process][]sent{}
	}
	s.by[by] = append(s.by[by], sent{data: data, after: after, epoch: s.epoch})
}

// Rerun says that a process is one run of a durable member. The runs share a place
// in the views, and each has its own messages.
func (s *Sends) Rerun(run, member Process) {
	if s.runOf == nil {
		s.runOf = map[Process]Process{}
	}
	if s.runOf[run] = member; slices.Contains(s.side, member) {
		s.Partition(nil) // it starts on the other side
	}
}

// Succeed says that a member goes on under another identity, in the same place.
func (s *Sends) Succeed(old, next Process) {
	if slices.Contains(s.side, old) {
		s.side = append(s.side, next)
	}
}

// Twin says that a member runs twice, and so may be on both sides of a partition.
func (s *Sends) Twin(member Process) { s.twins = append(s.twins, member) }

func (s *Sends) member(p Process) Process { return cmp.Or(s.runOf[p], p) }

// Partition says that from now on nothing passes between side and the rest. With
// nil it says that something may.
func (s *Sends) Partition(side []Process) {
	s.side, s.epoch = nil, s.epoch+1
	for _, p := range side {
		s.side = append(s.side, s.member(p))
	}
}

// History is the one order of one group. It holds each delivery of every process
// against it as it happens, so a process that dies the next instant counts in full.
type History struct {
	sends *Sends
	// A joiner can deliver the view that admits it while slower readers have yet
	// to deliver what comes before, so events can have holes, of order zero.
	events []Delivery
	last   map[Process]uint64 // order number delivered
	seen   map[Process]int    // messages in events

	// The events before the first hole have been read in sequence.
	states []State
	view   Delivery
	count  map[Process]int
}

// NewHistory returns an empty history of the messages in sends.
func NewHistory(sends *Sends) *History {
	return &History{
		sends: sends, states: []State{0},
		last: map[Process]uint64{}, seen: map[Process]int{}, count: map[Process]int{},
	}
}

// Len is the highest order number that anyone has delivered.
func (h *History) Len() uint64 { return uint64(len(h.events)) }

// Events is the order so far.
func (h *History) Events() []Delivery { return h.events }

// Unordered counts the messages of p that nobody has delivered.
func (h *History) Unordered(p Process) int { return len(h.sends.by[p]) - h.seen[p] }

// Restore checks the state with which a process starts after an order number.
func (h *History) Restore(p Process, order uint64, state State) error {
	if order >= uint64(len(h.states)) || h.states[order] != state {
		return fmt.Errorf("state transfer: the snapshot is not the state after order %d", order)
	}
	h.last[p] = order
	return nil
}

// Replay says that a process reads its log from after an order number.
func (h *History) Replay(p Process, after uint64) { h.last[p] = after }

// Deliver checks one delivery by p.
func (h *History) Deliver(p Process, d Delivery) error {
	last, begun := h.last[p]
	switch {
	case !begun && !slices.Contains(d.Processes, h.sends.member(p)):
		return fmt.Errorf("silent gap: begins with %v at order %d, not with the view that admits it", d.Event, d.Order)
	case begun && d.Order != last+1, d.Order == 0:
		return fmt.Errorf("silent gap: order %d follows %d", d.Order, last)
	}
	h.last[p] = d.Order
	for h.Len() < d.Order {
		h.events = append(h.events, Delivery{})
	}
	first := &h.events[d.Order-1]
	if first.Order == 0 {
		return h.record(d)
	}
	if !first.Same(d.Event) || first.From != d.From || first.ViewNumber != d.ViewNumber || !slices.Equal(first.Processes, d.Processes) {
		return fmt.Errorf("agreement: order %d is %v here, and was %v elsewhere", d.Order, d.Event, first.Event)
	}
	if first.Subject != d.Subject || first.Session != d.Session || first.Table != d.Table {
		return fmt.Errorf("agreement: at order %d the subject, the sessions or the queues differ", d.Order)
	}
	return nil
}

func (h *History) record(d Delivery) error {
	d.Data = bytes.Clone(d.Data)
	h.events[d.Order-1] = d
	if d.View == nil {
		h.seen[d.From]++
	}
	for next := len(h.states) - 1; next < len(h.events) && h.events[next].Order != 0; next++ {
		if err := h.read(&h.events[next]); err != nil {
			return err
		}
		h.states = append(h.states, h.states[next].After(&h.events[next]))
	}
	return nil
}

// read holds an event against all those before it.
func (h *History) read(d *Delivery) error {
	if d.View != nil {
		if d.ViewNumber != h.view.ViewNumber+1 {
			return fmt.Errorf("views: view %d follows view %d", d.ViewNumber, h.view.ViewNumber)
		}
		h.view = *d
		return nil
	}
	h.passRefused(d)
	all, n := h.sends.by[d.From], h.count[d.From]
	switch {
	case n == len(all) || !bytes.Equal(all[n].data, d.Data):
		return fmt.Errorf("integrity or FIFO: %v is not its sender's message %d", d.Event, n+1)
	case d.Order <= all[n].after && !h.sends.Branched:
		return fmt.Errorf("causality: %v has order %d, but was sent after %d", d.Event, d.Order, all[n].after)
	case d.Session != 0: // a client is in no view
	case !slices.Contains(h.view.Processes, h.sends.member(d.From)):
		return fmt.Errorf("views: the sender of %v is not in view %d", d.Event, h.view.ViewNumber)
	case all[n].epoch == h.sends.epoch && h.inMinority(h.sends.member(d.From)):
		return fmt.Errorf("minority: %v was sent and delivered in a minority", d.Event)
	}
	h.count[d.From]++
	return nil
}

func (h *History) inMinority(p Process) bool {
	return (!h.sends.isOn(true, p) || h.isMinority(true)) && (!h.sends.isOn(false, p) || h.isMinority(false))
}

// isOn reports whether a member is on the side that Partition named, or on the other.
func (s *Sends) isOn(named bool, member Process) bool {
	return slices.Contains(s.side, member) == named || !named && slices.Contains(s.twins, member)
}

func (h *History) isMinority(named bool) bool {
	with := 0
	for _, q := range h.view.Processes {
		if h.sends.isOn(named, q) {
			with++
		}
	}
	// Absent voters can go with no event, so only those on its own side are sure to count.
	voters := len(h.view.Processes)
	for _, q := range h.view.Absent {
		if h.sends.isOn(named, q) {
			with, voters = with+1, voters+1
		}
	}
	return 2*with <= voters
}

// Fork returns the history that a survivor takes into a new group: all up to its
// own last delivery.
func (h *History) Fork(survivor Process) (*History, error) {
	fork := NewHistory(h.sends)
	fork.last[survivor] = h.last[survivor]
	fork.events = make([]Delivery, h.last[survivor])
	for _, d := range h.events[:h.last[survivor]] {
		if d.Order != 0 {
			if err := fork.record(d); err != nil {
				return nil, err
			}
		}
	}
	return fork, nil
}
