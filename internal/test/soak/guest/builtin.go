//go:build linux

package guest

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"time"

	"go.uber.org/atomic"

	"github.com/urgc/urgc/internal/test/soak/judge"
	"github.com/urgc/urgc/uic"
)

const (
	// Names are proposed again for recall, which spans outages and restores. They are forgotten
	// well after that, so that the table stays as small in any length of run.
	recall      = slotNumber(3 * time.Minute / slot)
	forgetAfter = slotNumber(8 * time.Minute / slot)

	jobSubject = "/soak/jobs"
)

// slotNumber names a decision and a broadcast, on which the clients thus meet with no word between them.
type slotNumber int64

func thisSlot() slotNumber { return slotNumber(Now() / slot) }

func (n slotNumber) decision() string  { return fmt.Sprint("decision-", int64(n)) }
func (n slotNumber) broadcast() string { return fmt.Sprint("broadcast-", int64(n)) }
func (n slotNumber) sender() string    { return Clients[n%2] }

// builtins uses what every member offers.
type builtins struct {
	*guest
	forgotten slotNumber
	queued    atomic.Bool // a worker has made the queue
}

func (g *guest) useBuiltins(ctx context.Context, d *dialer) {
	b := &builtins{guest: g, forgotten: thisSlot() - forgetAfter - recall}
	repeat := func(what string, step func(context.Context, *uic.Client, caller) error) {
		g.repeat(ctx, what, func(ctx context.Context, c caller) error {
			client, err := d.get(ctx)
			if err != nil {
				return err
			}
			return step(ctx, client, c)
		})
	}
	repeat("locking", b.lock)
	repeat("proposing", b.propose)
	repeat("broadcasting", b.broadcast)
	repeat("awaiting a broadcast", b.awaitBroadcast)
	repeat("working", b.work)
	repeat("publishing", b.publishing(uic.AcksNone))
	repeat("publishing for an acknowledgement", b.publishing(uic.AcksAll))
	if g.Name == Clients[0] {
		repeat("forgetting", b.forget)
	}
}

// lock holds it for most of the time, and now and then across renewals, so that faults meet a holder.
func (b *builtins) lock(ctx context.Context, client *uic.Client, c caller) error {
	from := Now()
	lock, err := client.Lock(ctx, uic.LockOptions{Name: "soak", Value: c.Name})
	if err != nil {
		return err
	}
	r := judge.Report{Span: since(from), Hold: &judge.Hold{Token: uint64(lock.Token())}}
	for more := true; more; more = pause(ctx, slot/2) && rand.N(3) == 0 {
		// The shared clock is read first, so a pause here can only shorten the claim.
		if now, deadline := Now(), lock.Deadline(); !deadline.IsZero() {
			r.Hold.Until = now + time.Until(deadline)
			b.report(r)
		}
	}
	if now := Now(); lock.Err() == nil {
		r.Hold.Until = now
	}
	// A grant may come too late to be of use, and its holder then never had the lock.
	if r.Did, r.Hold.Over = judge.Locks, true; r.Hold.Until > r.To {
		b.report(r)
	}
	return lock.Unlock(ctx)
}

func (b *builtins) decided(did judge.Workload, from time.Duration, name string, d uic.Decision) {
	b.report(judge.Report{Did: did, Span: since(from), Decision: &judge.Decision{Name: name, Value: string(d.Value), Suspected: d.Suspected, After: uint64(d.After)}})
}

// propose contends for a new name, and then tries to change an old one.
func (b *builtins) propose(ctx context.Context, client *uic.Client, c caller) error {
	for _, age := range []slotNumber{0, rand.N(recall)} {
		from, name := Now(), (thisSlot() - age).decision()
		d, err := client.Propose(ctx, name, c.data(name))
		if err != nil {
			return err
		}
		b.decided(judge.Proposals, from, name, d)
	}
	return nil
}

// broadcast comes too late about every other time.
func (b *builtins) broadcast(ctx context.Context, client *uic.Client, c caller) error {
	n := thisSlot()
	if n.sender() != b.Name || !pause(ctx, rand.N(slot)) {
		return nil
	}
	switch d, err := client.Broadcast(ctx, n.broadcast(), c.data(n.broadcast())); {
	case err == nil:
		b.decided(judge.Delivered, 0, n.broadcast(), d)
	case errors.Is(err, uic.ErrSuspected):
		b.decided(judge.Suspected, 0, n.broadcast(), d)
	default:
		return err
	}
	return nil
}

func (b *builtins) awaitBroadcast(ctx context.Context, client *uic.Client, _ caller) error {
	from, n := Now(), thisSlot()
	d, err := client.AwaitBroadcast(ctx, n.sender(), n.broadcast(), slot/2)
	if err != nil && !errors.Is(err, uic.ErrSuspected) {
		return err
	}
	b.decided(judge.Broadcasts, from, n.broadcast(), d)
	return nil
}

// forget catches up four slots at a time.
func (b *builtins) forget(ctx context.Context, client *uic.Client, _ caller) error {
	for end := min(b.forgotten+4, thisSlot()-forgetAfter); b.forgotten < end; b.forgotten++ {
		n := max(b.forgotten, 0)
		for _, name := range []string{n.decision(), "@" + n.sender() + "/" + n.broadcast()} {
			if err := client.DeleteDecision(ctx, name); err != nil && !errors.Is(err, uic.ErrUndecided) {
				return err
			}
		}
	}
	return nil
}

func (b *builtins) publishing(acks uic.Acks) func(context.Context, *uic.Client, caller) error {
	return func(ctx context.Context, client *uic.Client, c caller) error {
		if !b.queued.Load() {
			return uic.ErrNotSent
		}
		from := Now()
		call, err := client.Publish(ctx, uic.Message{Subject: jobSubject, Data: []byte(Line(c.Name, c.Number))}, acks)
		if err != nil {
			return err
		}
		confirm, err := call.Await(ctx)
		if err == nil {
			job := judge.Job{Order: uint64(confirm.Order), Caller: c.Name, Number: c.Number, Acked: acks != uic.AcksNone}
			b.report(judge.Report{Did: judge.Published, Span: since(from), Job: &job})
		}
		return err
	}
}

// work takes a while over each job, so that faults meet some, and fails one try in eight.
func (b *builtins) work(ctx context.Context, client *uic.Client, _ caller) error {
	worker, err := client.Work(ctx, uic.WorkOptions{Queue: "soak", Pattern: jobSubject, InFlight: 4, Timeout: b.ExcludeAfter, Tries: 1000, RetryDelay: slot / 2})
	if err != nil {
		return err
	}
	defer worker.Close()
	b.queued.Store(true)
	for job, err := range worker.Jobs(ctx) {
		if err != nil {
			return err
		}
		from, try := Now(), judge.Job{Order: uint64(job.Order), Try: job.Try, Acked: rand.N(8) != 0}
		if _, err := fmt.Sscan(string(job.Data), &try.Caller, &try.Number); err != nil || string(job.Data) != Line(try.Caller, try.Number) {
			return fmt.Errorf("nobody has published job %d: %.60q", job.Order, job.Data)
		}
		if pause(ctx, rand.N(slot/4)); job.Try > 1 {
			b.report(judge.Report{Did: judge.Retried})
		}
		if try.Acked {
			b.report(judge.Report{Did: judge.Worked, Span: since(from), Job: &try})
			job.Ack()
		} else {
			b.report(judge.Report{Span: since(from), Job: &try})
			job.Fail()
		}
	}
	return nil
}
