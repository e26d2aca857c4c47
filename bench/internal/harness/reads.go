//go:build linux

package harness

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/HdrHistogram/hdrhistogram-go"

	"github.com/urgc/urgc/bench/internal/crowd"
	"github.com/urgc/urgc/bench/internal/report"
	"github.com/urgc/urgc/bench/internal/worker"
	"github.com/urgc/urgc/uic"
)

// readers are the loads of the reads scenario. The more there are, the more logged reads share a sync.
var readers = []report.Crowd{{Clients: 1, Depth: 1}, {Clients: 8, Depth: 1}, {Clients: 64, Depth: 1}}

// reads asks one durable service in two ways, one after the other: behind the barrier, and through the log.
func (g *group) reads(ctx context.Context) (err error) {
	ctx, cancel := context.WithTimeout(ctx, 4*g.Length+4*patience)
	defer cancel()
	m := g.run.Metrics
	if m[report.Rate], m[report.P50], err = g.read(ctx, (*uic.Client).Read); err != nil {
		return err
	}
	logged := func(c *uic.Client, ctx context.Context, query []byte) (uic.Confirm, error) {
		return c.Request(ctx, uic.Message{Data: query})
	}
	if m[report.LoggedRate], m[report.LoggedP50], err = g.read(ctx, logged); err != nil {
		return err
	}
	m[report.OverLogged] = m[report.Rate] / m[report.LoggedRate]
	return nil
}

type askService func(c *uic.Client, ctx context.Context, query []byte) (uic.Confirm, error)

// read measures a fresh crowd.
func (g *group) read(ctx context.Context, ask askService) (rate, p50 float64, err error) {
	setup := crowd.Setup{Clients: g.Clients, Depth: 1, Size: g.Size, FirstSender: g.Members}
	c, err := g.dialCrowd(ctx, setup, g.dialer(func(client *uic.Client) crowd.Client { return reader{urgcClient{client}, ask} }))
	if err != nil {
		return 0, 0, err
	}
	defer c.Close()
	err = g.await(ctx, "every client to be served", func([]worker.Status) bool {
		s := c.Do(crowd.OpPoll)
		return s.Error != "" || slices.Min(s.Confirmed) > 0
	})
	if err = errors.Join(err, sleep(ctx, g.Length/4)); err != nil {
		return 0, 0, err
	}
	before, start := c.Do(crowd.OpMark), time.Now()
	if err := sleep(ctx, g.Length); err != nil {
		return 0, 0, err
	}
	after, took := c.Do(crowd.OpMark), time.Since(start)
	if last := c.Do(crowd.OpStop); last.Error != "" {
		return 0, 0, fmt.Errorf("a client failed: %s", last.Error)
	}
	for i, n := range after.Confirmed {
		rate += float64(n-before.Confirmed[i]) / took.Seconds()
	}
	if rate == 0 {
		return 0, 0, errors.New("no read was answered: give a longer --duration")
	}
	return rate, worker.Microseconds(hdrhistogram.Import(after.Latency), 50), nil
}

type reader struct {
	urgcClient
	ask askService
}

func (r reader) Request(ctx context.Context, query []byte) error {
	confirm, err := r.ask(r.Client, ctx, query)
	if err == nil && !bytes.Equal(confirm.Reply, query) {
		err = errors.New("the reply is not that to the query")
	}
	return err
}
