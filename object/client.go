package object

import (
	"context"
	"errors"

	"github.com/urgc/urgc/object/internal/calls"
	"github.com/urgc/urgc/uic"
)

// Through lets a client of the group call its objects.
func Through(client *uic.Client) Caller { return clientCaller{client} }

type clientCaller struct{ client *uic.Client }

func (c clientCaller) start(ctx context.Context, call *calls.Call, p *pending, wait bool) {
	msg, legs := uic.Message{Data: call.Encode()}, len(call.Legs)
	if wait {
		confirm, err := c.client.Request(ctx, msg)
		if p.outcome, err = outcomeOf(confirm, err, legs); err != nil {
			p.fail(err)
		} else {
			p.Settle(p.outcome)
		}
		return
	}
	sent, err := c.client.Submit(ctx, msg)
	if err != nil {
		p.fail(err)
		return
	}
	p.fetch = func(ctx context.Context) (calls.Outcome, error) {
		confirm, err := sent.Await(ctx)
		return outcomeOf(confirm, err, legs)
	}
}

func outcomeOf(confirm uic.Confirm, err error, legs int) (calls.Outcome, error) {
	switch {
	case errors.Is(err, uic.ErrNoReply):
		return calls.Outcome{}, outcomeUnknown(err) // delivery does not say whether it committed
	case err != nil:
		return calls.Outcome{}, err
	}
	outcome, err := calls.DecodeOutcome(confirm.Reply, legs)
	if err != nil {
		return calls.Outcome{}, abortError{calls.Fail(calls.Unknown, "the member %q serves no objects: check the client's Cluster and Key", confirm.Member)}
	}
	return outcome, nil
}
