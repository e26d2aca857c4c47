package tree

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"iter"
	"time"

	"github.com/urgc/urgc/internal/site"
	"github.com/urgc/urgc/internal/sitehost"
	"github.com/urgc/urgc/internal/wire"
	"github.com/urgc/urgc/uic"
)

// MaxMessage is the most bytes that a message of a channel can hold.
const MaxMessage = site.MaxMessage

// foundPatience is how long a group that has just started may take to become a site.
const foundPatience = 5 * time.Second

// closePatience is how long Close waits for the site to take what is emitted.
const closePatience = time.Second

var (
	errExpired = fmt.Errorf("%w: the site did not hear this entity for 10 s, or was founded anew, so it has left its channels; make a new one", uic.ErrSessionExpired)
	errRefused = fmt.Errorf("%w: a channel takes %d entities and a tree %d channels, so leave some", uic.ErrFull, site.MaxMembers, site.MaxChannels)
	errLost    = errors.New("a gap has come between some messages and their confirmation")
	errCutOff  = errors.New("a link between this site and the top is down")
)

// Entity is a user of the tree's channels. Its requests take effect in the order that it
// accepted them, and once each, whichever members crash.
type Entity struct {
	*mailbox
	reader  reader
	client  *uic.Client // nil inside a member
	release func() error
	stop    context.CancelFunc
	stopped chan struct{}
}

// Entity makes an entity inside this member. The name is the Sender of its events, and need
// not be unique. It ends with the Site. The context bounds only this call.
func (s *Site) Entity(ctx context.Context, name string) (*Entity, error) {
	return open(ctx, s.running, name, func() error { return nil }, func(ctx context.Context, first *site.Input) (route, error) {
		now, err := s.sessions.await(ctx)
		return &memberRoute{now, site.NewFeed(first)}, err
	})
}

// Dial makes an entity that is a client of a site, so it needs that group's key and not the
// tree's. It moves from member to member as they fail. The config's Name is the Sender of its
// events. The context bounds only the wait for a site to answer. A group that is still no site
// after 5 s gives uic.ErrConfig, and one with a member that is too old uic.ErrTooOld.
func Dial(ctx context.Context, cfg uic.ClientConfig) (*Entity, error) {
	client, err := uic.Dial(ctx, cfg)
	if err != nil {
		return nil, err
	}
	host := sitehost.OfClient(client)
	e, err := open(ctx, context.Background(), cmp.Or(cfg.Name, "client"), client.Close, func(ctx context.Context, first *site.Input) (route, error) {
		tunnel, err := host.Connect(ctx)
		// A group that was forced or restored has the old site until a member founds it anew.
		if err == nil && first.Site != 0 && first.Site != tunnel.Group() {
			err = errExpired
		}
		return clientRoute{tunnel}, err
	})
	if err == nil {
		e.client = client
	}
	return e, err
}

func open(ctx, home context.Context, name string, release func() error, connect connector) (*Entity, error) {
	if err := checkName("an entity", name); err != nil {
		return nil, errors.Join(err, release())
	}
	m := newMailbox(home)
	running, stop := context.WithCancel(context.Background())
	e := &Entity{mailbox: m, reader: reader{mailbox: m}, release: release, stop: stop, stopped: make(chan struct{})}
	go func() {
		defer close(e.stopped)
		(&courier{mailbox: m, id: site.EntityID(random()), name: name}).run(running, connect)
	}()
	m.mu.Lock()
	err := m.await(ctx, &m.changed, func() bool { return m.standing != 0 })
	if m.standing == site.NoSite {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeoutCause(ctx, foundPatience, uic.ErrConfig)
		defer cancel()
	}
	if err == nil {
		err = m.await(ctx, &m.changed, func() bool { return m.standing == site.Open || m.standing == site.Crowded })
	}
	switch {
	case m.standing == site.Crowded:
		err = fmt.Errorf("%w: a site takes %d entities, so close some", uic.ErrFull, site.MaxEntities)
	case err != nil && m.standing == site.NoSite:
		err = fmt.Errorf("%w: the group is not a site: give its members the tree's key", err)
	case err != nil && m.err == nil:
		err = fmt.Errorf("%w: the site does not answer: check that its group has a majority, and that Site.Status names no member of an older release", err)
	}
	m.mu.Unlock()
	if err != nil {
		return nil, errors.Join(err, e.Close())
	}
	return e, nil
}

func checkName(of, name string) error {
	if !wire.ValidName(name) {
		return badConfig("%.80q is not a valid name for %s: use 1 to %d bytes of printable text with no space or comma", name, of, wire.MaxName)
	}
	return nil
}

