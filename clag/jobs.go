package clag

import (
	"github.com/urgc/urgc/internal/client/jobs"
	"github.com/urgc/urgc/internal/wire"
)

// RefusalHost is a Host that sends messages with subjects.
type RefusalHost interface {
	// Refused takes the place of Deliver for one of the host's own messages that a full
	// queue has turned away. Caller is zero unless the record names one.
	Refused(caller wire.Nonce, why error)
}

// admits reports whether the work queues have room for a member's message.
func (a *applier) admits(caller wire.Nonce, subject, data []byte) bool {
	sender := a.source.member
	refusal := a.agent.Jobs().Admit(sender.Name, subject, data)
	if refusal.Problem == 0 {
		return true
	}
	if host, ok := a.sink.(RefusalHost); ok && a.isOwn() {
		host.Refused(caller, refusal.Err())
	}
	return false
}

func (a *applier) applyCommand(body []byte) error {
	var c jobs.Command
	if err := c.Decode(body); err != nil {
		return err
	}
	var outcome wire.Order
	if count, found := a.agent.Jobs().Run(&c); found {
		outcome = wire.Order(count + 1)
	}
	a.settle(c.Caller, outcome)
	return nil
}
