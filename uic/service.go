package uic

import (
	"context"
	"errors"
	"time"
)

// leavePatience covers the exclusion of a crashed member, should that come first.
const leavePatience = 7 * time.Second

var errNoSnapshot = errors.New("no member gave this one a snapshot, so it cannot serve: run the same service on every member")

// Service is a deterministic state machine. Its methods are called one at a time.
type Service interface {
	State
	// Apply takes the next KindMessage, KindView or KindSessionEnded. What it does
	// must depend on nothing but those and its state. Each message with a Session
	// needs one call of reply with its order number, now or in a later Apply.
	Apply(ind Indication, reply func(request Order, data []byte))
}

// Serve runs one replica of a service until ctx ends, and then leaves the group and
// returns nil. A replica that starts late, restarts or falls too far behind gets
// its state from another. Serve sets the config's State, Replies and Rejoin.
//
// With a DataDir it stops without leaving, and so keeps its place for a restart.
// It returns an error if the last write to the log fails. It may be called again with
// the same service, whose state is then restored before the log is applied.
//
// The founders of a new group must begin with equal states.
func Serve(ctx context.Context, cfg Config, service Service) (err error) {
	if service == nil {
		return badConfig("there is no service to run")
	}
	cfg.State, cfg.Replies, cfg.Rejoin = service, true, true
	m, err := Open(cfg)
	if err != nil {
		return err
	}
	defer func() {
		if closeErr := m.Close(); closeErr != nil {
			err = errors.Join(err, closeErr)
		}
	}()
	ctx, leave := context.WithCancelCause(ctx)
	left := make(chan struct{})
	defer func() { leave(nil); <-left }()
	go func() {
		defer close(left)
		<-ctx.Done()
		patience, cancel := context.WithTimeout(context.Background(), leavePatience)
		defer cancel()
		if cfg.DataDir != "" && !errors.Is(context.Cause(ctx), errNoSnapshot) {
			_ = m.Close() // it has no messages of its own, and the last Close reports a failure
		} else if m.Leave(patience) != nil && patience.Err() != nil {
			m.cfg.Logger.Warn("stopping without the group's agreement: it did not answer in time", "member", cfg.Name)
		}
	}()
	return replicate(m, service, func() { leave(errNoSnapshot) })
}

func replicate(m *Member, service Service, leave func()) (failure error) {
	defer m.Close() // at once, should Apply panic
	reply := func(request Order, data []byte) {
		if err := m.Reply(request, data); err != nil {
			m.cfg.Logger.Error("cannot reply", "member", m.cfg.Name, "order", request, "cause", err)
		}
	}
	for ind, err := range m.Indications(context.Background()) {
		switch {
		case err != nil && !errors.Is(err, ErrClosed):
			return err
		case failure != nil:
		case ind.Kind == KindGap:
			failure = errNoSnapshot
			leave()
		case ind.Kind == KindMessage, ind.Kind == KindView, ind.Kind == KindSessionEnded:
			ind.More, ind.Ticket = false, 0 // they differ from member to member
			service.Apply(ind, reply)
		}
	}
	return failure
}
