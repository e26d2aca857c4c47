package uic

import (
	"context"

	"github.com/urgc/urgc/clag"
	"github.com/urgc/urgc/internal/wire"
)

// ErrUnordered is the suicide of a member that has delivered an early message whose
// sender was lost before the group could order it. No member that stays has had it.
var ErrUnordered = clag.ErrUnordered

var (
	errEarlyClient = badConfig("only a member can send an early message: leave Early out")
	errEarlyKey    = badConfig("only the total order can tell a repeat: leave out Early or the idempotency key")
)

// admitEarly waits until the group can read an early message.
func (m *Member) admitEarly(ctx context.Context, msg *Message, special record) error {
	if special != nil {
		return notSent(errEarlyKey)
	}
	if err := m.checkRoom(msg); err != nil {
		return err
	}
	if m.sendQueue.earlyOn.Load() {
		return nil
	}
	err := m.awaitFeature(ctx, wire.FeatureEarly)
	m.sendQueue.earlyOn.Store(err == nil)
	return err
}

// addEarly takes an early message on its arrival.
func (q *receiveQueue) addEarly(e *clag.Event) {
	it := q.add(KindMessage, 0)
	it.Early, it.Sender, it.Subject, it.Data = true, e.Sender.Name, e.Subject, q.keep(e.Data, e.Given)
}

// addOrdered takes an early message at its place in the log, which may be its arrival too.
func (q *receiveQueue) addOrdered(e *clag.Event, ticket Ticket) {
	if !e.Had {
		q.addEarly(e)
	}
	it := q.add(KindOrdered, Order(e.Order))
	it.Early, it.Sender, it.Subject, it.Ticket = true, e.Sender.Name, e.Subject, ticket
	// A reader may write to what it is lent, so the two share nothing.
	it.Data = q.keep(e.Data, e.Given && e.Had)
}
