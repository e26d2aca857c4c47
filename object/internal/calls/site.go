package calls

import (
	"slices"

	"github.com/urgc/urgc/object/internal/precede"
)

// site is this member's place in the group: what the ledger and the jobs both need.
type site struct {
	host Host
	name string
	// ready holds once the log has this life's hello. Until then it only follows the log.
	ready   bool
	catalog catalog
	post    post
	origin  origin
	runner  *runner
}

func (s *site) newJob(leg *Leg, op *Op, class class, id precede.ID) *Job {
	j := s.runner.blank()
	j.Leg, j.site, j.runner, j.op, j.class, j.id = *leg, s, s.runner, *op, class, id
	return j
}

// refusals returns a response for each leg that has nowhere to go.
func (s *site) refusals(at path, call *Call) (responses []*message) {
	for i := range call.Legs {
		if f := s.catalog.route(&call.Legs[i]).failure; f != nil {
			responses = append(responses, &message{kind: kindResponse, path: at.leg(i).round(false), answer: Answer{Failure: f}})
		}
	}
	return responses
}

// reach says which of a request's legs to queue. Where an object has several hosts, the
// log gives the order. Where it has one, significant precedence does.
type reach uint8

const (
	agreed reach = 1 << iota
	direct
)

// dispatch queues a transaction's request at the objects that this member hosts.
func (s *site) dispatch(tx *transaction, at path, call *Call, heard []Answer, id precede.ID, which reach) {
	var second *Round
	if heard != nil {
		second = &Round{call.Legs, heard}
	}
	for i := range call.Legs {
		r := s.catalog.route(&call.Legs[i])
		switch {
		case r.op == nil, r.direct() && which&direct == 0, !r.direct() && which&agreed == 0:
		case !r.schema.Everywhere && (!s.ready || !slices.Contains(r.hosts, s.name)):
		case heard != nil && !slices.ContainsFunc(heard, func(a Answer) bool { return a.Leg == i && a.Failure == nil }):
		default:
			j := s.newJob(&call.Legs[i], r.op, classTransaction, id)
			j.tx, j.path, j.Second = tx, at.leg(i).round(heard != nil), second
			j.here = s.ready && tx.executor(r.listing) == s.name
			s.runner.add(j, false)
		}
	}
}

// replicate queues an operation that every member runs. A read is run only where its
// result is wanted, but has its place everywhere, so that the queues stay alike.
func (s *site) replicate(leg *Leg, op *Op, order Order, c caller) {
	j := s.newJob(leg, op, classReplicated, logID(order))
	j.caller, j.here = c, !op.ReadOnly || s.origin.answers(c)
	s.runner.add(j, false)
}

// serve queues a direct call, if this member is its host.
func (s *site) serve(a arrival) {
	leg := &a.call.Legs[0]
	if l, op := s.catalog.find(leg); s.catalog.class(&a.call) == classDirect && l.hosts[0] == s.name {
		j := s.newJob(leg, op, classDirect, a.id)
		j.caller.ticket, j.path, j.here = a.ticket, rootCall.leg(0).round(false), true
		s.runner.add(j, false)
	}
}

// abort asks the group to end a transaction, unless it is decided first.
func (s *site) abort(tx *transaction, why *Failure) {
	if !tx.aborting {
		tx.aborting = true
		s.post.announce(&message{kind: kindAbort, tx: tx.order, answer: Answer{Failure: why}})
	}
}
