package calls

import (
	"maps"
	"slices"

	"github.com/urgc/urgc/object/internal/precede"
)

// origin is the calls that this member's program has made from outside any operation.
type origin struct {
	host    Host
	catalog *catalog
	post    *post

	last    ticket
	pending map[Serial]ownCall
	// latest keeps this member's calls to each object in order, though some go early.
	latest map[string]precede.Clock

	// A host that is behind cannot tell that another has written since, in a later era. So an
	// early response counts only once a barrier has shown that its era had not ended when
	// the call was made. Calls share barriers: passed <= asked <= last.seq.
	asked, passed Serial
	held          []*message // the responses that wait for that
}

type ownCall struct {
	call   *Call
	waiter Waiter
	direct bool // the log does not have its request, so it ends with the era
}

func (o *origin) submit(call *Call, waiter Waiter) {
	o.last.seq++
	o.send(o.last.seq, ownCall{call: call, waiter: waiter})
}

func (o *origin) send(seq Serial, c ownCall) {
	class := o.catalog.class(c.call)
	c.direct = class == classDirect
	o.pending[seq] = c
	m := &message{kind: kindRequest, early: c.direct, ticket: ticket{o.last.origin, seq}, call: *c.call}
	if class == classReplicated {
		o.post.announce(m)
		return
	}
	if _, op := o.catalog.find(&c.call.Legs[0]); c.direct && op.ReadOnly {
		o.ask(seq) // now, so that the two round trips overlap
	}
	var after precede.Clock
	for _, leg := range c.call.Legs {
		after.Merge(o.latest[leg.Object])
	}
	for _, leg := range c.call.Legs {
		if o.catalog.objects[leg.Object] != nil {
			latest := o.latest[leg.Object]
			latest.Add(o.post.next(m.early))
			o.latest[leg.Object] = latest
		}
	}
	o.post.send(m, after) // MaxValue keeps it small enough
}

func (o *origin) ask(seq Serial) {
	if seq > o.asked {
		o.asked = o.last.seq
		o.host.Barrier(o.asked)
	}
}

// hear takes an early response to a direct call.
func (o *origin) hear(m *message) {
	switch c := (caller{ticket: m.ticket}); {
	case !o.answers(c):
	case m.logged || m.ticket.seq <= o.passed:
		o.settleOne(c, m.answer)
	default:
		o.ask(m.ticket.seq)
		o.held = append(o.held, m)
	}
}

func (o *origin) pass(upTo Serial) {
	held := o.held
	o.passed, o.held = upTo, nil
	for _, m := range held {
		o.hear(m)
	}
}

// begin sends the direct calls again. That is safe, since no response from an earlier era counts.
func (o *origin) begin() {
	o.latest, o.held = map[string]precede.Clock{}, nil
	for _, seq := range slices.Sorted(maps.Keys(o.pending)) {
		if c := o.pending[seq]; c.direct {
			o.send(seq, c)
		}
	}
}

// lose gives up on every call, and takes a new nonce.
func (o *origin) lose() {
	lost := Outcome{Failure: Fail(Lost, "this member lost its place in the group")}
	for _, seq := range slices.Sorted(maps.Keys(o.pending)) {
		o.pending[seq].waiter.Settle(lost)
	}
	clear(o.pending)
	o.last.origin++
}

// caller is whoever made a call from outside any operation.
type caller struct {
	client Order // of the request, if it is a client's
	ticket ticket
}

// answers reports whether this member has a use for the caller's outcome.
func (o *origin) answers(c caller) bool { return c.client != 0 || c.ticket.origin == o.last.origin }

func (o *origin) settle(c caller, outcome Outcome) {
	if c.client != 0 {
		o.host.Reply(c.client, outcome.encode())
	} else if own, ok := o.pending[c.ticket.seq]; ok && o.answers(c) {
		delete(o.pending, c.ticket.seq)
		own.waiter.Settle(outcome)
	}
}

func (o *origin) settleOne(c caller, a Answer) {
	if c.client != 0 {
		o.host.Reply(c.client, (&Outcome{a.Failure, []Answer{a}}).encode()) // apart, so that only the bytes are allocated
	} else if o.answers(c) {
		o.settle(c, Outcome{a.Failure, []Answer{a}})
	}
}
