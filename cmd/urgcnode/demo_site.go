package main

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"regexp"
	"slices"
	"sync"
	"time"

	"go.uber.org/atomic"

	"github.com/urgc/urgc/cmd/urgcnode/internal/web"
	"github.com/urgc/urgc/internal/cli/agree"
	"github.com/urgc/urgc/internal/cli/demo"
	"github.com/urgc/urgc/tree"
	"github.com/urgc/urgc/uic"
)

// demoSite is a group on the loopback interface that is a site of a tree.
type demoSite struct {
	*demoGroup
	name   string
	urls   []*urlCatcher // of each member
	uplink []*demo.Wire  // to each member of the parent
}

// urlCatcher reads a member's log, to learn which port it was given for HTTP.
type urlCatcher struct{ url atomic.String }

var servingHTTP = regexp.MustCompile(`url=(http://\S+)\s`)

func (c *urlCatcher) Write(log []byte) (int, error) {
	if match := servingHTTP.FindSubmatch(log); match != nil {
		c.url.Store(string(match[1]))
	}
	return len(log), nil
}

// poll waits until done, or for its error.
func poll(ctx context.Context, what string, done func() (bool, error)) error {
	for {
		if ok, err := done(); ok || err != nil {
			return err
		}
		select {
		case <-ctx.Done():
			return fmt.Errorf("waiting for %s: %w", what, context.Cause(ctx))
		case <-time.After(2 * time.Millisecond):
		}
	}
}

// start returns once the site has its name. Call stop even if it fails.
func (s *demoSite) start(ctx context.Context, size int, treeKey string, parent *demoSite) (err error) {
	flags := []string{"--tree-key-file", treeKey, "--tree-listen", "127.0.0.1:0", "--http", "127.0.0.1:0"}
	for i := 0; parent != nil && i < size; i++ {
		t, err := parent.status(ctx, i)
		if err != nil {
			return err
		}
		wire, err := demo.NewWire(t.Listening)
		if err != nil {
			return err
		}
		s.uplink, flags = append(s.uplink, wire), append(flags, "--parent", wire.Address())
	}
	for range size {
		s.urls = append(s.urls, &urlCatcher{})
	}
	if s.demoGroup, err = startDemoGroup(ctx, size, demoExtras{flags, s.urls}); err != nil {
		return err
	}
	if err := s.Await(ctx, "the first view", s.Members, func(m *demo.Member) bool { return m.View != nil }); err != nil {
		return err
	}
	return poll(ctx, "a site to get its name", func() (bool, error) {
		t, err := s.status(ctx, 0)
		s.name = t.Site
		return s.name != "", err
	})
}

func (s *demoSite) stop() error {
	for _, wire := range s.uplink {
		wire.Close()
	}
	if s.demoGroup == nil {
		return nil
	}
	return s.demoGroup.stop()
}

func (s *demoSite) status(ctx context.Context, member int) (t web.Tree, err error) {
	url := &s.urls[member].url
	if err := poll(ctx, "a member to serve HTTP", func() (bool, error) { return url.Load() != "", nil }); err != nil {
		return t, err
	}
	a := asker{httpFlags: httpFlags{addr: url.Load()}}
	t, _, err = ask(ctx, &a, http.MethodGet, "v1/tree", func(*web.Tree) bool { return true })
	return t, err
}

// demoEntity is a client of a site, with all that it has read and sent.
type demoEntity struct {
	*tree.Entity
	channels []string
	reading  sync.WaitGroup

	mu    sync.Mutex
	log   agree.Entity
	heard map[string]int // messages, by channel
	err   error
}

func (s *demoSite) enter(ctx context.Context, name string, channels ...string) (*demoEntity, error) {
	entity, err := tree.Dial(ctx, uic.ClientConfig{Name: name, Key: s.key, Group: s.address, Interface: s.iface, Logger: slog.New(slog.DiscardHandler)})
	if err != nil {
		return nil, err
	}
	e := &demoEntity{Entity: entity, channels: channels, log: agree.Entity{Name: name}, heard: map[string]int{}}
	e.reading.Go(func() { e.read(ctx) })
	for _, channel := range channels {
		if err := e.Enter(ctx, channel); err != nil {
			return nil, errors.Join(err, e.stop())
		}
	}
	return e, nil
}

func (e *demoEntity) read(ctx context.Context) {
	for ev, err := range e.Events(ctx) {
		e.mu.Lock()
		if e.err = err; ev.Channel != "" {
			e.log.Read = append(e.log.Read, agree.ChannelEvent{Type: ev.Kind.String(), Channel: ev.Channel, Site: ev.Site, Sender: ev.Sender, Data: string(ev.Data)})
		}
		if ev.Kind == tree.KindMessage {
			e.heard[ev.Channel]++
		}
		e.mu.Unlock()
	}
}

func (e *demoEntity) send(ctx context.Context, channel string) error {
	e.mu.Lock()
	line := demo.Line(e.log.Name, len(e.log.Sent)+1)
	e.log.Sent = append(e.log.Sent, agree.Emitted{Channel: channel, Data: line, After: len(e.log.Read)})
	e.mu.Unlock()
	return e.Emit(ctx, channel, []byte(line))
}

func (e *demoEntity) count(channel string) (int, error) {
	e.mu.Lock()
	defer e.mu.Unlock()
	return e.heard[channel], e.err
}

func (e *demoEntity) transcript() agree.Entity {
	e.mu.Lock()
	defer e.mu.Unlock()
	return agree.Entity{Name: e.log.Name, Read: slices.Clone(e.log.Read), Sent: e.log.Sent}
}

func (e *demoEntity) stop() error {
	defer e.reading.Wait()
	return e.Close()
}
