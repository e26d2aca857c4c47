// Package claim is a client's side of a lock: it waits its turn, and then keeps a local
// deadline that passes before the group can give the lock to another. It is a plain state
// machine.
//
// The group takes a lock away only with its session, and a session outlives its last call
// by more than its lifetime in ticks. Of those only the first can have been proposed before
// the call was ordered. Each of the others comes from a member that has known the one
// before for a whole TickLength, however they bunch on their way here. So an answer shows
// that the lock is safe for one lifetime from when the call was made, not from when the
// answer came.
//
// A group that has taken another's place may know nothing of a holder, and so cannot go by
// its lifetime. So no holder counts on an answer for more than MaxLease, which such a
// group waits out.
package claim

import (
	"cmp"
	"errors"
	"fmt"
	"time"

	"github.com/urgc/urgc/internal/client/builtin"
	"github.com/urgc/urgc/internal/client/engine"
	"github.com/urgc/urgc/internal/client/locks"
	"github.com/urgc/urgc/internal/client/sessions"
	"github.com/urgc/urgc/internal/wire"
)

const (
	// MaxLease is the longest that an answer is counted on, however long the session lives.
	MaxLease = 10 * time.Second
	// The deadline leaves one part in driftShare of the lease, for clocks that run at different rates.
	driftShare = 20
	// Renewals is how many there are in one lease.
	Renewals = 8
)

// Why a claim has ended.
var (
	ErrLocked = errors.New("another has the lock")
	ErrLost   = errors.New("the lock may be lost")

	errLate = fmt.Errorf("%w: the group did not renew it in time", ErrLost)
)

// Claim is one turn at a lock.
type Claim struct {
	// Changed is called when the claim is granted, and when it ends. It must not call the entity.
	Changed func()
	// Bound, if set, stands in for MaxLease, so that a short simulation sees grants.
	Bound time.Duration

	entity   *engine.Entity
	op       locks.Op
	call     *engine.Call // under way, or nil
	askedAt  wire.Time    // of the latest call
	token    locks.Token
	deadline wire.Time // zero until it is granted
	err      error
	release  *engine.Call
}

// Start asks for a lock. The ticket must be new in the session, and the feature on.
// Of the era, the caller gives the date.
func (c *Claim) Start(now wire.Time, e *engine.Entity, op locks.Op) {
	op.Embargo = builtin.TicksIn(c.bound(), sessions.TickLength)
	op.Era.Group, op.Era.Age = e.Group(), wire.Ticks(e.GroupAge(now)/sessions.TickLength)
	c.entity, c.op = e, locks.Op{Name: op.Name, Ticket: op.Ticket}
	c.call, c.askedAt = c.send(op), now
	e.Go(c)
}

func (c *Claim) bound() time.Duration { return cmp.Or(c.Bound, MaxLease) }

// lease is for how long after a call its answer is counted on.
func (c *Claim) lease() time.Duration { return min(c.entity.Lifetime(), c.bound()) }

func (c *Claim) send(op locks.Op) *engine.Call {
	call := &engine.Call{K: 1, Waits: op.Verb == locks.Acquire}
	c.entity.Builtin(call, wire.OpLock, "", op.Append(nil))
	return call
}

// Explain adds to the failure of a claim, if the group is too young to have granted it.
func (c *Claim) Explain(now wire.Time, failure error) error {
	if c.entity.GroupAge(now) <= c.bound() {
		return fmt.Errorf("%w: the group has just been founded, forced or restored, and grants no lock for %v, "+
			"since a holder from before may still count on it", failure, c.bound())
	}
	return failure
}

// Granted reports whether the lock is held, or was.
func (c *Claim) Granted() bool { return c.deadline != 0 }

// Token is that of the grant.
func (c *Claim) Token() locks.Token { return c.token }

// Deadline is until when nobody else can have the lock, unless Err says otherwise.
func (c *Claim) Deadline() wire.Time { return c.deadline }

// Err is nil while the claim waits or holds.
func (c *Claim) Err() error { return c.err }

// Check ends the claim if its deadline has passed. A process that was paused must not
// wait for its next step to learn that.
func (c *Claim) Check(now wire.Time) {
	if c.Granted() && now >= c.deadline {
		c.Stop(errLate)
	}
}

// Stop ends the claim, and hands back whatever it has or is about to get. The call that
// does so is nil if none is needed.
func (c *Claim) Stop(cause error) *engine.Call {
	if c.err != nil {
		return c.release
	}
	if c.call != nil {
		c.entity.Cancel(c.call, cause)
	}
	if c.token != 0 || c.call.Sent() {
		c.op.Verb = locks.Release
		c.release = c.send(c.op)
	}
	c.finish(cause)
	return c.release
}

// End is for the entity.
func (c *Claim) End(cause error) {
	if c.Granted() {
		cause = fmt.Errorf("%w: %w", ErrLost, cause)
	}
	c.finish(cause)
}

func (c *Claim) finish(cause error) {
	if c.err == nil {
		c.err = cause
		c.Changed()
	}
}

// Step is for the entity.
func (c *Claim) Step(now wire.Time) (next wire.Time, done bool) {
	if c.Check(now); c.err == nil && c.call != nil && c.call.Over() {
		c.hear(now)
	}
	renewAt := c.askedAt + c.lease()/Renewals
	switch {
	case c.err != nil:
		return wire.Never, true
	case c.call == nil && now < renewAt:
		return renewAt, false
	case c.call == nil:
		c.op.Verb = locks.Renew
		c.call, c.askedAt = c.send(c.op), now
	}
	if !c.Granted() {
		return wire.Never, false
	}
	return c.deadline, false
}

func (c *Claim) hear(now wire.Time) {
	token, err := tokenOf(c.call)
	switch {
	case err != nil:
		c.End(err)
		return
	case token == 0 && c.token == 0:
		c.finish(c.Explain(now, ErrLocked))
		return
	case token == 0:
		c.End(errors.New("the group no longer has it"))
		return
	}
	c.call, c.token = nil, token
	// After a long wait for its turn, the first call says little: renew before the grant.
	lease, was := c.lease(), c.Granted()
	if was || now-c.askedAt < lease/2 {
		if c.deadline = c.askedAt + lease - lease/driftShare; !was {
			c.Changed()
		}
	}
}

func tokenOf(call *engine.Call) (locks.Token, error) {
	if call.Err != nil {
		return 0, call.Err
	}
	answer, err := builtin.ReadAnswer(call.Answers[0].Reply)
	if err != nil {
		return 0, err
	}
	return locks.ReadToken(answer)
}
