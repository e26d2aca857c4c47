//go:build linux

package main

import (
	"context"
	"net/netip"

	"github.com/nats-io/nats.go"

	"github.com/urgc/urgc/bench/internal/crowd"
)

// natsClient is an outside client with its own connection. It publishes each
// message by itself, and the stream's acknowledgement confirms it.
type natsClient struct {
	conn *nats.Conn
	js   nats.JetStreamContext
}

// dialJetStream goes straight to the leader, which saves every message a hop.
func dialJetStream(_ context.Context, setup crowd.Setup) (crowd.Client, error) {
	conn, err := nats.Connect(netip.AddrPortFrom(setup.Leader, natsPort).String(), nats.NoReconnect(), nats.Timeout(startUp))
	if err != nil {
		return nil, err
	}
	js, err := conn.JetStream(nats.PublishAsyncMaxPending(2 * setup.Depth))
	return natsClient{conn, js}, err
}

func (c natsClient) Request(ctx context.Context, data []byte) error {
	_, err := c.js.Publish(singleSubject, data, nats.Context(ctx))
	return err
}

func (c natsClient) Submit(_ context.Context, data []byte) (crowd.Call, error) {
	// A retry would send data again, which the caller has reused by then.
	future, err := c.js.PublishAsync(singleSubject, data, nats.RetryAttempts(0))
	return natsCall{future}, err
}

func (c natsClient) Close() error {
	c.conn.Close()
	return nil
}

type natsCall struct{ future nats.PubAckFuture }

func (c natsCall) Await(ctx context.Context) error {
	select {
	case <-c.future.Ok():
		return nil
	case err := <-c.future.Err():
		return err
	case <-ctx.Done():
		return ctx.Err()
	}
}
