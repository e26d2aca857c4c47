package uic

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync"
	"time"
)

// leavePatience covers the exclusion of a crashed member, should that come first.
const leavePatience = 7 * time.Second

var errNoSnapshot = errors.New("no member gave this one a snapshot, so it cannot serve: run the same service on every member")

// Service is a deterministic state machine. Its methods are called one at a time.
type Service interface {
	State
	// Apply takes the next KindMessage, KindView or KindSessionEnded, or under Config.Early
	// KindOrdered. What it does must depend on nothing but those and its state. Each message
	// with a Session, and each from Replica.Request, needs one call of reply with its order
	// number, now or in a later Apply. A reply to any other message is ignored.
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
func Serve(ctx context.Context, cfg Config, service Service) error {
	r, err := openReplica(ctx, cfg, service)
	if err != nil {
		return err
	}
	r.run()
	return r.err
}

// Start is Serve in the background, with a handle. It returns at once, like Open.
func Start(cfg Config, service Service) (*Replica, error) {
	r, err := openReplica(context.Background(), cfg, service)
	if err == nil {
		go r.run()
	}
	return r, err
}

// Replica is one running copy of a Service. Its methods may be called from any
// goroutine, but those that wait must not be called from the service's own.
type Replica struct {
	member *Member
	state  *servedState
	calls  *localCalls

	serving context.Context // ends when the replica is to stop
	stop    context.CancelCauseFunc
	stuck   chan struct{} // can be received from while one call of the service lasts too long
	done    chan struct{}
	err     error // set before done is closed
}

func openReplica(ctx context.Context, cfg Config, service Service) (*Replica, error) {
	if service == nil {
		return nil, badConfig("there is no service to run")
	}
	r := &Replica{state: newServedState(service), calls: newLocalCalls(), stuck: make(chan struct{}), done: make(chan struct{})}
	cfg.State, cfg.Replies, cfg.Rejoin = r.state, true, true
	var err error
	if r.member, err = Open(cfg); err != nil {
		return nil, err
	}
	r.member.reading.Store(true)
	r.serving, r.stop = context.WithCancelCause(ctx)
	return r, nil
}

// Member is the replica's member, for Status, SetKeys, Submit, Backup and the like.
// The replica reads its Indications. To close it is to crash the replica.
func (r *Replica) Member() *Member { return r.member }

// Ready waits until the replica is in a group with a majority, and has applied all
// that its member had by then. It may be called at any time, as by a health check.
func (r *Replica) Ready(ctx context.Context) (err error) {
	d, m := r.member.driver, r.member.machine
	var order Order
	d.do(func() {
		ready := d.await(ctx, func() bool {
			e := m.current.entity
			return m.replica.Serving() && e.HasMajority() && !e.Resuming() && e.Suicide() == nil
		})
		if order, err = Order(m.replica.Order()), d.err; !ready {
			status, _ := m.status(false)
			err = fmt.Errorf("%w: %s", context.Cause(ctx), cmp.Or(status.WaitReason, "it has not reached a majority"))
		}
	})
	if err == nil {
		err = r.inspectAfter(ctx, order, func(Order) {})
	}
	if err == nil {
		err = r.awaitTime(ctx, order)
	}
	if err != nil {
		return fmt.Errorf("the replica is not ready: %w", err)
	}
	return nil
}

// Inspect runs f between two calls of Apply, on the caller's goroutine, and gives it
// the order number that the state reflects. F must not change the replicated state.
// That state may be stale. Inspect waits while the replica has none yet.
func (r *Replica) Inspect(ctx context.Context, f func(applied Order)) error {
	return r.inspectAfter(ctx, 1, f)
}

// inspectAfter is Inspect once the event with this order number has been applied.
func (r *Replica) inspectAfter(ctx context.Context, order Order, f func(applied Order)) error {
	err := r.state.inspect(ctx, r.done, order, f)
	if errors.Is(err, ErrClosed) {
		return r.cause()
	}
	return err
}

// cause says why a replica that is done has stopped.
func (r *Replica) cause() error { return cmp.Or(r.err, ErrClosed) }

// Stop stops the replica as the end of Serve's context does, and then is Wait. But it gives
// an error rather than wait for a call of the service that has lasted 10 s, which may be its caller.
func (r *Replica) Stop() error {
	r.stop(nil)
	<-r.member.Done()
	select {
	case <-r.done:
		return r.err
	case <-r.stuck:
		return errStuck
	}
}

// Done is closed once the replica has stopped, and calls its service no more.
func (r *Replica) Done() <-chan struct{} { return r.done }

// Wait waits for Done. It returns nil if the program has stopped the replica or closed its
// member, and otherwise the cause.
func (r *Replica) Wait() error {
	<-r.done
	return r.err
}

func (r *Replica) run() {
	var helpers sync.WaitGroup
	defer func() {
		closeErr := r.member.Close() // at once, should Apply panic
		r.stop(nil)
		if helpers.Wait(); closeErr != nil {
			r.err = errors.Join(r.err, closeErr)
		}
		close(r.done)
	}()
	helpers.Go(r.leave)
	if s := r.state.clocked; s.timed != nil {
		helpers.Go(func() { (&timekeeper{replica: r, clock: &s.clock}).run(r.serving) })
	}
	helpers.Go(r.answerReads)
	go r.watchService() // the others may call the service until they end
	r.err = r.replicate()
}

// leave waits until the replica is to stop, and stops its member.
func (r *Replica) leave() {
	<-r.serving.Done()
	m := r.member
	patience, cancel := context.WithTimeout(context.Background(), leavePatience)
	defer cancel()
	if m.cfg.DataDir != "" && !errors.Is(context.Cause(r.serving), errNoSnapshot) {
		m.handBack(patience)
		_ = m.Close() // the last Close reports a failure
	} else if m.Leave(patience) != nil && patience.Err() != nil {
		m.cfg.Logger.Warn("stopping without the group's agreement: it did not answer in time", "member", m.cfg.Name)
	}
}

func (r *Replica) replicate() (failure error) {
	reply := r.reply
	for {
		ind, err := r.member.reader.next(context.Background())
		switch {
		case errors.Is(err, ErrClosed):
			return failure
		case err != nil:
			return err
		case failure != nil:
		case ind.Kind == KindGap:
			failure = errNoSnapshot
			r.stop(failure)
		case ind.Kind == KindCancelled:
			r.state.cancel(ind.Request, reply)
			r.calls.release()
		case ind.Kind == KindRestored:
			r.calls.abandon()
			r.state.apply(ind, reply)
		case ind.Kind == KindMessage, ind.Kind == KindView, ind.Kind == KindOrdered, ind.Kind == KindSessionEnded:
			r.calls.arrive(ind)
			r.state.apply(ind, reply)
			r.calls.release()
		}
	}
}

func (r *Replica) reply(request Order, data []byte) {
	if r.calls.answer(request, data) {
		return
	}
	if err := r.member.Reply(request, data); err != nil {
		r.member.cfg.Logger.Error("cannot reply", "member", r.member.cfg.Name, "order", request, "cause", err)
	}
}
