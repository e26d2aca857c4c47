package tree

import (
	"context"
	"errors"
	"fmt"
	"net"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/urgc/urgc/internal/wake"
	"github.com/urgc/urgc/uic"
	"github.com/urgc/urgc/uic/uictest"
)

// A link has a round trip of 20 ms, and carries 200 Mbit/s each way.
const (
	oneWay  = 10 * time.Millisecond
	perByte = 40 * time.Nanosecond
)

// rig is a tree in virtual time. Its links are pipes with a delay, on which TLS runs.
type rig struct {
	*testing.T
	ctx context.Context
	key uic.Key

	mu        sync.Mutex
	listeners map[string]*listener
	silent    map[string]bool // hosts, such as "top-a", whose packets vanish
	cutOff    map[string]bool // sites whose link to the parent is cut
	bytes     map[string]int  // that a host has written
}

func newRig(t *testing.T) *rig {
	ctx, cancel := context.WithTimeout(t.Context(), 5*time.Minute)
	t.Cleanup(cancel)
	return &rig{
		T: t, ctx: ctx, key: uic.NewKey(),
		listeners: map[string]*listener{}, silent: map[string]bool{}, cutOff: map[string]bool{}, bytes: map[string]int{},
	}
}

func (r *rig) set(m map[string]bool, name string, v bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	m[name] = v
}

func (r *rig) written(site string) (n int) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for host, bytes := range r.bytes {
		if strings.HasPrefix(host, site+"-") {
			n += bytes
		}
	}
	return n
}

func (r *rig) blocked(child, parent string) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	site, _, _ := strings.Cut(child, "-")
	return r.silent[child] || r.silent[parent] || r.cutOff[site]
}

type listener struct {
	conns  chan net.Conn
	closed chan struct{}
}

func (l *listener) Accept() (net.Conn, error) {
	select {
	case c := <-l.conns:
		return c, nil
	case <-l.closed:
		return nil, net.ErrClosed
	}
}

func (l *listener) Close() error { close(l.closed); return nil }
func (*listener) Addr() net.Addr { return &net.TCPAddr{} }

func (r *rig) listen(address string) (net.Listener, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	l := &listener{make(chan net.Conn), make(chan struct{})}
	r.listeners[strings.TrimSuffix(address, ":1")] = l
	return l, nil
}

func (r *rig) dial(ctx context.Context, child, parent string) (net.Conn, error) {
	for wake.After(ctx.Done(), 2*oneWay) && r.blocked(child, parent) {
		wake.After(ctx.Done(), time.Second)
	}
	r.mu.Lock()
	l := r.listeners[parent]
	r.mu.Unlock()
	if ctx.Err() != nil {
		return nil, ctx.Err()
	} else if l == nil {
		return nil, errors.New("connection refused")
	}
	client, near := net.Pipe()
	server, far := net.Pipe()
	select {
	case l.conns <- server:
	case <-l.closed:
		return nil, errors.New("connection refused")
	}
	blocked := func() bool { return r.blocked(child, parent) }
	r.relay(child, near, far, blocked)
	r.relay(parent, far, near, blocked)
	return client, nil
}

// relay delays one direction, and stalls while it is blocked, as TCP does.
func (r *rig) relay(writer string, from, to net.Conn, blocked func() bool) {
	type packet struct {
		data []byte
		due  time.Time
	}
	packets := make(chan packet, 256)
	go func() {
		defer close(packets)
		var free time.Time // when the link has sent all before
		for buffer := make([]byte, 32<<10); ; {
			n, err := from.Read(buffer)
			if err != nil {
				return
			}
			r.mu.Lock()
			r.bytes[writer] += n
			r.mu.Unlock()
			free = time.Now().Add(max(time.Until(free), 0) + time.Duration(n)*perByte)
			packets <- packet{slices.Clone(buffer[:n]), free.Add(oneWay)}
		}
	}()
	go func() {
		defer to.Close()
		stall := func() {
			for blocked() && wake.After(r.ctx.Done(), 100*time.Millisecond) {
			}
		}
		for p := range packets {
			wake.After(r.ctx.Done(), time.Until(p.due))
			stall()
			_, _ = to.Write(p.data) // a closed end drops it
		}
		stall()
	}()
}

// node is a member that is part of a site, and reads its ordinary events.
type node struct {
	*Site
	member *uic.Member
	done   chan struct{}

	mu   sync.Mutex
	seen []uic.Indication
}

func (n *node) Member() *uic.Member { return n.member }

func (n *node) Ready(ctx context.Context) error {
	_, err := n.sessions.await(ctx)
	return err
}

func (n *node) Wait() error {
	<-n.done
	return n.Close()
}

