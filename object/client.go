package object

import (
	"context"
	"errors"
	"fmt"

	"github.com/urgc/urgc/object/internal/calls"
	"github.com/urgc/urgc/uic"
)

// Through lets a client of the group call its objects.
func Through(client *uic.Client) Caller {
	if client == nil {
		return nil // a call then says so
	}
	return clientCaller{client}
}

type clientCaller struct{ client *uic.Client }

func (c clientCaller) start(ctx context.Context, call *calls.Call, p *pending, wait bool) {
	msg := uic.Message{Data: call.Encode()}
	if p.legs = len(call.Legs); !wait {
		p.sent, p.err = c.client.Submit(ctx, msg)
		return
	}
	confirm, err := c.client.Request(ctx, msg)
	p.outcome, p.err = outcomeOf(confirm, err, p.legs)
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
		// It is not ErrAborted, since whatever runs there has applied the call's bytes.
		return calls.Outcome{}, outcomeUnknown(fmt.Errorf("the member %q serves no objects, and took the call for a message: check the client's Cluster and Key", confirm.Member))
	}
	return outcome, nil
}
