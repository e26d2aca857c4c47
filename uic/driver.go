package uic

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"runtime"
	"slices"
	"sync"
	"time"

	"github.com/urgc/urgc/internal/wake"
	"github.com/urgc/urgc/internal/wire"
	"github.com/urgc/urgc/uic/transport"
)

// timerSlack is how much later a deadline may move and still be left to fire early.
// A busy machine so need not move the timer at every step, and an idle one is not
// woken for nothing.
const timerSlack = 20 * time.Millisecond

// machine is what a driver runs: a member's state machines, or a client's. Its
// methods are called under the driver's lock, and only receive after stop.
type machine interface {
	// step does all that can be done now, and returns the next deadline.
	step(now wire.Time) wire.Time
	// publish follows each step, and wakes those who wait for its results. It raises
	// again to ask for another step. An error stops the driver.
	publish(again wake.Signal) error
	// stop fails all that is open, and returns the cause as the user is to see it.
	stop(cause error) error
	// receive takes datagrams, and reports whether they are worth a step.
	receive(now wire.Time, packets []transport.Packet) bool
}

// driver runs a machine over a transport. A step is run, under one lock, by
// whichever goroutine has the input: handing a datagram to another goroutine would
// cost more than the step does. Only the driver's methods take that lock.
type driver struct {
	clock
	transport transport.Transport
	wake      wake.Signal
	workers   sync.WaitGroup
	// yields makes a deadline wait its turn in the Go scheduler's global queue. Goroutines
	// that datagrams wake, or that were preempted, wait there, and those that timers wake
	// go first 60 times in 61. In a process that is short of CPU, the retries of many
	// clients would keep answers unread and some clients silent until their sessions expire.
	yields bool

	running  context.Context // ends when the driver stops
	cancel   context.CancelFunc
	done     <-chan struct{} // of running
	closeErr error           // of the transport; set before the workers end

	mu       sync.Mutex
	machine  machine
	err      error // why it has stopped; set before done is closed
	timer    *time.Timer
	armed    wire.Time
	watchers []watcher
}

// clock reads the monotonic clock, so a step of the wall clock changes nothing.
type clock struct{ origin time.Time }

func (c clock) now() wire.Time { return time.Since(c.origin) }

// watcher is a goroutine in await.
type watcher struct {
	holds func() bool
	ready chan struct{}
}

func newDriver(t transport.Transport) *driver {
	d := &driver{clock: clock{time.Now()}, transport: t, wake: wake.NewSignal(), timer: time.NewTimer(0)}
	d.running, d.cancel = context.WithCancel(context.Background())
	d.done = d.running.Done()
	return d
}

// newClientDriver is for a machine of which one process may run thousands.
func newClientDriver(t transport.Transport) *driver {
	d := newDriver(t)
	d.yields = true
	return d
}

func (d *driver) start(m machine) {
	d.machine = m
	d.workers.Go(d.serve)
	d.workers.Go(d.run)
}

func (d *driver) serve() {
	err := cmp.Or(d.transport.Serve(d.handle), errors.New("it was closed"))
	d.do(func() { d.stop(fmt.Errorf("the transport failed: %w", err)) })
}

func (d *driver) handle(packets []transport.Packet) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.machine.receive(d.now(), packets) {
		d.step()
	}
}

// run steps for the inputs that have no goroutine of their own: deadlines and
// pipelined messages.
func (d *driver) run() {
	for {
		select {
		case <-d.done:
			d.closeErr = d.transport.Close()
			return
		case <-d.wake:
			d.mu.Lock()
		case <-d.timer.C:
			if d.yields {
				runtime.Gosched()
			}
			d.mu.Lock()
			d.armed = wire.Never
		}
		d.step()
		d.mu.Unlock()
	}
}

// stepSoon steps on the caller's goroutine if that means no waiting.
func (d *driver) stepSoon() {
	if !d.mu.TryLock() {
		d.wake.Raise()
		return
	}
	defer d.mu.Unlock()
	d.step()
}

// do runs f under the lock. F does not escape, so a closure costs no allocation.
func (d *driver) do(f func()) {
	d.mu.Lock()
	defer d.mu.Unlock()
	f()
}

// doAndStep is do for an f that gives the machine an input.
func (d *driver) doAndStep(f func()) {
	d.mu.Lock()
	defer d.mu.Unlock()
	f()
	d.step()
}

// The methods below need the lock.

func (d *driver) step() {
	if d.err != nil {
		return
	}
	now := d.now()
	next := d.machine.step(now)
	// Go runs first what it woke last, so those whom publish wakes go before a step
	// that is due at once.
	if !d.yields && next <= d.now() {
		next = wire.Never
		d.wake.Raise()
	}
	if err := d.machine.publish(d.wake); err != nil {
		d.stop(err)
		return
	}
	slack := timerSlack
	if d.yields {
		slack = min(slack, (next-now)/2) // or else a client would wake for nothing during most requests
	}
	if next < d.armed || next != wire.Never && next-d.armed > slack {
		d.armed = next
		d.timer.Reset(next - now)
	}
	if len(d.watchers) != 0 {
		d.notify()
	}
}

func (d *driver) stop(cause error) {
	if d.err != nil {
		return
	}
	d.err = d.machine.stop(cause)
	d.notify()
	d.timer.Stop()
	d.cancel()
}

// unlocked lets go of the lock while f runs.
func (d *driver) unlocked(f func()) {
	d.mu.Unlock()
	defer d.mu.Lock()
	f()
}

// await lets go of the lock until a condition holds or the driver has stopped. It
// reports false if ctx ends first. The condition is tried after each step.
func (d *driver) await(ctx context.Context, holds func() bool) bool {
	for d.err == nil && !holds() {
		if ctx.Err() != nil {
			return false
		}
		ready := make(chan struct{})
		d.watchers = append(d.watchers, watcher{holds, ready})
		d.mu.Unlock()
		select {
		case <-ready:
			d.mu.Lock()
		case <-ctx.Done():
			d.mu.Lock()
			d.watchers = slices.DeleteFunc(d.watchers, func(w watcher) bool { return w.ready == ready })
		}
	}
	return true
}

func (d *driver) notify() {
	d.watchers = slices.DeleteFunc(d.watchers, func(w watcher) bool {
		ready := d.err != nil || w.holds()
		if ready {
			close(w.ready)
		}
		return ready
	})
}
