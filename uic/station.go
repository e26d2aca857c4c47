package uic

import (
	"context"
	"fmt"
	"net/netip"
	"slices"
	"sync"

	"github.com/urgc/urgc/internal/client/engine"
	"github.com/urgc/urgc/internal/wire"
)

// station is a cl-entity with the loop that drives it: a client's, or a member's
// for its own subscriptions. All of it is under mu.
type station struct {
	mu     *sync.Mutex
	now    func() wire.Time
	step   func()
	entity *engine.Entity
	err    error // it has stopped

	watchers []watcher
}

type watcher struct {
	holds func() bool
	ready chan struct{}
}

// notify ends a step.
func (s *station) notify() {
	s.watchers = slices.DeleteFunc(s.watchers, func(w watcher) bool {
		ready := s.err != nil || w.holds()
		if ready {
			close(w.ready)
		}
		return ready
	})
}

func (s *station) halt(cause error) {
	s.err = cause
	s.entity.Stop(cause)
	s.notify()
}

func (s *station) await(ctx context.Context, holds func() bool) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.awaitLocked(ctx, holds)
}

// awaitLocked lets go of mu until a condition holds.
func (s *station) awaitLocked(ctx context.Context, holds func() bool) error {
	for s.err == nil && !holds() {
		if ctx.Err() != nil {
			return s.explain(ctx)
		}
		ready := make(chan struct{})
		s.watchers = append(s.watchers, watcher{holds, ready})
		s.mu.Unlock()
		select {
		case <-ready:
			s.mu.Lock()
		case <-ctx.Done():
			s.mu.Lock()
			s.watchers = slices.DeleteFunc(s.watchers, func(w watcher) bool { return w.ready == ready })
		}
	}
	return s.err
}

// explain gives the end of a context, with what was being waited for. It needs mu.
func (s *station) explain(ctx context.Context) error {
	if problem := s.entity.Problem(s.now()); problem != nil {
		return fmt.Errorf("%w: %w", context.Cause(ctx), problem)
	}
	return context.Cause(ctx)
}

// insider is the client through which a member subscribes. Its frames pass by
// function call, so members and outsiders share one implementation.
type insider struct {
	station
	id     wire.MemberID
	frames []insideFrame // for the member's next step; the pipes' windows bound them
}

type insideFrame struct {
	group wire.GroupID
	bytes []byte
}

// insideAddr stands for the member. Nothing is ever sent to it.
var insideAddr = netip.AddrPortFrom(netip.IPv6Loopback(), 0)

// inside returns the member's own client, which is made when it is first needed.
func (l *loop) inside() *station {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.insider == nil {
		in := &insider{station: station{mu: &l.mu, now: l.now, step: l.step, err: l.err}, id: random[wire.MemberID]()}
		in.entity = engine.New(l.now(), engine.Config{
			Name: l.cfg.Name, Nonce: random[wire.Nonce](), Lifetime: defaultSessionTimeout, MaxFrame: l.life.link.MaxFrame(), Local: true,
			Send: func(_ netip.AddrPort, group wire.GroupID, head, body []byte) {
				in.frames = append(in.frames, insideFrame{group, slices.Concat(head, body)})
			},
		})
		l.insider = in
	}
	l.insider.entity.Renew()
	return &l.insider.station
}

// receive takes a frame from the member, in the middle of its step.
func (in *insider) receive(f *life, group wire.GroupID, head, body []byte) {
	in.entity.Receive(in.now(), f.self.ID, insideAddr, group, slices.Concat(head, body))
}

// run follows the member's step, and returns when to step again.
func (in *insider) run(now wire.Time, f *life) wire.Time {
	next := in.entity.Step(now)
	for _, frame := range in.frames {
		f.entity.Receive(now, in.id, frame.group, frame.bytes)
	}
	if len(in.frames) != 0 {
		f.loop.wakeUp()
	}
	clear(in.frames)
	in.frames = in.frames[:0]
	in.notify()
	return next
}
