//go:build linux

package emulator

import (
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/urgc/urgc/deflect"
)

const (
	// maxMessage bounds a request, a reply and a lock file, in bytes.
	maxMessage = 4 << 20
	// maxClients bounds the requests that are served at once.
	maxClients = 8
	// patience bounds every wait for another process.
	patience = 30 * time.Second
)

type verb string

const (
	verbEnter   verb = "enter"
	verbStats   verb = "stats"
	verbLoad    verb = "load"
	verbLoss    verb = "loss"
	verbCut     verb = "cut"
	verbRestore verb = "restore"
	verbDown    verb = "down"
)

// request is all that a client says on one connection. The answer is one byte,
// which may bring a namespace with it, and then a reply.
type request struct {
	Verb   verb
	Places []Place
	Load   int
	Loss   float64
	Reset  bool
}

type reply struct {
	Error string
	Stats *Stats
}

// Up builds the mesh, calls ready, and switches packets until ctx ends or Down is
// called. Then it ends the processes on the nodes and removes all that it made.
// The program's main goroutine must be locked to its thread.
func (h Handle) Up(ctx context.Context, cfg deflect.Config, ready func()) (err error) {
	if err := checkSize(cfg.Grid); err != nil {
		return err
	}
	c, err := h.awaitClaim(ctx, func() error {
		if _, err := h.Stats(false); err == nil {
			return fmt.Errorf("mesh %q is already running: stop it with `meshemu down --name %[1]s`, or choose another --name", h.name)
		}
		return nil
	})
	if err != nil {
		return err
	}
	defer func() {
		_, released := c.release()
		err = errors.Join(err, released)
	}()
	if _, err := c.sweep(); err != nil {
		return err
	}
	r := record{Mark: "meshemu " + rand.Text()}
	m, err := build(cfg, r.Mark)
	if err != nil {
		return err
	}
	defer m.close()
	for _, n := range m.nodes {
		r.Namespaces = append(r.Namespaces, inode(n.ns))
	}
	if err := c.write(r); err != nil {
		return err
	}
	listener, err := net.ListenUnix("unix", &net.UnixAddr{Name: h.socket()})
	if err != nil {
		return err
	}

	ctx, stop := context.WithCancel(ctx)
	defer stop()
	raisePriority()
	ended := make(chan error, 1)
	go func() {
		ended <- m.run()
		stop()
	}()
	var clients sync.WaitGroup
	for range maxClients {
		clients.Go(func() { m.accept(ctx, listener, stop) })
	}
	ready()
	<-ctx.Done()
	err = listener.Close()
	clients.Wait()
	// The switches go on meanwhile, so that programs can say goodbye.
	err = errors.Join(err, r.evict())
	m.stop()
	return errors.Join(err, <-ended)
}

// awaitClaim waits out a holder that is starting or dying, which can take the
// kernel seconds. It calls held each time that it finds the name taken.
func (h Handle) awaitClaim(ctx context.Context, held func() error) (*claim, error) {
	for start := time.Now(); time.Since(start) < patience; time.Sleep(pollEvery) {
		if c, err := h.tryClaim(); c != nil || err != nil {
			return c, err
		}
		if err := errors.Join(held(), context.Cause(ctx)); err != nil {
			return nil, err
		}
	}
	return nil, fmt.Errorf("the process that holds %s does not answer: resume or kill it, and run `meshemu down`", h.lockFile())
}

func (m *mesh) accept(ctx context.Context, listener *net.UnixListener, stop func()) {
	for ctx.Err() == nil {
		conn, err := listener.AcceptUnix()
		if err != nil {
			time.Sleep(pollEvery) // out of files, or closing
			continue
		}
		m.serve(ctx, conn, stop)
	}
}

// serve drops what goes wrong with the connection: the client sees that itself.
func (m *mesh) serve(ctx context.Context, conn *net.UnixConn, stop func()) {
	defer conn.Close()
	_ = conn.SetDeadline(time.Now().Add(patience))
	defer context.AfterFunc(ctx, func() { _ = conn.SetReadDeadline(time.Now()) })()
	var (
		q      request
		answer reply
		rights []byte
	)
	err := json.NewDecoder(io.LimitReader(conn, maxMessage)).Decode(&q)
	switch {
	case err != nil:
	case q.Verb == verbEnter && len(q.Places) == 1:
		var n *node
		if n, err = m.node(q.Places[0]); err == nil {
			rights = unix.UnixRights(int(n.ns))
		}
	case q.Verb == verbStats:
		answer.Stats = m.stats(q.Reset)
	case q.Verb == verbLoad:
		err = m.setLoad(q.Load)
	case q.Verb == verbLoss:
		err = m.setLoss(q.Loss)
	case q.Verb == verbCut || q.Verb == verbRestore:
		err = m.setFault(q.Places, q.Verb == verbCut)
	case q.Verb == verbDown:
		stop()
	default:
		err = fmt.Errorf("the running mesh does not know the request %q", q.Verb)
	}
	if err != nil {
		answer.Error = err.Error()
	}
	if _, _, err := conn.WriteMsgUnix([]byte{0}, rights, nil); err == nil {
		_ = json.NewEncoder(conn).Encode(answer)
	}
}
