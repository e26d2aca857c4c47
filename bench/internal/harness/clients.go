//go:build linux

package harness

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/HdrHistogram/hdrhistogram-go"
	"go.uber.org/atomic"

	"github.com/urgc/urgc/bench/internal/report"
	"github.com/urgc/urgc/bench/internal/worker"
	"github.com/urgc/urgc/internal/test/lab"
	"github.com/urgc/urgc/uic"
)

// crowds are the loads of the clients scenario. The last is an overload.
var crowds = []report.Crowd{{Clients: 1, Depth: 1}, {Clients: 1, Depth: 512}, {Clients: 1000, Depth: 1}, {Clients: 1000, Depth: 64}}

// crowd is the clients of one run. They live in the harness's own process, each
// with its own socket on the LAN's last host.
type crowd struct {
	depth, size int
	stopped     atomic.Bool
	confirmed   []atomic.Uint64

	mu      sync.Mutex
	latency *hdrhistogram.Histogram
	err     error
}

// clients saturates the group from outside, each client in a closed loop.
func (g *group) clients(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, 2*g.Length+4*patience)
	defer cancel()
	c := &crowd{depth: g.Depth, size: g.Size, confirmed: make([]atomic.Uint64, g.Clients), latency: worker.NewHistogram()}
	var clients []*uic.Client
	var running sync.WaitGroup
	defer func() {
		c.stopped.Store(true)
		for _, client := range clients {
			running.Go(func() { _ = client.Close() }) // The run's verdict is in already.
		}
		running.Wait()
	}()
	if err := g.lan.Hosts[g.Members].Do(func() error {
		for range g.Clients {
			client, err := uic.Dial(ctx, uic.ClientConfig{Key: g.key, Interface: lab.Interface})
			if err != nil {
				return err
			}
			clients = append(clients, client)
		}
		return nil
	}); err != nil {
		return err
	}
	for i, client := range clients {
		running.Go(func() { c.fail(c.load(ctx, client, i, g.Members+i)) })
	}
	if err := g.measureCrowd(ctx, c); err != nil {
		return err
	}
	c.stopped.Store(true)
	if running.Wait(); c.err != nil {
		return c.err
	}
	var confirmed uint64
	for _, n := range c.counts() {
		confirmed += n
	}
	// The check that ends every run finds any request out of its client's order.
	return g.await(ctx, fmt.Sprintf("exactly the %d confirmed requests", confirmed), func(all []worker.Status) bool {
		return every(all, func(s worker.Status) bool { return s.Log.Messages == confirmed })
	})
}

func (g *group) measureCrowd(ctx context.Context, c *crowd) error {
	if err := g.await(ctx, "every client to be served", func([]worker.Status) bool {
		return slices.Min(c.counts()) > 0 || c.stopped.Load()
	}); err != nil {
		return err
	}
	if err := g.warmUp(ctx, g.living); err != nil {
		return err
	}
	before := c.counts()
	c.takeLatency()
	all, err := interval(ctx, g.living, g.Length)
	if err != nil {
		return err
	}
	served, latency, total := c.counts(), c.takeLatency(), uint64(0)
	for i := range served {
		served[i] -= before[i]
		total += served[i]
	}
	g.recordRates(all)
	m := g.run.Metrics
	m[report.P50], m[report.P99] = worker.Microseconds(latency, 50), worker.Microseconds(latency, 99)
	m[report.LeastShare] = float64(slices.Min(served)) * float64(len(served)) / float64(max(total, 1))
	return nil
}

func (c *crowd) counts() []uint64 {
	counts := make([]uint64, len(c.confirmed))
	for i := range counts {
		counts[i] = c.confirmed[i].Load()
	}
	return counts
}

func (c *crowd) takeLatency() *hdrhistogram.Histogram {
	c.mu.Lock()
	defer c.mu.Unlock()
	taken := c.latency
	c.latency = worker.NewHistogram()
	return taken
}

func (c *crowd) fail(err error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.err == nil && err != nil {
		c.err = fmt.Errorf("a client failed: %w", err)
		c.stopped.Store(true)
	}
}

func (c *crowd) load(ctx context.Context, client *uic.Client, i, sender int) error {
	type flight struct {
		call *uic.Call
		at   time.Time
	}
	msg := uic.Message{Data: make([]byte, c.size)}
	flights := make([]flight, c.depth)
	for sent, done := 0, 0; done < sent || !c.stopped.Load(); {
		var err error
		if f := &flights[sent%c.depth]; sent-done < c.depth && !c.stopped.Load() {
			sent++
			worker.Label(msg.Data, sender, uint64(sent))
			if f.at = time.Now(); c.depth == 1 {
				_, err = client.Request(ctx, msg)
			} else {
				f.call, err = client.Submit(ctx, msg)
			}
		} else if f := &flights[done%c.depth]; done < sent {
			if f.call != nil {
				_, err = f.call.Await(ctx)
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
