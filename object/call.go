package object

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	"go.uber.org/atomic"

	"github.com/urgc/urgc/object/internal/calls"
	"github.com/urgc/urgc/uic"
)

// Caller is where a call comes from: a *Node, a client by way of Through, or the *Tx of
// an operation, which makes the call a nested one.
type Caller interface {
	// start sends the call, or settles p. With wait, the caller will wait at once.
	start(ctx context.Context, call *calls.Call, p *pending, wait bool)
}

// Call runs the operation at an object, and waits for its result.
func (op *Op[A, R]) Call(ctx context.Context, from Caller, object string, arg A) (R, error) {
	r := op.On(object, arg)
	All(r).start(ctx, from, true)
	return r.Wait(ctx)
}

// Start is Call without the wait. It blocks only while the group is not keeping up.
func (op *Op[A, R]) Start(ctx context.Context, from Caller, object string, arg A) *Request[R] {
	r := op.On(object, arg)
	All(r).start(ctx, from, false)
	return r
}

// On prepares a request, for All, Any or AtLeast.
func (op *Op[A, R]) On(object string, arg A) *Request[R] {
	r := &Request[R]{request{leg: calls.Leg{Object: object, Op: op.Name}}}
	if op.Keys != nil {
		r.leg.Keys = slices.Clone(op.Keys(arg))
		slices.Sort(r.leg.Keys)
		r.leg.Keys = slices.Compact(r.leg.Keys)
	}
	r.leg.Arg, r.err = encode(arg)
	if len(r.leg.Keys) > calls.MaxKeys {
		r.err = fmt.Errorf("%w: it has %d keys, so split it into calls of at most %d", uic.ErrTooLarge, len(r.leg.Keys), calls.MaxKeys)
	}
	r.err = cmp.Or(r.err, checkName(object), checkName(op.Name))
	return r
}

// Request is one operation at one object, as part of one call.
type Request[R any] struct{ request }

type request struct {
	leg   calls.Leg
	err   error // it cannot be sent
	call  *pending
	index int
}

// Part is any *Request.
type Part interface{ part() *request }

func (r *request) part() *request { return r }

// Wait returns the result once the call is over. It fails with ErrAborted if this request
// took no effect, even though the call succeeded. If ctx ends first, the call goes on
// and Wait may be called again.
func (r *Request[R]) Wait(ctx context.Context) (result R, err error) {
	outcome, err := r.call.wait(ctx)
	switch {
	case err != nil:
		return result, err
	case outcome.Answers == nil:
		return result, errorOf(outcome.Failure)
	}
	return resultOf[R](outcome.Answers[r.index])
}

func resultOf[R any](a calls.Answer) (result R, err error) {
	if a.Failure != nil {
		return result, errorOf(a.Failure)
	}
	if result, err = decode[R](a.Result); err != nil {
		err = outcomeUnknown(fmt.Errorf("the operation ran, but its result is not a %T: %w", result, err))
	}
	return result, err
}

// Plan is a call to several objects. The group decides its outcome, so a caller that
// dies holds nothing up.
type Plan struct {
	parts []Part
	need  int
	toAll bool
	call  *pending
}

// All is an atomic call: every request takes effect, or none does.
func All(requests ...Part) *Plan { return AtLeast(len(requests), requests...) }

// Any is an alternative call: the first request to succeed takes effect, and no other.
func Any(requests ...Part) *Plan { return AtLeast(1, requests...) }

// AtLeast is an r-of-n call: the first r requests to succeed take effect, and no other.
// If fewer succeed, none does.
func AtLeast(r int, requests ...Part) *Plan { return &Plan{parts: requests, need: r} }

// ToAll gives the responses to the objects too: once enough have succeeded, each of
// those runs its Op.Hear. If one of them fails, so does the call. The requests must be
// for one operation.
func (p *Plan) ToAll() *Plan {
	p.toAll = true
	return p
}

