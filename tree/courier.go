package tree

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/urgc/urgc/internal/site"
	"github.com/urgc/urgc/internal/sitehost"
	"github.com/urgc/urgc/uic"
)

const (
	// An entity shows that it is alive this often, and asks more often until it is open.
	entityBeat = time.Second
	openBeat   = 100 * time.Millisecond
)

// Entity makes an entity inside this member. The name is the Sender of its events, and need
// not be unique. It ends with the Site. The context bounds only this call.
func (s *Site) Entity(ctx context.Context, name string) (*Entity, error) {
	return open(ctx, s.running, name, func() error { return nil }, func(ctx context.Context, first *site.Input) (route, error) {
		now, err := s.session(ctx)
		return &memberRoute{now, site.NewFeed(first)}, err
	})
}

// Dial makes an entity that is a client of a site, so it needs that group's key and not the
// tree's. It moves from member to member as they fail. The config's Name is the Sender of its
// events. The context bounds only the wait for a site to answer.
func Dial(ctx context.Context, cfg uic.ClientConfig) (*Entity, error) {
	client, err := uic.Dial(ctx, cfg)
	if err != nil {
		return nil, err
	}
	host := sitehost.OfClient(client)
	e, err := open(ctx, context.Background(), cmp.Or(cfg.Name, "client"), client.Close, func(ctx context.Context, _ *site.Input) (route, error) {
		tunnel, err := host.Connect(ctx)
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
	m := &mailbox{home: home, wake: make(chan struct{}, 1), wanted: map[string]*request{}, in: inbox{gaps: map[string]bool{}}}
	running, stop := context.WithCancel(context.Background())
	e := &Entity{mailbox: m, release: release, stop: stop, stopped: make(chan struct{})}
	go func() {
		defer close(e.stopped)
		(&courier{mailbox: m, id: site.EntityID(random()), name: name}).run(running, connect)
	}()
	m.mu.Lock()
	err := m.await(ctx, &m.changed, func() bool { return m.standing == site.Open || m.standing == site.Crowded })
	switch {
	case m.standing == site.Crowded:
		err = fmt.Errorf("%w: a site takes %d entities, so close some", uic.ErrFull, site.MaxEntities)
	case err != nil && m.standing == site.NoSite:
		err = fmt.Errorf("%w: the group is not a site: give its members the tree's key", err)
	case err != nil && m.err == nil:
		err = fmt.Errorf("%w: the site does not answer: check that its group has a majority, and that no member is of an older release", err)
	}
	m.mu.Unlock()
	if err != nil {
		return nil, errors.Join(err, e.Close())
	}
	return e, nil
}

// route is one way from an entity to its site's log.
type route interface {
	send(ctx context.Context, input []byte) error
	receive(ctx context.Context, hear hearer) error
	close()
}

// hearer takes news, and gives back the entries that have been read.
type hearer func(*site.News) (spent []site.Entry)

// connector waits for a route that is to begin with this input.
type connector func(ctx context.Context, first *site.Input) (route, error)

type memberRoute struct {
	session *session
	feed    *site.Feed
}

func (r *memberRoute) send(ctx context.Context, input []byte) error {
	if r.session.running.Err() != nil {
		return sitehost.ErrBroken
	}
	return r.session.Submit(ctx, nil, input)
}

func (r *memberRoute) receive(ctx context.Context, hear hearer) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(r.session.running, cancel)()
	var news site.News
	var spent []site.Entry
	due, take := r.feed.Due, func(s *site.Site) {
		s.Return(spent)
		news = r.feed.Next(s)
	}
	for {
		if err := r.session.When(ctx, due, take); err != nil {
			return err
		}
		spent = hear(&news)
	}
}

func (*memberRoute) close() {}

type clientRoute struct{ tunnel sitehost.Tunnel }

func (r clientRoute) send(ctx context.Context, input []byte) error {
	return r.tunnel.Send(ctx, bytes.Clone(input))
}

func (r clientRoute) receive(ctx context.Context, hear hearer) error {
	// Each beat is answered, so a member that stays silent is not applying the log.
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	silence := time.AfterFunc(ioPatience, cancel)
	defer silence.Stop()
	for {
		records, err := r.tunnel.Receive(ctx)
		if err != nil {
			return err
		}
		silence.Reset(ioPatience)
		for _, record := range records {
			var news site.News
			if err := news.Decode(record); err != nil {
				return err
			}
			hear(&news)
		}
	}
}

func (r clientRoute) close() { r.tunnel.Close() }

// courier moves an entity's requests and news over one route after another.
type courier struct {
	*mailbox
	id   site.EntityID
	name string
}

func (c *courier) run(ctx context.Context, connect connector) {
	for {
		c.mu.Lock()
		c.out.rewind()
		first := c.heading()
		c.mu.Unlock()
		r, err := connect(ctx, &first)
		if err == nil {
			c.use(ctx, r)
		}
		c.mu.Lock()
		if err != nil {
			c.fail(err)
		}
		over := c.err != nil
		c.mu.Unlock()
		if over || !sleep(ctx, time.Millisecond) {
			return
		}
	}
}

func (c *courier) use(ctx context.Context, r route) {
	ctx, cancel := context.WithCancel(ctx)
	var receiving sync.WaitGroup
	receiving.Go(func() {
		defer cancel()
		// However a route ends, the next is tried.
		_ = r.receive(ctx, func(news *site.News) (spent []site.Entry) {
			c.mu.Lock()
			defer c.mu.Unlock()
			if c.hear(news); c.err != nil {
				cancel()
			}
			spent, c.spent = c.spent, nil
			return spent
		})
	})
	c.send(ctx, r)
	cancel()
	receiving.Wait()
	r.close()
}

// heading is the next input, without any requests. It needs the lock.
func (c *courier) heading() site.Input {
	if c.port == 0 {
		return site.Input{Op: site.OpOpen, Entity: c.id, Name: c.name}
	}
	return site.Input{Op: site.OpBatch, Site: c.site, Port: c.port, Batch: site.Batch{Header: site.Header{Ack: c.in.read}}}
}

func (c *courier) send(ctx context.Context, r route) {
	var buffer []byte
	var entries []site.Entry
	timer := time.NewTimer(openBeat)
	defer timer.Stop()
	for beat := true; ; {
		c.mu.Lock()
		if beat {
			for _, channel := range c.again {
				c.reenter(channel)
			}
			if c.again = nil; c.port == 0 {
				timer.Reset(openBeat)
			} else {
				timer.Reset(entityBeat)
			}
		}
		in := c.heading()
		in.Entries = entries
		c.out.fill(&in.Batch, beat)
		due := beat || len(in.Entries) != 0 || c.in.untold >= ackBytes
		if entries = in.Entries; due {
			buffer, c.in.untold = in.Append(buffer[:0]), 0
		}
		c.mu.Unlock()
		if due && r.send(ctx, buffer) != nil {
			return
		}
		if beat = false; due {
			c.nudge() // there may be more
		}
		select {
		case <-c.wake:
		case <-timer.C:
			beat = true
		case <-ctx.Done():
			return
		}
	}
}

// hear needs the lock.
func (c *courier) hear(news *site.News) {
	defer c.changed.raise()
	if c.standing = news.Standing; news.Standing == site.Gone {
		if c.halt.Load() {
			c.fail(uic.ErrClosed)
		}
		c.fail(errExpired)
	}
	if news.Standing != site.Open {
		return
	}
	c.site, c.port = news.Site, news.Port
	c.out.hear(news.Header)
	for i, e := range news.Entries {
		if seq := news.First + site.Seq(i); seq > c.in.got {
			c.in.add(seq, e)
			c.settle(e)
		}
	}
	if c.in.setCut(news.Cut); len(c.in.queue) != 0 {
		c.arrived.raise()
	}
	if c.out.sent < c.out.last() || c.in.untold >= ackBytes {
		c.nudge()
	}
}

// settle ends the requests that an entry answers. The answers to all but the last went
// with a queue that the site has dropped.
func (c *courier) settle(e site.Entry) {
	for c.out.answered < min(e.Ref, c.out.last()) {
		outcome := e.Kind
		if c.out.answered+1 < e.Ref || e.Channel == "" {
			outcome = site.Lost
		}
		switch r := c.out.pop(outcome); {
		case r.Kind == site.Message:
			c.lost = c.lost || outcome == site.Lost
		case outcome != site.Refused || c.wanted[r.Channel] != r:
		case r.unasked:
			c.again = append(c.again, r.Channel)
		default:
			delete(c.wanted, r.Channel)
		}
	}
}
