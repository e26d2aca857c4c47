//go:build linux

package harness

import (
	"cmp"
	"context"
	"math"
	"time"

	"github.com/urgc/urgc/bench/internal/report"
	"github.com/urgc/urgc/bench/internal/worker"
	"github.com/urgc/urgc/internal/test/lab"
)

const (
	switchQueue = 5 * time.Millisecond
	// shapedShare is the load of the open loop, as a share of the links' limit.
	shapedShare = 0.8
)

// shape comes before the members start, so that they learn nothing from a faster LAN.
func (g *group) shape() error {
	if g.Mbit == 0 {
		return nil
	}
	return g.lan.Shape(lab.Shaping{
		Rate: g.Mbit * 1e6 / 8, HostQueue: time.Duration(g.QueueMs) * time.Millisecond, SwitchQueue: switchQueue,
	})
}

// shapedSenders lets the leader be the lone sender, which suits Raft best.
func (g *group) shapedSenders() ([]*process, error) {
	if !g.OneSender {
		return g.senders(g.living)
	}
	leader, err := g.leader()
	return []*process{cmp.Or(leader, g.living[0])}, err
}

// shaped saturates links that are slower than the members.
func (g *group) shaped(ctx context.Context) error {
	senders, err := g.shapedSenders()
	if err != nil {
		return err
	}
	if err := g.offer(senders, worker.Saturate, 0); err != nil {
		return err
	}
	_, err = g.measureLinks(ctx)
	return err
}

// shapedLoad offers a fixed share of what the links can carry.
func (g *group) shapedLoad(ctx context.Context) error {
	senders, err := g.shapedSenders()
	if err != nil {
		return err
	}
	if err := g.offer(senders, worker.Paced, g.Offered/float64(len(senders))); err != nil {
		return err
	}
	all, err := g.measureLinks(ctx)
	if err != nil {
		return err
	}
	return g.recordLatencyToTheEnd(ctx, all)
}

// measureLinks times each member from one delivery to another. Raft delivers in
// lumps of up to 1 MiB, of which a slow link carries only a few in a second, so a
// count between two arbitrary moments would be off by a lump.
func (g *group) measureLinks(ctx context.Context) ([]worker.Status, error) {
	if err := g.openWindows(ctx); err != nil {
		return nil, err
	}
	dropsBefore, err := g.lan.QueueDrops()
	if err != nil {
		return nil, err
	}
	before, err := g.awaitFirsts(ctx)
	if err != nil {
		return nil, err
	}
	all, err := interval(ctx, g.living, g.Length)
	if err != nil {
		return nil, err
	}
	drops, err := g.lan.QueueDrops()
	if err != nil {
		return nil, err
	}
	after, err := g.awaitFirsts(ctx)
	if err != nil {
		return nil, err
	}

	g.recordRates(all)
	m, slowest, seconds := g.run.Metrics, math.Inf(1), all[0].Interval.Elapsed.Seconds()
	for i, s := range all {
		from, to := before[i].First, after[i].First
		slowest = min(slowest, float64(to.Messages-from.Messages)/(to.At-from.At).Seconds())
		if now := s.Interval.Repairs; now != nil {
			m[report.Repeated] += float64(now.Repeated) / seconds
			m[report.Recoveries] += float64(now.Recoveries) / seconds
			m[report.NACKs] += float64(now.NACKs) / seconds
		}
	}
	m[report.Rate], m[report.Bandwidth] = slowest, slowest*float64(g.Size)/1e6
	m[report.LinkShare] = 100 * m[report.Bandwidth] / g.LinkLimit()
	m[report.HostDrops] = float64(drops.Hosts-dropsBefore.Hosts) / seconds
	m[report.SwitchDrops] = float64(drops.Switch-dropsBefore.Switch) / seconds
	return all, nil
}

// awaitFirsts waits until every member has delivered since the last mark.
func (g *group) awaitFirsts(ctx context.Context) (all []worker.Status, err error) {
	err = g.await(ctx, "a delivery", func(now []worker.Status) bool {
		all = now
		return every(all, func(s worker.Status) bool { return s.First.At != 0 })
	})
	return all, err
}

// openWindows warms up for the length of the run or a second, whichever is less,
// and then for as long as the rate still rises, up to five times that.
func (g *group) openWindows(ctx context.Context) error {
	const least, most, rise = 4, 20, 1.05
	if _, err := ask(g.living, mark); err != nil {
		return err
	}
	var best float64
	for step := 1; step <= most; step++ {
		all, err := interval(ctx, g.living, min(g.Length, time.Second)/least)
		if err != nil {
			return err
		}
		rate := float64(all[0].Interval.Bytes) / all[0].Interval.Elapsed.Seconds()
		if step >= least && best > 0 && rate <= rise*best {
			break
		}
		best = max(best, rate)
	}
	return nil
}
