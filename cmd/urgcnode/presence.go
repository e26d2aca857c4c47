package main

import (
	"context"
	"errors"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/urgc/urgc/tree"
	"github.com/urgc/urgc/uic"
)

// redialWait bounds one try to come back, so that each failure is logged and new keys are used.
const redialWait = 10 * time.Second

// presence is an entity that outlasts its session. When the site has forgotten it, it
// reports a gap in each of its channels, and comes back as a new one.
type presence struct {
	mu       sync.Mutex
	cfg      uic.ClientConfig
	entity   *tree.Entity
	replaced chan struct{}   // closed when a later entity is in the channels
	channels map[string]bool // that it should be in
	unsure   error           // why an earlier entity's last messages are in doubt
	parting  map[string]bool // the channels whose end leaveAll awaits
	left     chan struct{}
}

func newPresence(cfg uic.ClientConfig) *presence {
	return &presence{cfg: cfg, replaced: make(chan struct{}), channels: map[string]bool{}, left: make(chan struct{})}
}

func (p *presence) current() (*tree.Entity, <-chan struct{}) {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.entity, p.replaced
}

func (p *presence) wanted() []string {
	p.mu.Lock()
	defer p.mu.Unlock()
	return slices.Sorted(maps.Keys(p.channels))
}

func (p *presence) close() {
	if e, _ := p.current(); e != nil {
		_ = e.Close() // the site drops a silent entity anyway
	}
}

func (p *presence) setKeys(key uic.Key, accept ...uic.Key) error {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.cfg.Key, p.cfg.AcceptKeys = key, accept; p.entity == nil {
		return nil
	}
	return p.entity.SetKeys(key, accept...)
}

// dial makes a new entity, and gives it to the callers once it is in the channels.
func (p *presence) dial(ctx context.Context) error {
	p.mu.Lock()
	cfg := p.cfg
	p.mu.Unlock()
	e, err := tree.Dial(ctx, cfg)
	if err != nil {
		return err
	}
	for _, name := range p.wanted() {
		if err := e.Enter(ctx, name); err != nil {
			return errors.Join(err, e.Close())
		}
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	close(p.replaced)
	p.entity, p.replaced = e, make(chan struct{})
	return nil
}

// do makes a request, and again with the next entity if this one has expired.
func (p *presence) do(ctx context.Context, request func(*tree.Entity) error) error {
	for {
		e, replaced := p.current()
		err := request(e)
		if !errors.Is(err, uic.ErrSessionExpired) && !errors.Is(err, uic.ErrClosed) {
			return err
		}
		select {
		case <-replaced:
		case <-ctx.Done():
			return errors.Join(uic.ErrNotSent, context.Cause(ctx), errors.New("the site has forgotten this entity, which is not back yet"))
		}
	}
}

func (p *presence) emit(ctx context.Context, channel string, data []byte) error {
	return p.do(ctx, func(e *tree.Entity) error { return e.Emit(ctx, channel, data) })
}

func (p *presence) enter(ctx context.Context, channel string) error {
	err := p.do(ctx, func(e *tree.Entity) error { return e.Enter(ctx, channel) })
	if !errors.Is(err, uic.ErrNotSent) {
		p.mu.Lock()
		defer p.mu.Unlock()
		p.channels[channel] = true
	}
	return err
}

func (p *presence) leave(ctx context.Context, channel string) error {
	err := p.do(ctx, func(e *tree.Entity) error { return e.Leave(ctx, channel) })
	if !errors.Is(err, uic.ErrNotSent) {
		p.mu.Lock()
		defer p.mu.Unlock()
		delete(p.channels, channel)
	}
	return err
}

// flush fails unless every message so far is known to be ordered.
func (p *presence) flush(ctx context.Context) error {
	e, _ := p.current()
	if err := e.Flush(ctx); err != nil {
		return err
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.unsure
}

// leaveAll returns a channel that is closed once read has passed on the last departure.
func (p *presence) leaveAll(ctx context.Context) (<-chan struct{}, error) {
	p.mu.Lock()
	if p.parting = maps.Clone(p.channels); len(p.parting) == 0 {
		close(p.left)
	}
	p.mu.Unlock()
	for _, name := range p.wanted() {
		if err := p.leave(ctx, name); err != nil {
			return nil, err
		}
	}
	return p.left, nil
}

func (p *presence) parted(channel string) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.parting[channel] {
		if delete(p.parting, channel); len(p.parting) == 0 {
			close(p.left)
		}
	}
}

// read passes on the events of one entity after another, until use or ctx fails.
func (p *presence) read(ctx context.Context, use func(*tree.Event) error) error {
	for {
		e, _ := p.current()
		in := map[string]bool{} // as far as the events have told
		err := p.readOne(ctx, e, in, use)
		if !errors.Is(err, uic.ErrSessionExpired) {
			return err
		}
		p.cfg.Logger.Warn("the site has forgotten this entity, which enters its channels again")
		for _, name := range slices.Sorted(maps.Keys(in)) {
			if err := use(&tree.Event{Kind: tree.KindGap, Channel: name}); err != nil {
				return err
			}
			p.parted(name)
		}
		if err := p.replace(ctx, e); err != nil {
			return err
		}
	}
}

func (p *presence) readOne(ctx context.Context, e *tree.Entity, in map[string]bool, use func(*tree.Event) error) (err error) {
	var ev tree.Event
	for ev, err = range e.Events(ctx) {
		if err == nil {
			err = use(&ev)
		}
		switch {
		case err != nil:
			return err
		case ev.Kind == tree.KindEnter && ev.Own:
			in[ev.Channel] = true
		case ev.Kind == tree.KindLeave && ev.Own, ev.Kind == tree.KindGap:
			delete(in, ev.Channel)
			p.parted(ev.Channel)
		}
	}
	return err
}

func (p *presence) replace(ctx context.Context, old *tree.Entity) error {
	if err := old.Flush(ctx); err != nil {
		p.mu.Lock()
		p.unsure = err
		p.mu.Unlock()
	}
	_ = old.Close() // it holds nothing any more
	for ctx.Err() == nil {
		try, cancel := context.WithTimeout(ctx, redialWait)
		err := p.dial(try)
		if err == nil {
			cancel()
			return nil
		}
		p.cfg.Logger.Warn("cannot enter the channels again yet", "cause", err)
		<-try.Done() // a failure that came at once would spin
		cancel()
	}
	return context.Cause(ctx)
}