func startNode(cfg uic.Config, tree Config) (*node, error) {
	cfg.Rejoin = true
	member, err := uic.Open(cfg)
	if err != nil {
		return nil, err
	}
	n := &node{member: member, done: make(chan struct{})}
	go func() {
		defer close(n.done)
		for ind, err := range member.Indications(context.Background()) {
			if ind.Data = slices.Clone(ind.Data); err == nil {
				n.mu.Lock()
				n.seen = append(n.seen, ind)
				n.mu.Unlock()
			}
		}
	}()
	n.Site, err = Install(member, tree)
	return n, err
}

// city is one site of a rig.
type city struct {
	*uictest.Group[*node]
	r      *rig
	name   string
	parent string
}

func (r *rig) city(name string, size int, parent string, options ...uictest.Option) *city {
	c := &city{r: r, name: name, parent: parent}
	c.Group = uictest.StartWith(r.T, size, func(cfg uic.Config) (*node, error) {
		host := name + "-" + cfg.Name
		tree := Config{Key: r.key, Listen: host + ":1", listen: r.listen, dial: func(ctx context.Context, address string) (net.Conn, error) {
			return r.dial(ctx, host, strings.TrimSuffix(address, ":1"))
		}}
		if c.parent != "" {
			tree.Parents = []string{c.parent + "-a:1", c.parent + "-b:1", c.parent + "-c:1"}
		}
		return startNode(cfg, tree)
	}, options...)
	return c
}

func (r *rig) until(what string, holds func() bool) {
	r.Helper()
	for deadline := time.Now().Add(90 * time.Second); !holds(); time.Sleep(20 * time.Millisecond) {
		require.True(r, time.Now().Before(deadline), "never: %s", what)
	}
}

func (c *city) status() Status { return c.Replica("a").Status() }

func (c *city) named(name string) *city {
	c.r.Helper()
	c.r.until(c.name+" is "+name, func() bool { return c.status().Name == name })
	return c
}

func (c *city) reports(text string) {
	c.r.Helper()
	c.r.until(c.name+" reports "+text, func() bool { return strings.Contains(strings.Join(c.status().Problems, "\n"), text) })
}

func (c *city) roots(channel string) {
	root := c.status().Name
	c.r.Helper()
	c.r.until(channel+" is rooted at "+root, func() bool {
		return slices.ContainsFunc(c.status().Channels, func(ch ChannelStatus) bool { return ch.Name == channel && ch.Root == root && !ch.Below })
	})
	time.Sleep(8 * oneWay) // the grant follows the entry that names the root
}

// user is an entity in a test.
type user struct {
	*Entity
	r *rig
}

func (c *city) user(e *Entity, err error, channels []string) user {
	c.r.Helper()
	require.NoError(c.r, err)
	c.r.Cleanup(func() { require.NoError(c.r, e.Close()) })
	for _, channel := range channels {
		require.NoError(c.r, e.Enter(c.r.ctx, channel))
	}
	return user{e, c.r}
}

func (c *city) client(name string, channels ...string) user {
	c.r.Helper()
	e, err := Dial(c.r.ctx, c.ClientConfig(name))
	return c.user(e, err, channels)
}

func (c *city) inside(name string, channels ...string) user {
	c.r.Helper()
	e, err := c.Replica("a").Entity(c.r.ctx, name)
	return c.user(e, err, channels)
}

func (u user) say(channel, text string) {
	u.r.Helper()
	require.NoError(u.r, u.Emit(u.r.ctx, channel, []byte(text)))
}

func show(ev Event) string {
	return strings.Join(strings.Fields(fmt.Sprintf("%v %s %s %s %.20s", ev.Kind, ev.Channel, ev.Site, ev.Sender, ev.Data)), " ")
}

func (u user) read() Event {
	u.r.Helper()
	for ev, err := range u.Events(u.r.ctx) {
		require.NoError(u.r, err)
		ev.Data = slices.Clone(ev.Data)
		return ev
	}
	panic("Events ends only with an error")
}

// reads expects exactly these events next.
func (u user) reads(events ...string) {
	u.r.Helper()
	for _, want := range events {
		require.Equal(u.r, want, show(u.read()))
	}
}

// skipsTo reads up to an event, and expects no gap on the way.
func (u user) skipsTo(want string) {
	u.r.Helper()
	for ev := u.read(); show(ev) != want; ev = u.read() {
		require.NotEqual(u.r, KindGap, ev.Kind)
	}
}

// drain reads in the background until the entity is closed.
func (u user) drain() {
	go u.Events(u.r.ctx)(func(Event, error) bool { return true })
}
