package primary

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"reflect"
	"sync"
	"time"

	"github.com/urgc/urgc/internal/wake"
	"github.com/urgc/urgc/primary/internal/core"
	"github.com/urgc/urgc/uic"
)

const (
	defaultPatience = 20 * time.Millisecond
	minPatience     = time.Millisecond
	maxPatience     = time.Hour
)

// Replica is one running copy of a Service. Its methods are as those of uic.Replica.
type Replica struct {
	inner     *uic.Replica
	committed *committed
	done      chan struct{}
	err       error // set before done is closed
}

// Status says who executes.
type Status struct {
	// Primary is empty while there is none.
	Primary string
	// Open counts the requests that are ordered and have no reply yet.
	Open int
}

// Serve runs one replica until ctx ends, as uic.Serve does.
func Serve(ctx context.Context, cfg Config, newService func() Service) error {
	r, err := Start(cfg, newService)
	if err != nil {
		return err
	}
	select {
	case <-ctx.Done():
	case <-r.done:
	}
	_ = r.inner.Stop() // Wait has the error
	return r.Wait()
}

// Start is Serve in the background, with a handle. It calls newService whenever it needs
// another value, and those of a new group's founders must be equal.
func Start(cfg Config, newService func() Service) (*Replica, error) {
	if cfg.Patience = cmp.Or(cfg.Patience, defaultPatience); cfg.Patience < minPatience || cfg.Patience > maxPatience {
		return nil, fmt.Errorf("%w: a patience of %v is out of range: choose from 1ms to 1h", uic.ErrConfig, cfg.Patience)
	}
	if cfg.Early {
		return nil, fmt.Errorf("%w: a request needs its order number before it is executed, so leave Early out", uic.ErrConfig)
	}
	var service Service
	if newService != nil {
		service = newService()
	}
	if service == nil {
		return nil, fmt.Errorf("%w: there is no service to run", uic.ErrConfig)
	}
	if t := reflect.TypeOf(service); t.Kind() == reflect.Pointer && t.Elem().Size() != 0 && service == newService() {
		return nil, fmt.Errorf("%w: newService gave the same value twice, which would take each update twice: make a new one each time", uic.ErrConfig)
	}
	log := cmp.Or(cfg.Logger, slog.Default()).With("member", cfg.Name)
	machine := newGuard(core.Config{Rotate: cfg.Rotate, Patience: cfg.Patience})
	c := &committed{service: service, machine: machine, log: log, member: make(chan *uic.Member, 1)}
	inner, err := uic.Start(cfg.Config, c.asService())
	if err != nil {
		return nil, err
	}
	c.member <- inner.Member()
	r := &Replica{inner: inner, committed: c, done: make(chan struct{})}
	go r.run(
		&executor{replica: inner, committed: c, machine: machine, newService: newService, log: log, caller: caller{dial: cfg.Dial, log: log}},
		&sender{member: inner.Member(), machine: machine, sent: make(chan sentRecord, maxUnconfirmed)},
	)
	return r, nil
}

func (r *Replica) run(e *executor, s *sender) {
	ctx, cancel := context.WithCancel(context.Background())
	var workers sync.WaitGroup
	workers.Go(func() { e.run(ctx) })
	workers.Go(func() { s.confirm(ctx) })
	workers.Go(func() {
		defer cancel() // the member takes no more, so there is no use in executing
		s.send(ctx)
	})
	err := r.inner.Wait()
	cancel()
	workers.Wait()
	r.err = cmp.Or(r.committed.err, err)
	close(r.done)
}

// Member is the replica's member. A message that it sends is a request too.
func (r *Replica) Member() *uic.Member { return r.inner.Member() }

// Ready waits until the replica is in a group with a majority, and has caught up.
func (r *Replica) Ready(ctx context.Context) error { return r.inner.Ready(ctx) }

// Request sends a request, and returns its reply once this replica has applied its update.
func (r *Replica) Request(ctx context.Context, msg uic.Message) (uic.Confirm, error) {
	if msg.Subject == core.Subject {
		return uic.Confirm{}, fmt.Errorf("%w: %w %q: the replicas keep it for themselves, so choose another", uic.ErrNotSent, uic.ErrSubject, msg.Subject)
	}
	return r.inner.Request(ctx, msg)
}

// Read is a linearizable read at this replica, whether or not it is the primary.
func (r *Replica) Read(ctx context.Context, query []byte) (uic.Confirm, error) {
	return r.inner.Read(ctx, query)
}

// Inspect gives f the value that follows the log, between two updates, and the order number
// that it reflects. It may be stale, and f must not change it.
func (r *Replica) Inspect(ctx context.Context, f func(service Service, applied uic.Order)) error {
	return r.inner.Inspect(ctx, func(applied uic.Order) { f(r.committed.service, applied) })
}

// Status is as of the last event that this replica has applied.
func (r *Replica) Status() (s Status) {
	r.committed.machine.do(func(m *core.Machine) { s = Status{m.Primary(), m.Open()} })
	return s
}

// Stop stops the replica as the end of Serve's context does, and then is Wait. But it gives
// an error if the service, which may be its caller, has not returned 10 s later.
func (r *Replica) Stop() error {
	_ = r.inner.Stop() // done has the error
	if wake.AfterRunning(r.done, slowRequest) {
		return errors.New("the member has stopped, but the service has not returned: Execute must when its context ends, " +
			"and a method that has called Stop waited for itself, so hand that to a goroutine")
	}
	return r.err
}

// Done is closed once the replica has stopped, and any Execute has returned.
func (r *Replica) Done() <-chan struct{} { return r.done }

// Wait waits for Done. It returns nil if the program has stopped the replica or closed its
// member, and otherwise the cause.
func (r *Replica) Wait() error {
	<-r.done
	return r.err
}
