package judge

import (
	"fmt"
	"hash/fnv"
	"time"

	"github.com/urgc/urgc/internal/cli/agree"
	"github.com/urgc/urgc/internal/test/check"
)

// Step is what has happened at a replica.
type Step string

const (
	// Applied is an event of the order, or a timer's end.
	Applied Step = "applied"
	// Arrived is an early message on its arrival, and Placed is the same in the order.
	Arrived Step = "arrived"
	Placed  Step = "placed"
	Saved   Step = "saved"
	Loaded  Step = "loaded"
)

// Burst is how many early messages one caller sends.
const Burst = 2

// Event is one step of a replica of the service that has timers and early messages.
type Event struct {
	Step Step
	// Count numbers what is applied or placed. Order numbers would not do, since the clock takes some.
	Count, Digest uint64
	View          []string `json:",omitempty"`
	// Sender is the member of an early message, and Caller and Number tell which it is.
	Sender, Caller string `json:",omitempty"`
	Number         uint64 `json:",omitempty"`
}

// replicas holds every step of every replica against one history.
type replicas struct {
	digests map[uint64]uint64
	sends   check.EarlySends
	callers map[string]bool
	readers map[Guest]*reader
}

type reader struct {
	*check.EarlyReader
	count    uint64
	unplaced map[string]early // by data
}

type early struct {
	sender check.Process
	at     time.Duration
}

func newReplicas() *replicas {
	return &replicas{digests: map[uint64]uint64{}, callers: map[string]bool{}, readers: map[Guest]*reader{}}
}

func process(name string) check.Process {
	sum := fnv.New64a()
	_, _ = sum.Write([]byte(name)) // a hash never fails
	return check.Process(sum.Sum64())
}

// message gives an early message's data. It records the whole burst first, since the sender's report could come too late.
func (all *replicas) message(e Event) []byte {
	data := func(n uint64) []byte { return fmt.Append(nil, e.Caller, " ", n) }
	for n := uint64(1); n <= Burst && !all.callers[e.Caller]; n++ {
		all.sends.Add(process(e.Caller), data(n))
	}
	all.callers[e.Caller] = true
	return data(e.Number)
}

// take also tells whether an early message is certain to have come ahead of the log.
func (all *replicas) take(by Guest, e Event, at time.Duration) (ahead bool, err error) {
	r := all.readers[by]
	if r == nil || e.Step == Loaded {
		r = &reader{EarlyReader: check.NewEarlyReader(&all.sends), unplaced: map[string]early{}}
		all.readers[by] = r
	}
	switch e.Step {
	case Arrived:
		data := all.message(e)
		r.unplaced[string(data)] = early{process(e.Sender), at}
		err := r.Arrive(process(e.Sender), data)
		return r.Owed() > 1, err
	case Saved:
		return false, r.Snapshot()
	case Loaded:
		r.After(e.Count)
	default:
		if e.Count != r.count+1 {
			return false, fmt.Errorf("its replica went from event %d to %d", r.count, e.Count)
		}
		err = r.Deliver(all.delivery(r, e))
	}
	if digest, known := all.digests[e.Count]; known && digest != e.Digest {
		return false, fmt.Errorf("its replica differs from another after event %d", e.Count)
	}
	r.count, all.digests[e.Count] = e.Count, e.Digest
	return false, err
}

func (all *replicas) delivery(r *reader, e Event) *check.Delivery {
	d := &check.Delivery{Event: agree.Event{Order: e.Count, View: e.View, Sender: e.Sender}}
	if e.Step == Placed {
		d.Data, d.Member, d.Early, d.Had = all.message(e), process(e.Sender), true, true
		delete(r.unplaced, string(d.Data))
	}
	for _, name := range e.View {
		d.Processes = append(d.Processes, process(name))
	}
	// A sender that a view lacks may still have its vote, which a service cannot see. So agreement is left to unplaced.
	for _, m := range r.unplaced {
		d.Absent = append(d.Absent, m.sender)
	}
	return d
}

func (all *replicas) unplaced(g Guest, before time.Duration) string {
	if r := all.readers[g]; r != nil {
		for data, m := range r.unplaced {
			if m.at < before {
				return fmt.Sprintf("%s is alone in having had the early message %q, and goes on", g, data)
			}
		}
	}
	return ""
}
