//go:build linux

// Package crowd is the clients outside a group, each in a closed loop, with the
// same code for every system. A system only has to implement [Client].
package crowd

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/netip"
	"sync"
	"time"

	"github.com/HdrHistogram/hdrhistogram-go"
	"go.uber.org/atomic"

	"github.com/urgc/urgc/bench/internal/worker"
)

// Client has a socket of its own. It must not keep data.
type Client interface {
	// Request returns once the message is confirmed.
	Request(ctx context.Context, data []byte) error
	Submit(ctx context.Context, data []byte) (Call, error)
	Close() error
}

// Call is a message on its way.
type Call interface {
	Await(ctx context.Context) error
}

// Dialer connects one client.
type Dialer func(ctx context.Context, setup Setup) (Client, error)

// Setup describes a crowd.
type Setup struct {
	// Each of Clients keeps Depth messages of Size bytes on the way.
	Clients, Depth, Size int
	// FirstSender is the first client's number in the members' sinks.
	FirstSender int
	// Leader is the leader's address, if the system has one.
	Leader netip.Addr
	// Addrs are the addresses of a peer's members.
	Addrs []netip.Addr
	// Jobs makes each client a publisher and a worker of a queue, which has a replica at
	// each member, and is on disk if Durable is set.
	Jobs, Durable bool
}

// Op is what is asked of a crowd.
type Op string

const (
	// OpPoll only counts.
	OpPoll Op = "poll"
	// OpMark also takes the latencies since the last mark.
	OpMark Op = "mark"
	// OpStop ends the load, and answers once all that was sent is confirmed.
	OpStop Op = "stop"
)

// Status is a crowd's answer.
type Status struct {
	// Error is the first failure of any client.
	Error string `json:",omitzero"`
	// Confirmed counts each client's messages since the start.
	Confirmed []uint64
	Latency   *hdrhistogram.Snapshot `json:",omitzero"`
}

// Crowd is the clients of one run.
type Crowd struct {
	setup     Setup
	clients   []Client
	running   sync.WaitGroup
	stopped   atomic.Bool
	confirmed []atomic.Uint64

	mu      sync.Mutex
	latency *hdrhistogram.Histogram
	err     error
}

// Start dials every client from the calling goroutine, and then starts the load.
func Start(ctx context.Context, setup Setup, dial Dialer) (*Crowd, error) {
	c := &Crowd{setup: setup, confirmed: make([]atomic.Uint64, setup.Clients), latency: worker.NewHistogram()}
	for range setup.Clients {
		client, err := dial(ctx, setup)
		if err != nil {
			c.Close()
			return nil, err
		}
		c.clients = append(c.clients, client)
	}
	for i, client := range c.clients {
		c.running.Go(func() { c.fail(c.load(ctx, client, i)) })
	}
	return c, nil
}

// Close ends the clients, whatever they have on the way.
func (c *Crowd) Close() {
	c.stopped.Store(true)
	for _, client := range c.clients {
		c.running.Go(func() { _ = client.Close() }) // The run's verdict is in already.
	}
	c.running.Wait()
}

// Do obeys op.
func (c *Crowd) Do(op Op) Status {
	if op == OpStop {
		c.stopped.Store(true)
		c.running.Wait()
		for _, client := range c.clients {
			if jobs, ok := client.(jobClient); ok {
				c.fail(jobs.settle())
			}
		}
	}
	s := Status{Confirmed: make([]uint64, len(c.confirmed))}
	for i := range s.Confirmed {
		s.Confirmed[i] = c.confirmed[i].Load()
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if op == OpMark {
		s.Latency = c.latency.Export()
		c.latency.Reset()
	}
	if c.err != nil {
		s.Error = c.err.Error()
	}
	return s
}

// Serve runs a crowd for the harness, in a program that the harness cannot
// import. It reads a Setup and then Ops as JSON, and answers each Op.
func Serve(ctx context.Context, in io.Reader, out io.Writer, dial Dialer) error {
	commands, answers := json.NewDecoder(in), json.NewEncoder(out)
	var setup Setup
	if err := commands.Decode(&setup); err != nil {
		return fmt.Errorf("read the setup: %w", err)
	}
	c, err := Start(ctx, setup, dial)
	if err != nil {
		return errors.Join(err, answers.Encode(Status{Error: err.Error()}))
	}
	for {
		var op Op
		if err := commands.Decode(&op); errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return fmt.Errorf("read a command: %w", err)
		}
		if err := answers.Encode(c.Do(op)); err != nil {
			return fmt.Errorf("answer the harness: %w", err)
		}
	}
}

func (c *Crowd) fail(err error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.err == nil && err != nil {
		c.err = err
		c.stopped.Store(true)
	}
}

func (c *Crowd) load(ctx context.Context, client Client, i int) error {
	type flight struct {
		call Call
		at   time.Time
	}
	depth, data := c.setup.Depth, make([]byte, c.setup.Size)
	flights := make([]flight, depth)
	for sent, done := 0, 0; done < sent || !c.stopped.Load(); {
		var err error
		if f := &flights[sent%depth]; sent-done < depth && !c.stopped.Load() {
			sent++
			worker.Label(data, c.setup.FirstSender+i, uint64(sent))
			if f.at = time.Now(); depth == 1 {
				err = client.Request(ctx, data)
			} else {
				f.call, err = client.Submit(ctx, data)
			}
		} else if f := &flights[done%depth]; done < sent {
			if f.call != nil {
				err = f.call.Await(ctx)
			}
			took := time.Since(f.at)
			done++
			c.confirmed[i].Inc()
			c.mu.Lock()
			err = errors.Join(err, c.latency.RecordValue(int64(took)))
			c.mu.Unlock()
		}
		if err != nil {
			return err
		}
	}
	return nil
}
