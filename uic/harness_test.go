package uic_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/urgc/urgc/internal/cli/agree"
	"github.com/urgc/urgc/uic"
	"github.com/urgc/urgc/uic/transport"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// patience bounds every wait. In a bubble it is virtual time.
const patience = 2 * time.Minute

// group is members on an in-memory network. When the test ends it closes them,
// and holds all that they delivered against one order.
type group struct {
	t     *testing.T
	ctx   context.Context
	net   *transport.Network
	base  uic.Config
	nodes []*node
	tasks sync.WaitGroup
}

// inBubble runs a test in virtual time.
func inBubble(t *testing.T, test func(*testing.T, *group)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) { test(t, newGroup(t)) })
}

func newGroup(t *testing.T) *group {
	ctx, cancel := context.WithTimeout(t.Context(), patience)
	g := &group{t: t, ctx: ctx, net: transport.NewNetwork(transport.NetworkOptions{Seed: 1})}
	g.base = uic.Config{Key: uic.NewKey(), TempDir: t.TempDir()}
	t.Cleanup(func() {
		cancel()
		for _, n := range g.nodes {
			assert.NoError(t, n.Close())
		}
		g.tasks.Wait()
		g.checkOrder()
		for _, n := range g.nodes {
			if t.Failed() {
				t.Logf("%s ended with %v:\n%s", n.name, n.Err(), n.log.String())
			}
		}
	})
	return g
}

func (g *group) checkOrder() {
	logs := map[string][]agree.Event{}
	for i, n := range g.nodes {
		var last uic.Order
		stretch := 0
		for _, ind := range n.indications() {
			key := fmt.Sprintf("%s (process %d, stretch %d)", n.name, i, stretch)
			switch ind.Kind {
			case uic.KindGap:
				assert.Equal(g.t, last+1, ind.GapFrom, "the start of a gap at %s", key)
				stretch++
			case uic.KindRestored:
				stretch++
			case uic.KindView, uic.KindMessage, uic.KindOrdered:
				if ind.Early && ind.Kind == uic.KindMessage {
					continue
				}
				event := agree.Event{Order: uint64(ind.Order), Sender: ind.Sender, Data: ind.Data}
				if ind.View != nil {
					event.View = ind.View.Members
				}
				if ind.Order != last+1 {
					g.t.Errorf("%s went from order %d to %d in silence", key, last, ind.Order)
				}
				logs[key] = append(logs[key], event)
			default:
				continue
			}
			last = ind.Order
		}
	}
	assert.NoError(g.t, agree.Check(logs))
}

// node is a member and a record of what it has shown.
type node struct {
	*uic.Member
	g     *group
	name  string
	end   *transport.Endpoint
	log   logBuffer
	state *ledger

	mu      sync.Mutex
	seen    []uic.Indication
	readErr error
}

type option func(*uic.Config)

// open starts a member that nobody reads yet.
func (g *group) open(name string, options ...option) *node {
	n := &node{g: g, name: name, end: g.net.Attach()}
	cfg := g.base
	cfg.Name, cfg.Transport, cfg.Logger = name, n.end, slog.New(slog.NewTextHandler(&n.log, nil))
	for _, o := range options {
		o(&cfg)
	}
	n.state, _ = cfg.State.(*ledger)
	var err error
	n.Member, err = uic.Open(cfg)
	require.NoError(g.t, err)
	g.nodes = append(g.nodes, n)
	return n
}

// found starts the founders, which nobody reads yet, and waits for their view.
func (g *group) found(names string, options ...option) []*node {
	g.t.Helper()
	g.base.Peers = strings.Split(names, ",")
	var nodes []*node
	for _, name := range g.base.Peers {
		nodes = append(nodes, g.open(name, options...))
	}
	g.untilView(names, nodes...)
	return nodes
}

// besideOld founds a and members of the first release, and reads them. Whatever is opened
// or dialled afterwards is of that release too.
func (g *group) besideOld(old string, options ...option) (a *node) {
	g.t.Helper()
	g.base.Peers = strings.Split("a,"+old, ",")
	nodes := []*node{g.open("a", options...).read()}
	uic.PlayRelease(g.t, 0)
	for _, name := range g.base.Peers[1:] {
		nodes = append(nodes, g.open(name).read())
	}
	g.untilView("a,"+old, nodes...)
	return nodes[0]
}

// three founds a, b and c, and reads them.
func (g *group) three(options ...option) (a, b, c *node) {
	g.t.Helper()
	nodes := g.found("a,b,c", options...)
	return nodes[0].read(), nodes[1].read(), nodes[2].read()
}

func (g *group) until(what string, done func() bool) {
	g.t.Helper()
	for !done() {
		require.NoError(g.t, g.ctx.Err(), "waiting until %s", what)
		time.Sleep(5 * time.Millisecond)
	}
}

