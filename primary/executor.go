package primary

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"time"

	"github.com/urgc/urgc/internal/wake"
	"github.com/urgc/urgc/internal/wire"
	"github.com/urgc/urgc/primary/internal/core"
	"github.com/urgc/urgc/uic"
)

const (
	// slowRequest is how long one request may hold up the rest before that is logged.
	slowRequest = 10 * time.Second
	copyPause   = time.Second
)

// executor owns the working copy. Every replica keeps one up to date, so that taking
// over costs no copying, however large the state.
type executor struct {
	replica    *uic.Replica
	committed  *committed
	machine    *guard
	newService func() Service
	caller     caller
	log        *slog.Logger
}

func (e *executor) run(ctx context.Context) {
	defer e.caller.close()
	for ctx.Err() == nil {
		if err := e.serve(ctx); err != nil && ctx.Err() == nil {
			if e.replica.Member().Err() == nil {
				e.log.Error("this replica cannot be the primary, because it cannot copy its service", "cause", err)
			}
			wake.After(ctx.Done(), copyPause)
		}
	}
}

// serve makes a working copy, and does its jobs until it is discarded.
func (e *executor) serve(ctx context.Context) error {
	ctx, discard := context.WithCancel(ctx)
	defer discard()
	id := core.ID(rand.Uint64() | 1)
	defer e.machine.do(func(m *core.Machine) { m.Discard(id) })
	service, err := e.copy(ctx, id, discard)
	if err != nil {
		return err
	}
	for ctx.Err() == nil {
		var job core.Job
		var ok bool
		switch e.machine.do(func(m *core.Machine) { job, ok = m.Next() }); {
		case !ok:
			select {
			case <-e.machine.work:
			case <-ctx.Done():
			}
		case job.Request == nil:
			service.Update(job.Update)
		default:
			e.execute(ctx, id, service, job)
		}
	}
	return nil
}

func (e *executor) copy(ctx context.Context, id core.ID, discard context.CancelFunc) (Service, error) {
	var state bytes.Buffer
	var failure error
	err := e.replica.Inspect(ctx, func(uic.Order) {
		failure = e.committed.service.Snapshot(&state)
		e.machine.begin(id, discard)
	})
	if err = errors.Join(err, failure); err != nil {
		return nil, err
	}
	service := e.newService()
	return service, service.Restore(&state)
}

func (e *executor) execute(ctx context.Context, id core.ID, service Service, job core.Job) {
	r := job.Request
	slow := wake.Watch(slowRequest, func() {
		log := e.log.With("order", r.Order, "for", slowRequest)
		if job.Call != nil {
			log = log.With("calling", job.Call.Group)
		}
		log.Warn("one request holds up all the others: look for an Execute that hangs, or a called group that is down or calls back")
	})
	defer slow.Stop()
	request := Request{Order: uic.Order(r.Order), Sender: r.Sender, Session: uic.SessionID(r.Session), Subject: r.Subject, Data: bytes.Clone(r.Data)}
	if job.Call != nil {
		if request.Answer = e.caller.call(ctx, job.Call); ctx.Err() != nil {
			return
		}
	}
	result := toCore(service.Execute(ctx, request))
	// What Execute gives once it is told to stop may say no more than that.
	if ctx.Err() != nil {
		return
	}
	if size := result.Size(); size > core.MaxResult {
		cause := fmt.Errorf("%w: the result has %d bytes, and at most %d fit", uic.ErrTooLarge, size, core.MaxResult)
		e.log.Error("a result is dropped", "order", r.Order, "cause", cause)
		reply := service.Refuse(cause)
		result = core.Result{Reply: reply[:min(len(reply), core.MaxResult)]}
	}
	if e.machine.do(func(m *core.Machine) { m.Finish(id, result) }); len(result.Update) != 0 {
		service.Update(result.Update)
	}
}

func toCore(r Result) core.Result {
	c := r.Call
	if c == nil {
		return core.Result{Update: r.Update, Reply: r.Reply}
	}
	call := &core.Call{Group: c.Group, Subject: c.Subject, Data: c.Data, Memo: c.Memo}
	if c.Timeout != 0 {
		call.Timeout = wire.Micros(max(c.Timeout.Microseconds(), 1))
	}
	return core.Result{Update: r.Update, Call: call}
}
