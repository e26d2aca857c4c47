//go:build linux

package crowd

import (
	"context"
	"errors"
	"fmt"
	"time"

	"go.uber.org/atomic"

	"github.com/urgc/urgc/bench/internal/worker"
)

// JobClient is a publisher and a worker of one queue, each with a socket of its own.
type JobClient interface {
	Submit(ctx context.Context, data []byte) (Call, error)
	// Depth asks the system for the jobs that are not acknowledged.
	Depth(ctx context.Context) (int, error)
	Close() error
}

// JobDialer connects one. Its worker may hold Setup.Depth jobs. It acknowledges each, and
// passes it to the board.
type JobDialer func(ctx context.Context, setup Setup, board *Board) (JobClient, error)

// Board tells the publishers which jobs are done. They wait for that, so no system can
// gain by taking jobs faster than it gets them acknowledged.
type Board struct {
	setup Setup
	slots []chan struct{}
	open  atomic.Int64
	alive context.Context
	// Fail ends the run.
	Fail context.CancelCauseFunc
}

func (b *Board) slot(data []byte) chan struct{} {
	sender, sequence := worker.ReadLabel(data)
	return b.slots[(sender-b.setup.FirstSender)*b.setup.Depth+int(sequence%uint64(b.setup.Depth))]
}

// Done takes a job that a worker has acknowledged.
func (b *Board) Done(data []byte) {
	select {
	case b.slot(data) <- struct{}{}:
		b.open.Dec()
	default:
		b.Fail(errors.New("a job was dealt twice"))
	}
}

// Jobs makes a crowd's calls last until a worker has had their messages.
func Jobs(dial JobDialer) Dialer {
	var board *Board
	return func(ctx context.Context, setup Setup) (Client, error) {
		if board == nil {
			board = &Board{setup: setup}
			board.alive, board.Fail = context.WithCancelCause(ctx)
			for range setup.Clients * setup.Depth {
				board.slots = append(board.slots, make(chan struct{}, 1))
			}
		}
		client, err := dial(ctx, setup, board)
		return jobClient{client, board}, err
	}
}

type jobClient struct {
	JobClient
	board *Board
}

func (c jobClient) Request(ctx context.Context, data []byte) error {
	call, err := c.Submit(ctx, data)
	if err != nil {
		return err
	}
	return call.Await(ctx)
}

func (c jobClient) Submit(ctx context.Context, data []byte) (Call, error) {
	c.board.open.Inc()
	call, err := c.JobClient.Submit(ctx, data)
	return jobCall{call, c.board.slot(data), c.board.alive}, err
}

func (c jobClient) Close() error {
	c.board.Fail(context.Canceled)
	return c.JobClient.Close()
}

// settle waits until the system agrees that every job is acknowledged, each once.
func (c jobClient) settle() error {
	ctx, cancel := context.WithTimeout(c.board.alive, 5*time.Second)
	defer cancel()
	for ; ; time.Sleep(10 * time.Millisecond) {
		depth, err := c.Depth(ctx)
		if open := c.board.open.Load(); err != nil || ctx.Err() != nil || open != 0 {
			return fmt.Errorf("%d jobs are in the queue, and %d were not done once: %w", depth, open, errors.Join(err, context.Cause(ctx)))
		} else if depth == 0 {
			return nil
		}
	}
}

type jobCall struct {
	published Call // nil if the client watches for failures by itself
	done      chan struct{}
	alive     context.Context
}

func (c jobCall) Await(ctx context.Context) error {
	if c.published != nil {
		if err := c.published.Await(ctx); err != nil {
			return err
		}
	}
	select {
	case <-c.done:
		return nil
	case <-c.alive.Done():
		return context.Cause(c.alive)
	}
}