func (g *group) untilView(names string, nodes ...*node) {
	g.t.Helper()
	for _, n := range nodes {
		g.until(n.name+" is in view "+names, func() bool { return strings.Join(n.Status().View.Members, ",") == names })
	}
}

// level sends a message, and waits until every node has read it.
func (g *group) level(nodes ...*node) uic.Order {
	g.t.Helper()
	order := nodes[0].say("level")
	for _, n := range nodes {
		g.until(n.name+" has read everything", func() bool { return n.order() >= order })
	}
	return order
}

func (g *group) isolate(n *node) { g.net.Partition([]*transport.Endpoint{n.end}) }

// load sends a message at each interval, until the function that it returns is
// called. That gives the number sent, once all are confirmed.
func (g *group) load(n *node, size int, interval time.Duration) (stop func() int) {
	ctx, cancel := context.WithCancel(g.ctx)
	last := make(chan uic.Ticket, 1)
	g.tasks.Go(func() {
		var ticket uic.Ticket
		for data := make([]byte, size); ; time.Sleep(interval) {
			copy(data, fmt.Sprint(ticket))
			next, err := n.Submit(ctx, uic.Message{Data: data})
			if err != nil {
				last <- ticket
				return
			}
			ticket = next
		}
	})
	return func() int {
		cancel()
		ticket := <-last
		require.NoError(g.t, n.Await(g.ctx, ticket))
		return int(ticket)
	}
}

// read records the node's indications from now on.
func (n *node) read() *node {
	n.g.tasks.Go(func() {
		for ind, err := range n.Indications(n.g.ctx) {
			if n.state != nil && err == nil {
				n.state.apply(&ind)
			}
			ind.Data = bytes.Clone(ind.Data)
			n.mu.Lock()
			if n.readErr = err; err == nil {
				n.seen = append(n.seen, ind)
			}
			n.mu.Unlock()
		}
	})
	return n
}

func (n *node) indications() []uic.Indication {
	n.mu.Lock()
	defer n.mu.Unlock()
	return slices.Clip(n.seen)
}

func (n *node) only(kind uic.Kind) (found []uic.Indication) {
	for _, ind := range n.indications() {
		if ind.Kind == kind {
			found = append(found, ind)
		}
	}
	return found
}

func (n *node) texts() (texts []string) {
	for _, ind := range n.only(uic.KindMessage) {
		texts = append(texts, string(ind.Data))
	}
	return texts
}

// order is the last order number that the node has read.
func (n *node) order() uic.Order {
	for _, ind := range slices.Backward(n.indications()) {
		if ind.Order != 0 {
			return ind.Order
		}
	}
	return 0
}

func (n *node) first(kind uic.Kind) uic.Indication {
	n.g.t.Helper()
	n.g.until(fmt.Sprintf("%s shows a %v", n.name, kind), func() bool { return len(n.only(kind)) != 0 })
	return n.only(kind)[0]
}

// ending waits for the error that ends the node's indications.
func (n *node) ending() (err error) {
	n.g.t.Helper()
	n.g.until(n.name+" has ended", func() bool {
		n.mu.Lock()
		defer n.mu.Unlock()
		err = n.readErr
		return err != nil
	})
	return err
}

func (n *node) say(s string) uic.Order {
	n.g.t.Helper()
	confirm, err := n.Request(n.g.ctx, text(s))
	require.NoError(n.g.t, err)
	return confirm.Order
}

func (n *node) submit(s string) uic.Ticket {
	n.g.t.Helper()
	ticket, err := n.Submit(n.g.ctx, text(s))
	require.NoError(n.g.t, err)
	return ticket
}

// begin makes a call in the background, and returns once it is blocked.
func (g *group) begin(call func() error) <-chan error {
	result := make(chan error, 1)
	g.tasks.Go(func() { result <- call() })
	synctest.Wait()
	return result
}

func (n *node) beginRequest(ctx context.Context, s string) <-chan error {
	return n.g.begin(func() error {
		_, err := n.Request(ctx, text(s))
		return err
	})
}

func (n *node) untilLogged(phrase string) {
	n.g.t.Helper()
	n.g.until(n.name+" logs "+phrase, func() bool { return strings.Contains(n.log.String(), phrase) })
}

func text(s string) uic.Message { return uic.Message{Data: []byte(s)} }

// assertFate checks that a failure names one fate, and its cause.
func assertFate(t *testing.T, err, fate, cause error) {
	t.Helper()
	assert.ErrorIs(t, err, fate)
	assert.ErrorIs(t, err, cause)
	assert.NotEqual(t, errors.Is(err, uic.ErrNotSent), errors.Is(err, uic.ErrOutcomeUnknown), "the fates of %v", err)
}

type logBuffer struct {
	mu    sync.Mutex
	lines strings.Builder
}

func (b *logBuffer) Write(p []byte) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.lines.Write(p)
}

func (b *logBuffer) String() string {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.lines.String()
}