// Call makes the call, and waits for its outcome. Each Request then has its own.
func (p *Plan) Call(ctx context.Context, from Caller) error {
	p.start(ctx, from, true)
	return p.Wait(ctx)
}

// Start is Call without the wait. It blocks only while the group is not keeping up.
func (p *Plan) Start(ctx context.Context, from Caller) *Plan {
	p.start(ctx, from, false)
	return p
}

// Wait returns the outcome. If ctx ends first, the call goes on and Wait may be called again.
func (p *Plan) Wait(ctx context.Context) error {
	outcome, err := p.call.wait(ctx)
	if err != nil {
		return err
	}
	return errorOf(outcome.Failure)
}

func (p *Plan) start(ctx context.Context, from Caller, wait bool) {
	p.call = &pending{}
	call, err := p.prepare()
	if err == nil && from == nil {
		err = errNoCaller
	}
	if err != nil && !errors.Is(err, uic.ErrTooLarge) {
		err = fmt.Errorf("%w: %w", uic.ErrConfig, err)
	}
	if err = cmp.Or(err, context.Cause(ctx)); err == nil {
		from.start(ctx, call, p.call, wait)
		return
	}
	p.call.open()
	p.call.fail(notSent(err))
	if tx, nested := from.(*Tx); nested {
		tx.track(p.call)
	}
}

var (
	errNoCaller   = errors.New("the caller is nil")
	errNotStarted = errors.New("the call has not been started")
)

func (p *Plan) prepare() (call *calls.Call, err error) {
	call = &calls.Call{Legs: make([]calls.Leg, len(p.parts)), Need: p.need, ToAll: p.toAll}
	for i, part := range p.parts {
		if part == nil {
			err = errors.New("a request is nil: make each with On")
			continue
		}
		r := part.part()
		if r.call != nil {
			err = errors.New("a request can be part of one call only: make another with On")
			continue
		}
		r.call, r.index, call.Legs[i], err = p.call, i, r.leg, cmp.Or(err, r.err)
	}
	switch n := len(p.parts); {
	case err != nil:
	case n > calls.MaxLegs || p.need < 1 || p.need > n:
		err = fmt.Errorf("cannot call %d of %d objects: ask for at least 1, of at most %d", p.need, n, calls.MaxLegs)
	case call.Size() > calls.MaxValue:
		err = fmt.Errorf("%w: its arguments and keys have %d bytes, so split it into calls of at most %d", uic.ErrTooLarge, call.Size(), calls.MaxValue)
	case p.toAll && slices.ContainsFunc(call.Legs, func(l calls.Leg) bool { return l.Op != call.Legs[0].Op }):
		err = errors.New("the requests of a call to all must be for one operation, so that each can read the others' responses")
	}
	return call, err
}

// pending is a call that has been started.
type pending struct {
	done    chan struct{} // closed after outcome or err is set; a client needs none
	outcome calls.Outcome
	err     error
	// sent, if set, is a client's request, with so many legs.
	sent *uic.Call
	legs int
	// seen is set once somebody has been given the outcome.
	seen atomic.Bool
}

func (p *pending) open() { p.done = make(chan struct{}) }

func (p *pending) Settle(o calls.Outcome) {
	p.outcome = o
	close(p.done)
}

func (p *pending) fail(err error) {
	p.err = err
	close(p.done)
}

func (p *pending) wait(ctx context.Context) (calls.Outcome, error) {
	switch {
	case p == nil:
		return calls.Outcome{}, notSent(errNotStarted)
	case p.sent != nil:
		confirm, err := p.sent.Await(ctx)
		return outcomeOf(confirm, err, p.legs)
	case p.done == nil:
		return p.outcome, p.err
	}
	select {
	case <-p.done:
	case <-ctx.Done():
		select {
		case <-p.done:
		default:
			return calls.Outcome{}, outcomeUnknown(context.Cause(ctx))
		}
	}
	p.seen.Store(true)
	return p.outcome, p.err
}