// Enter returns once the entity is in a channel, which exists for as long as anyone is. Its
// events there begin with its own KindEnter, and have all that is emitted after Enter returns.
// If ctx ends after the request was accepted, it still takes effect. To enter twice does nothing.
func (e *Entity) Enter(ctx context.Context, channel string) error {
	return e.change(ctx, site.Enter, channel)
}

// Leave returns once the entity has left a channel. Its events there end with its own KindLeave.
func (e *Entity) Leave(ctx context.Context, channel string) error {
	return e.change(ctx, site.Leave, channel)
}

func (e *Entity) change(ctx context.Context, kind site.Kind, channel string) error {
	if err := checkName("a channel", channel); err != nil {
		return notSent(err)
	}
	e.mu.Lock()
	defer e.mu.Unlock()
	if err := e.admit(ctx); err != nil {
		return err
	}
	for {
		r := e.ask(kind, channel)
		switch err := e.await(ctx, &e.changed, func() bool { return r.outcome != 0 }); {
		case err != nil:
			return outcomeUnknown(e.explain(err))
		case r.outcome == site.Refused:
			return notSent(errRefused)
		// A departure that was lost came with a gap, which has the same effect.
		case r.outcome != site.Lost || kind == site.Leave || e.wanted[channel] == nil:
			return nil
		}
	}
}

// Emit sends a message to all who are in a channel when it is ordered. The entity need not
// be one of them. Emit copies data, and blocks only while the tree is not keeping up. That
// includes this entity's own reading, so read Events on another goroutine.
func (e *Entity) Emit(ctx context.Context, channel string, data []byte) error {
	if len(data) > MaxMessage {
		return notSent(fmt.Errorf("%w: it has %d bytes, so split it into parts of at most %d", uic.ErrTooLarge, len(data), MaxMessage))
	}
	e.mu.Lock()
	defer e.mu.Unlock()
	if r := e.out.filling; r == nil || r.Channel != channel {
		if err := checkName("a channel", channel); err != nil {
			return notSent(err)
		}
	}
	if err := e.admit(ctx); err != nil {
		return err
	}
	if e.out.emit(channel, data) {
		e.due.Raise()
	}
	return nil
}

// Flush waits until all that was emitted before is ordered. It fails with
// uic.ErrOutcomeUnknown if the wait ends, or if a gap since the last Flush leaves some in doubt.
func (e *Entity) Flush(ctx context.Context) error {
	e.mu.Lock()
	defer e.mu.Unlock()
	last := e.out.last()
	if err := e.await(ctx, &e.changed, func() bool { return e.out.answered >= last }); err != nil {
		return outcomeUnknown(e.explain(err))
	}
	if e.lost {
		e.lost = false
		return outcomeUnknown(errLost)
	}
	return nil
}

// Events yields the events of the entity's channels, in an order that all entities share.
// It ends by yielding an error: that of ctx, uic.ErrClosed, uic.ErrSessionExpired, or why its
// member stopped. An entity that leaves 8 MiB unread holds its channels back for 10 s at
// most, and then gets gaps.
//
// One loop may read at a time. The next resumes where the last broke off.
func (e *Entity) Events(ctx context.Context) iter.Seq2[Event, error] {
	return func(yield func(Event, error) bool) { e.reader.read(ctx, yield) }
}

// SetKeys is uic.Client.SetKeys for an entity from Dial, so that it keeps its channels while
// its group's key is replaced. One from Site.Entity has no keys, and fails with uic.ErrConfig.
func (e *Entity) SetKeys(key uic.Key, accept ...uic.Key) error {
	if e.client == nil {
		return badConfig("this entity is inside a member: set the member's keys")
	}
	return e.client.SetKeys(key, accept...)
}

// Close takes the entity out of every channel, and frees all that it holds. It waits up to
// a second for its site to take what was emitted; use Flush to be sure. It may be called again.
func (e *Entity) Close() error {
	if e.halt.Swap(true) {
		<-e.stopped
		return nil
	}
	ctx, cancel := context.WithTimeout(context.Background(), closePatience)
	defer cancel()
	e.mu.Lock()
	if e.port != 0 {
		e.out.add(site.Close, "")
		e.due.Raise()
		_ = e.await(ctx, &e.changed, func() bool { return false }) // it expires if need be
	}
	e.fail(uic.ErrClosed)
	e.mu.Unlock()
	e.stop()
	<-e.stopped
	return e.release()
}
