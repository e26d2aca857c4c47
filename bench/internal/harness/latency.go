//go:build linux

package harness

import (
	"context"
	"errors"
	"time"

	"github.com/HdrHistogram/hdrhistogram-go"

	"github.com/urgc/urgc/bench/internal/report"
	"github.com/urgc/urgc/bench/internal/worker"
)

// idle measures CPU with no traffic at all, then pings from each member in turn.
func (g *group) idle(ctx context.Context) error {
	if err := g.warmUp(ctx, g.living); err != nil {
		return err
	}
	all, err := interval(ctx, g.living, g.Length)
	if err != nil {
		return err
	}
	m := g.run.Metrics
	for _, s := range all {
		m[report.CPU] = max(m[report.CPU], 100*coresUsed(s.Interval))
	}
	return g.pingFromEach(ctx)
}

func (g *group) pingFromEach(ctx context.Context) error {
	leader, err := g.leader()
	if err != nil {
		return err
	}
	senders, err := g.senders(g.living)
	if err != nil {
		return err
	}
	var (
		m                            = g.run.Metrics
		pings                        []worker.Status
		followers, followersToOthers []float64
	)
	for _, p := range senders {
		all, err := g.ping(ctx, p, g.Length/time.Duration(len(senders)))
		if err != nil {
			return err
		}
		own, others := mergeLatencies(all)
		if own.TotalCount() == 0 {
			return errors.New("a member's ping was never delivered")
		}
		pings = append(pings, all...)
		p50, toOthers := worker.Microseconds(own, 50), worker.Microseconds(others, 50)
		m[report.WorstP50] = max(m[report.WorstP50], p50)
		if p == leader {
			m[report.LeaderP50], m[report.LeaderOthersP50] = p50, toOthers
		} else if leader != nil {
			followers, followersToOthers = append(followers, p50), append(followersToOthers, toOthers)
		}
	}
	if len(followers) > 0 {
		m[report.FollowerP50], m[report.FollowerOthersP50] = report.SpreadOf(followers).Median, report.SpreadOf(followersToOthers).Median
	}
	return g.recordLatency(pings)
}

// ping pings for d, and on a slow machine until at least one has come back. It
// returns what every member saw of that.
func (g *group) ping(ctx context.Context, p *process, d time.Duration) ([]worker.Status, error) {
	before, err := ask(g.living, mark)
	if err == nil {
		err = errors.Join(g.offer([]*process{p}, worker.Ping, 0), sleep(ctx, d))
	}
	if err == nil {
		err = g.await(ctx, "a ping", func(all []worker.Status) bool {
			return all[p.index].Log.Messages > before[p.index].Log.Messages
		})
	}
	if err == nil {
		_, err = g.drain(ctx)
	}
	if err != nil {
		return nil, err
	}
	return ask(g.living, mark)
}

// openLoop offers a fixed rate, shared evenly among the senders.
func (g *group) openLoop(ctx context.Context) error {
	senders, err := g.senders(g.living)
	if err != nil {
		return err
	}
	if err := g.offer(senders, worker.Paced, g.Offered/float64(len(senders))); err != nil {
		return err
	}
	if err := g.warmUp(ctx, g.living); err != nil {
		return err
	}
	all, err := interval(ctx, g.living, g.Length)
	if err != nil {
		return err
	}
	g.recordRates(all)
	return g.recordLatencyToTheEnd(ctx, all)
}

// recordLatencyToTheEnd counts the messages still on the way too, since they may
// be the slowest.
func (g *group) recordLatencyToTheEnd(ctx context.Context, all []worker.Status) error {
	if _, err := g.drain(ctx); err != nil {
		return err
	}
	late, err := ask(g.living, mark)
	if err != nil {
		return err
	}
	return g.recordLatency(append(all, late...))
}

func (g *group) recordLatency(all []worker.Status) error {
	own, others := mergeLatencies(all)
	if own.TotalCount() == 0 || others.TotalCount() == 0 {
		return errors.New("no timed message was delivered: make the run longer")
	}
	m := g.run.Metrics
	m[report.P50], m[report.P99], m[report.P999] = worker.Microseconds(own, 50), worker.Microseconds(own, 99), worker.Microseconds(own, 99.9)
	m[report.OthersP50], m[report.OthersP99] = worker.Microseconds(others, 50), worker.Microseconds(others, 99)
	return nil
}

// mergeLatencies returns the times to delivery at the sender, and at the others.
func mergeLatencies(all []worker.Status) (own, others *hdrhistogram.Histogram) {
	own, others = worker.NewHistogram(), worker.NewHistogram()
	for _, s := range all {
		if s.Interval.Latency != nil {
			own.Merge(hdrhistogram.Import(s.Interval.Latency))
		}
		if s.Interval.OthersLatency != nil {
			others.Merge(hdrhistogram.Import(s.Interval.OthersLatency))
		}
	}
	return own, others
}
