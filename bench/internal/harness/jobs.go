//go:build linux

package harness

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/HdrHistogram/hdrhistogram-go"

	"github.com/urgc/urgc/bench/internal/crowd"
	"github.com/urgc/urgc/bench/internal/report"
	"github.com/urgc/urgc/bench/internal/worker"
	"github.com/urgc/urgc/internal/test/lab"
	"github.com/urgc/urgc/uic"
)

// workforces are the loads of the jobs scenarios: so many publishers, and as many workers.
var workforces = []report.Crowd{{Clients: 1, Depth: 4096}, {Clients: 8, Depth: 512}}

// jobs saturates one work queue from outside, and counts the jobs that are acknowledged.
func (g *group) jobs(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, 2*g.Length+4*patience)
	defer cancel()
	setup := crowd.Setup{Clients: g.Clients, Depth: g.Depth, Size: g.Size, FirstSender: g.Members, Jobs: true, Durable: g.dataDir != ""}
	ask, end, err := g.startCrowd(ctx, setup)
	if err != nil {
		return err
	}
	defer end()
	if _, err := ask(crowd.OpPoll); err != nil {
		return err
	}
	if err := g.warmUp(ctx, g.living); err != nil {
		return err
	}
	before, errBefore := ask(crowd.OpMark)
	start := time.Now()
	all, errMembers := interval(ctx, g.living, g.Length)
	after, errAfter := ask(crowd.OpMark)
	took := time.Since(start)
	_, errStop := ask(crowd.OpStop)
	if err := errors.Join(errBefore, errMembers, errAfter, errStop); err != nil {
		return err
	}
	done, m, latency := 0.0, g.run.Metrics, hdrhistogram.Import(after.Latency)
	for i := range after.Confirmed {
		done += float64(after.Confirmed[i] - before.Confirmed[i])
	}
	for _, s := range all {
		m[report.CPU], m[report.PeakMemory] = max(m[report.CPU], 100*coresUsed(s.Interval)), max(m[report.PeakMemory], float64(s.Interval.Peak)/mib)
	}
	m[report.Rate], m[report.P50], m[report.P99] = done/took.Seconds(), worker.Microseconds(latency, 50), worker.Microseconds(latency, 99)
	if !report.IsPeer(g.System) {
		return nil
	}
	// A peer's members see no jobs, and the check that ends every run needs some messages.
	if err := g.offer(g.living[:1], worker.Ping, 0); err != nil {
		return err
	}
	return g.await(ctx, "a message", func(all []worker.Status) bool { return all[0].Log.Messages != 0 })
}

const jobSubject = "/job"

type urgcJobs struct {
	publisher, employee *uic.Client
	worker              *uic.Worker
}

func (g *group) dialJobs(ctx context.Context, setup crowd.Setup, board *crowd.Board) (_ crowd.JobClient, err error) {
	var c urgcJobs
	cfg := uic.ClientConfig{Key: g.key, Interface: lab.Interface}
	if c.publisher, err = uic.Dial(ctx, cfg); err != nil {
		return nil, err
	}
	if c.employee, err = uic.Dial(ctx, cfg); err != nil {
		return nil, errors.Join(err, c.publisher.Close())
	}
	if c.worker, err = c.employee.Work(ctx, uic.WorkOptions{Queue: "bench", Pattern: jobSubject, InFlight: setup.Depth}); err != nil {
		return nil, errors.Join(err, c.Close())
	}
	go func() {
		for job, err := range c.worker.Jobs(ctx) {
			if err != nil && !errors.Is(err, uic.ErrClosed) {
				board.Fail(fmt.Errorf("a worker: %w", err))
			} else if err == nil {
				job.Ack()
				board.Done(job.Data)
			}
		}
	}()
	return c, nil
}

func (c urgcJobs) Submit(ctx context.Context, data []byte) (crowd.Call, error) {
	call, err := c.publisher.Submit(ctx, uic.Message{Subject: jobSubject, Data: data})
	return urgcCall{call}, err
}

// Depth is zero once the worker has left, since the group then has all its acknowledgements.
func (c urgcJobs) Depth(ctx context.Context) (int, error) { return 0, c.worker.Leave(ctx) }

func (c urgcJobs) Close() error { return errors.Join(c.publisher.Close(), c.employee.Close()) }
