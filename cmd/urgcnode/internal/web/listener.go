package web

import (
	"container/list"
	"context"
	"crypto/tls"
	"net"
	"net/http"
	"sync"
	"time"

	"go.uber.org/atomic"
)

// grace is how long a connection may take over a request before it can lose its place. More
// spares slow clients when the member is full; less lets a probe through a crowd sooner.
const grace = 200 * time.Millisecond

// listener bounds the open connections. When it is full, a newcomer takes the place of the
// one that has done nothing for longest, so that idle ones cannot shut a probe out.
type listener struct {
	net.Listener
	limit   func() int
	evicted func(c *connection) // before it is closed

	freed   chan struct{}
	closed  chan struct{}
	closing sync.Once
	crowded atomic.Bool // a newcomer is waiting

	mu    sync.Mutex
	open  int
	held  int
	loose list.List // of the *connection that are not held, the stalest first
}

// connection is loose, held or gone. Its listener's mutex guards all but Conn.
type connection struct {
	net.Conn
	from  *listener
	place *list.Element // while it is loose
	since time.Time
	held  bool
	used  bool // it has brought a request
	gone  bool
}

func newListener(inner net.Listener, limit func() int, evicted func(*connection)) *listener {
	return &listener{Listener: inner, limit: limit, evicted: evicted, freed: make(chan struct{}, 1), closed: make(chan struct{})}
}

// Accept has one connection beyond the limit in hand while it makes room.
func (l *listener) Accept() (net.Conn, error) {
	raw, err := l.Listener.Accept()
	if err != nil {
		return nil, err
	}
	boundUnsent(raw)
	defer l.crowded.Store(false)
	for c := (&connection{Conn: raw, from: l}); ; {
		stale, wait := l.admit(c)
		switch {
		case stale != nil:
			l.evicted(stale)
			_ = stale.Conn.Close() // its own goroutine finds out
			continue
		case wait == 0:
			return c, nil
		}
		l.crowded.Store(true)
		select {
		case <-l.freed:
		case <-time.After(wait):
		case <-l.closed:
			_ = raw.Close() // it was never served
			return nil, net.ErrClosed
		}
	}
}

// admit gives c a place, or else names a connection to close or a time to wait.
func (l *listener) admit(c *connection) (stale *connection, wait time.Duration) {
	limit := l.limit()
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.open < limit {
		l.open++
		l.loosen(c)
		return nil, 0
	}
	if l.loose.Len() == 0 {
		return nil, grace // the limit was lowered under requests that are still running
	}
	stale, _ = l.loose.Front().Value.(*connection)
	if wait = grace - time.Since(stale.since); wait > 0 {
		return nil, wait
	}
	l.forget(stale)
	return stale, 0
}

func (l *listener) Close() error {
	l.closing.Do(func() { close(l.closed) })
	return l.Listener.Close()
}

func (l *listener) count() int {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.open
}

func (l *listener) detach(c *connection) {
	if c.place != nil {
		l.loose.Remove(c.place)
	} else if c.held {
		l.held--
	}
	c.place, c.held = nil, false
}

func (l *listener) loosen(c *connection) {
	l.detach(c)
	c.place, c.since = l.loose.PushBack(c), time.Now()
}

func (l *listener) forget(c *connection) {
	if !c.gone {
		l.detach(c)
		c.gone = true
		l.open--
	}
}

// track is the server's ConnState. A hold ends here and not with its handler, whose answer
// has yet to be written.
func (l *listener) track(conn net.Conn, state http.ConnState) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if c := unwrap(conn); !c.gone && (state == http.StateActive || state == http.StateIdle) {
		c.used = true
		l.loosen(c)
	}
}

// hold keeps a request's connection its place, unless most are held already. A request
// whose connection has lost its place must not run, since its client was told so.
func (l *listener) hold(r *http.Request, most int) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	c, ok := r.Context().Value(connectionKey{}).(*connection)
	if !ok {
		return true // it came by no connection, and so takes no place
	}
	if c.gone || l.held >= most {
		return false
	}
	l.detach(c)
	c.held = true
	l.held++
	return true
}

func (c *connection) Close() error {
	err := c.Conn.Close()
	c.from.mu.Lock()
	c.from.forget(c)
	c.from.mu.Unlock()
	select {
	case c.from.freed <- struct{}{}:
	default:
	}
	return err
}

type connectionKey struct{}

func withConnection(ctx context.Context, conn net.Conn) context.Context {
	return context.WithValue(ctx, connectionKey{}, unwrap(conn))
}

func unwrap(conn net.Conn) *connection {
	if secured, ok := conn.(*tls.Conn); ok {
		conn = secured.NetConn()
	}
	c, _ := conn.(*connection)
	return c
}
