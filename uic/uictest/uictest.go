// Package uictest runs a replicated service in a test, on an in-memory network.
//
//	g := uictest.Start(t, 3, func(string) uic.Service { return &counter{} })
//	client := g.Client()
//	confirm, err := client.Request(t.Context(), uic.Message{Data: []byte("add 1")})
//
// Inside testing/synctest, timeouts and delays take virtual time. All that a group
// starts ends with the test, and a test that fails shows the members' logs.
package uictest

import (
	"context"
	"fmt"
	"log/slog"
	"path/filepath"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/urgc/urgc/internal/wire"
	"github.com/urgc/urgc/uic"
	"github.com/urgc/urgc/uic/transport"
)

// patience bounds each wait for a replica or a client to be ready.
const patience = time.Minute

// Node is a running replica: a *uic.Replica, or a type that is built on one.
type Node interface {
	Member() *uic.Member
	Ready(ctx context.Context) error
	Wait() error
}

// Option changes a replica's settings, before each of its starts. It is also called with
// each client's name, and the client takes the Key, Insecure, Cluster and Transport.
type Option func(*uic.Config)

// Durable gives each replica a data directory, which outlasts its crashes.
func Durable(t testing.TB) Option {
	dir := t.TempDir()
	return func(cfg *uic.Config) { cfg.DataDir = filepath.Join(dir, cfg.Name) }
}

// Group is replicas, named a, b, c and so on, and their network. Its methods are
// safe for concurrent use, but they fail the test as t.Fatal does.
type Group[N Node] struct {
	t       testing.TB
	start   func(uic.Config) (N, error)
	options []Option
	base    uic.Config
	net     *transport.Network
	log     logTail

	mu    sync.Mutex
	nodes map[string]N // the latest of each name
	ends  map[string][]*transport.Endpoint
	sides [][]string
}

// Start founds a group of n replicas, and returns once all are ready. It calls
// newService for each start of each.
func Start(t testing.TB, n int, newService func(name string) uic.Service, options ...Option) *Group[*uic.Replica] {
	t.Helper()
	return StartWith(t, n, func(cfg uic.Config) (*uic.Replica, error) { return uic.Start(cfg, newService(cfg.Name)) }, options...)
}

// StartWith is Start for replicas of another kind, such as those of package primary.
func StartWith[N Node](t testing.TB, n int, start func(uic.Config) (N, error), options ...Option) *Group[N] {
	t.Helper()
	if n < 1 || n > wire.MaxMembers {
		t.Fatalf("a group cannot have %d replicas: choose from 1 to %d", n, wire.MaxMembers)
	}
	g := &Group[N]{
		t: t, start: start, options: options, net: transport.NewNetwork(transport.NetworkOptions{}),
		nodes: map[string]N{}, ends: map[string][]*transport.Endpoint{},
	}
	g.base = uic.Config{Key: uic.NewKey(), TempDir: t.TempDir(), Logger: slog.New(slog.NewTextHandler(&g.log, nil))}
	for i := range n {
		name := string(rune('a' + i%26))
		if i >= 26 {
			name += fmt.Sprint(i / 26)
		}
		g.base.Peers = append(g.base.Peers, name)
	}
	t.Cleanup(g.close)
	g.Restart(g.base.Peers...)
	return g
}

// Names lists the founders.
func (g *Group[N]) Names() []string { return slices.Clone(g.base.Peers) }

// Network is for setting loss and delay.
func (g *Group[N]) Network() *transport.Network { return g.net }

// Replica returns the replica that was last started under a name.
func (g *Group[N]) Replica(name string) N {
	g.t.Helper()
	g.mu.Lock()
	defer g.mu.Unlock()
	node, ok := g.nodes[name]
	if !ok {
		g.t.Fatalf("the group has no replica %q: its founders are %q", name, g.base.Peers)
	}
	return node
}

// Client dials a client, which is named "client".
func (g *Group[N]) Client() *uic.Client {
	g.t.Helper()
	ctx, cancel := context.WithTimeout(context.Background(), patience)
	defer cancel()
	client, err := uic.Dial(ctx, g.ClientConfig("client"))
	if err != nil {
		g.t.Fatal(err)
	}
	g.t.Cleanup(func() { _ = client.Close() }) // an endpoint's Close cannot fail
	return client
}

// ClientConfig gives the settings for one uic.Dial, whose caller must close the client.
func (g *Group[N]) ClientConfig(name string) uic.ClientConfig {
	cfg := g.config(name)
	return uic.ClientConfig{Name: name, Key: cfg.Key, Insecure: cfg.Insecure, Cluster: cfg.Cluster, Transport: cfg.Transport}
}

// Crash stops replicas with no word to the others.
func (g *Group[N]) Crash(names ...string) {
	g.t.Helper()
	for _, name := range names {
		_ = g.Replica(name).Member().Close() // Wait has the error
	}
	for _, name := range names {
		_ = g.Replica(name).Wait() // it is there for the test to ask
	}
}

// Restart starts replicas anew, after a Crash of any that runs, and waits until all
// are ready. So name enough of them to make a majority. A new name joins the group.
func (g *Group[N]) Restart(names ...string) {
	g.t.Helper()
	g.Crash(slices.DeleteFunc(g.started(), func(name string) bool { return !slices.Contains(names, name) })...)
	for _, name := range names {
		node, err := g.start(g.config(name))
		if err != nil {
			g.t.Fatalf("cannot start %s: %v", name, err)
		}
		g.mu.Lock()
		g.nodes[name] = node
		g.mu.Unlock()
	}
	ctx, cancel := context.WithTimeout(context.Background(), patience)
	defer cancel()
	for _, name := range names {
		if err := g.Replica(name).Ready(ctx); err != nil {
			g.t.Fatalf("%s: %v", name, err)
		}
	}
}

// Partition splits the network by the names of replicas and clients, until Heal or
// the next Partition. Those that no side names form one more side. It lasts through restarts.
func (g *Group[N]) Partition(sides ...[]string) {
	g.t.Helper()
	g.mu.Lock()
	defer g.mu.Unlock()
	g.sides = nil
	for _, side := range sides {
		for _, name := range side {
			if g.ends[name] == nil {
				g.t.Fatalf("the group has no replica or client %q", name)
			}
		}
		g.sides = append(g.sides, slices.Clone(side))
	}
	g.partition()
}

// Heal ends the partition.
func (g *Group[N]) Heal() { g.Partition() }

func (g *Group[N]) partition() {
	sides := make([][]*transport.Endpoint, len(g.sides))
	for i, side := range g.sides {
		for _, name := range side {
			sides[i] = append(sides[i], g.ends[name]...)
		}
	}
	g.net.Partition(sides...)
}

func (g *Group[N]) config(name string) uic.Config {
	cfg, end := g.base, g.net.Attach()
	cfg.Name, cfg.Peers, cfg.Transport = name, g.Names(), end
	g.mu.Lock()
	if g.ends[name] = append(g.ends[name], end); len(g.sides) != 0 {
		g.partition()
	}
	g.mu.Unlock()
	for _, option := range g.options {
		option(&cfg)
	}
	return cfg
}

func (g *Group[N]) started() (names []string) {
	g.mu.Lock()
	defer g.mu.Unlock()
	for name := range g.nodes {
		names = append(names, name)
	}
	return names
}

func (g *Group[N]) close() {
	if g.Crash(g.started()...); g.t.Failed() {
		g.t.Logf("the members' log:\n%s", g.log.String())
	}
}
