package uic

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"time"

	"github.com/urgc/urgc/internal/client/builtin"
	"github.com/urgc/urgc/internal/client/decisions"
	"github.com/urgc/urgc/internal/wire"
)

// decisionsPage is how many Member.Decisions takes at a time.
const decisionsPage = 256

var (
	// ErrUndecided means that nothing is decided under a name.
	ErrUndecided = errors.New("nothing is decided under that name")
	// ErrSuspected means that the group has agreed to go on without a broadcast.
	ErrSuspected = errors.New("the sender is suspected")

	errPatience = errors.New("out of patience")
)

// Decision is what the group has agreed on under a name.
type Decision struct {
	// Name is "@SENDER/NAME" for a broadcast.
	Name  string
	Value []byte
	// Proposer is the client or member whose proposal or suspicion came first.
	Proposer string
	// After is the last event before the decision, which takes no order number itself.
	After Order
	// Suspected says that a broadcast was given up. There is no Value then.
	Suspected bool
}

func decisionOf(d *decisions.Decision) Decision {
	return Decision{d.Name, append([]byte(nil), d.Value...), d.Proposer, Order(d.Order), d.Suspected}
}

// Propose is consensus: it returns the first proposal that the group has ordered under a
// name, which may be this one. It is safe to call again after any error. A name has 1 to 255
// bytes of printable text and does not start with "@", and a value has up to 1 MiB.
func (c *Client) Propose(ctx context.Context, name string, value []byte) (Decision, error) {
	return c.builtins().propose(ctx, wire.OpDecide, name, value)
}

// Propose is Client.Propose inside a member.
func (m *Member) Propose(ctx context.Context, name string, value []byte) (Decision, error) {
	return m.builtins().propose(ctx, wire.OpDecide, name, value)
}

// Decided returns the decision under a name, or ErrUndecided. It is linearizable.
func (c *Client) Decided(ctx context.Context, name string) (Decision, error) {
	return c.builtins().ask(ctx, decisions.Read, name)
}

// Decided is Client.Decided inside a member.
func (m *Member) Decided(ctx context.Context, name string) (Decision, error) {
	return m.builtins().ask(ctx, decisions.Read, name)
}

// DeleteDecision makes room, or returns ErrUndecided. The name can then be decided anew,
// so delete it only when nobody will propose under it again.
func (c *Client) DeleteDecision(ctx context.Context, name string) error {
	_, err := c.builtins().ask(ctx, decisions.Forget, name)
	return err
}

// DeleteDecision is Client.DeleteDecision inside a member.
func (m *Member) DeleteDecision(ctx context.Context, name string) error {
	_, err := m.builtins().ask(ctx, decisions.Forget, name)
	return err
}

// Broadcast is the sender's side of terminating broadcast: AwaitBroadcast gives data to
// all who await this client's Name and this name. If a suspicion was ordered first, it
// gives it to none, and the error is ErrSuspected. Only the first broadcast under a name counts.
func (c *Client) Broadcast(ctx context.Context, name string, data []byte) (Decision, error) {
	return c.builtins().propose(ctx, wire.OpBroadcast, name, data)
}

// Broadcast is Client.Broadcast inside a member.
func (m *Member) Broadcast(ctx context.Context, name string, data []byte) (Decision, error) {
	return m.builtins().propose(ctx, wire.OpBroadcast, name, data)
}

// AwaitBroadcast waits for a sender's Broadcast, and suspects the sender once patience has
// passed. Whichever the group orders first is the outcome for every caller, early or late:
// the data, or else ErrSuspected. The Decision is set in both cases.
func (c *Client) AwaitBroadcast(ctx context.Context, sender, name string, patience time.Duration) (Decision, error) {
	return c.builtins().awaitBroadcast(ctx, sender, name, patience)
}

// AwaitBroadcast is Client.AwaitBroadcast inside a member.
func (m *Member) AwaitBroadcast(ctx context.Context, sender, name string, patience time.Duration) (Decision, error) {
	return m.builtins().awaitBroadcast(ctx, sender, name, patience)
}

// Decisions yields those whose names sort after the given one, which may be empty, as far as
// this member has followed the log.
func (m *Member) Decisions(after string) iter.Seq[Decision] {
	return func(yield func(Decision) bool) {
		for last := after; ; {
			var page []*decisions.Decision
			m.driver.do(func() { page = m.machine.current.entity.Agent().Decisions().List(last, decisionsPage) })
			for _, d := range page {
				if last = d.Name; !yield(decisionOf(d)) {
					return
				}
			}
			if len(page) < decisionsPage {
				return
			}
		}
	}
}

func (b builtins) propose(ctx context.Context, kind wire.OpKind, name string, value []byte) (Decision, error) {
	switch err := builtin.CheckName(name); {
	case err != nil:
		return Decision{}, badRequest(err)
	case kind == wire.OpDecide && decisions.IsBroadcast(name):
		return Decision{}, badRequest(decisions.ErrReserved)
	case len(value) > decisions.MaxValue:
		return Decision{}, notSent(fmt.Errorf("%w: the value has %d bytes, and may have %d", ErrTooLarge, len(value), decisions.MaxValue))
	}
	return verdict(readDecision(b.call(ctx, kind, "", (&decisions.Op{Verb: decisions.Propose, Name: name, Value: value}).Append(nil))))
}

func (b builtins) ask(ctx context.Context, verb decisions.Verb, name string) (Decision, error) {
	if err := decisions.CheckName(name); err != nil {
		return Decision{}, badRequest(err)
	}
	return readDecision(b.call(ctx, wire.OpDecide, "", (&decisions.Op{Verb: verb, Name: name}).Append(nil)))
}

func (b builtins) awaitBroadcast(ctx context.Context, sender, name string, patience time.Duration) (Decision, error) {
	if err := builtin.CheckName(name); err != nil {
		return Decision{}, badRequest(err)
	}
	if !wire.ValidName(sender) {
		return Decision{}, badRequest(fmt.Errorf("%.40q is no sender: give the name of a client or a member", sender))
	}
	op := decisions.Op{Verb: decisions.Await, Name: decisions.BroadcastName(sender, name)}
	waiting, cancel := context.WithTimeoutCause(ctx, patience, errPatience)
	defer cancel()
	d, err := readDecision(b.wait(waiting, wire.OpDecide, op.Append(nil)))
	if errors.Is(err, errPatience) {
		d, err = b.ask(ctx, decisions.Suspect, op.Name)
	}
	return verdict(d, err)
}

func readDecision(answer []byte, err error) (Decision, error) {
	if err != nil {
		return Decision{}, err
	}
	switch d, err := decisions.ReadAnswer(answer); {
	case err != nil:
		return Decision{}, outcomeUnknown(err)
	case d == nil:
		return Decision{}, ErrUndecided
	default:
		return decisionOf(d), nil
	}
}

func verdict(d Decision, err error) (Decision, error) {
	if d.Suspected {
		err = fmt.Errorf("%w: %s gave up waiting for %s after event %d", ErrSuspected, d.Proposer, d.Name, d.After)
	}
	return d, err
}
