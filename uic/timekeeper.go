package uic

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/urgc/urgc/internal/wake"
	"github.com/urgc/urgc/internal/wire"
)

const (
	// A host's clock is named in the log once it is so far from the ordered time, at so
	// many readings in a row. The first ones after an outage may be far off with no fault.
	wrongClock    = 10 * time.Second
	wrongReadings = 5
)

// timekeeper gives the readings of a replica whose service is timed.
type timekeeper struct {
	replica *Replica
	clock   *Clock
	wrong   int // readings in a row
}

func (k *timekeeper) run(ctx context.Context) {
	m := k.replica.member
	for warned := false; ctx.Err() == nil; warned = true {
		err := m.awaitFeature(ctx, wire.FeatureServices)
		if !errors.Is(err, ErrTooOld) {
			break
		}
		if !warned {
			m.cfg.Logger.Warn("ordered time stands still, and no timer expires", "member", m.cfg.Name, "cause", err)
		}
		wake.After(ctx.Done(), time.Second)
	}
	for ctx.Err() == nil && m.Err() == nil {
		k.step(ctx)
	}
}

// step gives one reading, or waits until one may be due.
func (k *timekeeper) step(ctx context.Context) {
	m, c := k.replica.member, k.clock
	var reading wire.Reading
	var wait, off time.Duration
	var known wire.ViewNumber
	err := k.replica.Inspect(ctx, func(applied Order) {
		wall := readWallClock(m.cfg.Name)
		reading, wait = c.reporter.Next(&c.inner, c.monotonic.now(), wall, wire.Order(applied))
		if known = c.inner.ViewNumber(); c.inner.Now() != 0 {
			off = dateOf(wall).Sub(c.Now())
		}
	})
	if err != nil || wait > 0 {
		k.pause(ctx, c.wake, wait)
		return
	}
	if view := m.Status().View; wire.ViewNumber(view.Number) > known {
		reading.View, reading.Members = wire.ViewNumber(view.Number), view.Members
	}
	// One that fails is made up for by the next.
	if m.awaitFeature(ctx, wire.FeatureServices) == nil {
		_, _ = m.request(ctx, Message{}, &reading)
	}
	if k.wrong++; off.Abs() < wrongClock {
		k.wrong = 0
	} else if k.wrong == wrongReadings {
		m.cfg.Logger.Warn("this host's clock is far from the group's ordered time: check the hosts' clocks", "member", m.cfg.Name, "ahead", inTenths(off))
	}
}

func (k *timekeeper) pause(ctx context.Context, due wake.Signal, d time.Duration) {
	select {
	case <-ctx.Done():
	case <-due:
	case <-time.After(d):
	}
}

// awaitTime waits until the clock of a timed service has a time from after this
// replica was first ready, which was at the event order.
func (r *Replica) awaitTime(ctx context.Context, order Order) error {
	s := r.state.clocked
	for next, known := order, s.timed == nil; !known; {
		err := r.inspectAfter(ctx, next, func(applied Order) {
			if s.firstReady == 0 || s.firstReady > applied {
				s.firstReady = max(order, 1)
			}
			next, known = applied+1, Order(s.clock.inner.Seen()) >= s.firstReady
		})
		if err != nil {
			return fmt.Errorf("%w, while waiting for a majority to run a TimedService and report the time", err)
		}
	}
	return nil
}
