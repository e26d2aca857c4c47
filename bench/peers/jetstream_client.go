//go:build linux

package main

import (
	"bytes"
	"context"
	"fmt"
	"net/netip"
	"strconv"

	"github.com/nats-io/nats.go"
	"go.uber.org/atomic"

	"github.com/urgc/urgc/bench/internal/crowd"
)

// natsClient is an outside client with its own connection. It publishes each
// message by itself, and the stream's acknowledgement confirms it. Those come in
// order, so one inbox does for all, which is cheaper than the library's futures.
type natsClient struct {
	conn  *nats.Conn
	inbox string
	acks  chan *nats.Msg
}

func connect(addr netip.Addr) (*nats.Conn, error) {
	return nats.Connect(netip.AddrPortFrom(addr, natsPort).String(), nats.NoReconnect(), nats.Timeout(startUp))
}

// dialled counts the clients so far.
var dialled int

// dialJetStream takes a lone client straight to the leader, which saves every message a
// hop. Many do better spread over the servers, which then share the system calls.
func dialJetStream(_ context.Context, setup crowd.Setup) (crowd.Client, error) {
	addr := setup.Leader
	if dialled++; setup.Clients > 1 {
		addr = setup.Addrs[dialled%len(setup.Addrs)]
	}
	conn, err := connect(addr)
	if err != nil {
		return nil, err
	}
	c := &natsClient{conn: conn, inbox: newInbox(), acks: make(chan *nats.Msg, setup.Depth)}
	_, err = conn.ChanSubscribe(c.inbox, c.acks)
	return c, err
}

func (c *natsClient) Request(ctx context.Context, data []byte) error {
	if _, err := c.Submit(ctx, data); err != nil {
		return err
	}
	return c.Await(ctx)
}

func (c *natsClient) Submit(_ context.Context, data []byte) (crowd.Call, error) {
	return c, c.conn.PublishRequest(singleSubject, c.inbox, data)
}

// Await waits for the oldest message on the way.
func (c *natsClient) Await(ctx context.Context) error {
	select {
	case m := <-c.acks:
		if !bytes.HasPrefix(m.Data, []byte(`{"stream":`)) || bytes.Contains(m.Data, []byte(`"error"`)) {
			return fmt.Errorf("the stream refused a message: %s %v", m.Data, m.Header)
		}
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (c *natsClient) Close() error {
	c.conn.Close()
	return nil
}

var inboxes atomic.Uint64

// newInbox is short, because a reply's subject goes into the stream's Raft log.
func newInbox() string { return "r" + strconv.FormatUint(inboxes.Inc(), 10) }
