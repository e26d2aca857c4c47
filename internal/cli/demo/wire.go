package demo

import (
	"context"
	"io"
	"net"
	"sync"
)

// Wire passes TCP connections on to one address, and can be cut.
type Wire struct {
	listener net.Listener
	workers  sync.WaitGroup

	mu     sync.Mutex
	intact context.Context
	cut    context.CancelFunc
}

// NewWire listens on a free port of the loopback interface.
func NewWire(to string) (*Wire, error) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return nil, err
	}
	w := &Wire{listener: listener}
	w.Mend()
	w.workers.Go(func() {
		for {
			near, err := listener.Accept()
			if err != nil {
				return
			}
			w.workers.Go(func() { w.pass(near, to) })
		}
	})
	return w, nil
}

// Address is the one to dial.
func (w *Wire) Address() string { return w.listener.Addr().String() }

func (w *Wire) pass(near net.Conn, to string) {
	defer near.Close()
	w.mu.Lock()
	ctx, end := context.WithCancel(w.intact)
	w.mu.Unlock()
	defer end()
	far, err := new(net.Dialer).DialContext(ctx, "tcp", to)
	if err != nil {
		return
	}
	defer far.Close()
	w.workers.Go(func() { _, _ = io.Copy(near, far); end() })
	w.workers.Go(func() { _, _ = io.Copy(far, near); end() })
	<-ctx.Done()
}

// Cut ends every connection, and each new one until Mend.
func (w *Wire) Cut() {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.cut()
}

// Mend follows a Cut.
func (w *Wire) Mend() {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.intact, w.cut = context.WithCancel(context.Background())
}

// Close leaves nothing running.
func (w *Wire) Close() {
	_ = w.listener.Close() // it holds nothing to lose
	w.Cut()
	w.workers.Wait()
}
