//go:build linux

package harness

import (
	"context"
	"errors"
	"slices"
	"syscall"
	"time"

	"github.com/urgc/urgc/bench/internal/report"
	"github.com/urgc/urgc/bench/internal/worker"
)

const (
	// steadyRate is what each member offers around a crash. It puts a floor of
	// 1 ms under the pause.
	steadyRate = 1000
	// A slow member runs for slowRun out of every ten times that.
	slowRun = 2 * time.Millisecond
)

// crash finds the longest gap between deliveries at any survivor, from before
// the kill until the system has dealt with it for good.
func (g *group) crash(ctx context.Context) error {
	if err := g.killUnderTraffic(ctx); err != nil {
		return err
	}
	if g.System == report.URGC {
		// It goes on at once and excludes the member seconds later, which is a
		// second chance to pause. The others do both in one step.
		if err := g.await(ctx, "a view without the dead member", func(all []worker.Status) bool {
			return every(all, func(s worker.Status) bool { return s.State.Epoch > g.epoch })
		}); err != nil {
			return err
		}
	}
	all, err := interval(ctx, g.living, g.Length/4)
	for _, s := range all {
		g.run.Metrics[report.Pause] = max(g.run.Metrics[report.Pause], 1e3*s.Interval.LongestPause.Seconds())
	}
	return err
}

// down saturates the survivors as soon as they deliver again.
func (g *group) down(ctx context.Context) error {
	if err := g.killUnderTraffic(ctx); err != nil {
		return err
	}
	if _, err := ask(g.living, worker.Command{Op: worker.OpStop}); err != nil {
		return err
	}
	return g.saturate(ctx, g.living)
}

// afterCrash counts from the kill, so the pause is part of the rate.
func (g *group) afterCrash(ctx context.Context) error {
	if err := g.offer(g.living, worker.Saturate, 0); err != nil {
		return err
	}
	if err := errors.Join(g.awaitTraffic(ctx), g.warmUp(ctx, g.living)); err != nil {
		return err
	}
	killed := time.Now()
	if err := g.killOne(mark); err != nil {
		return err
	}
	all, err := interval(ctx, g.living, g.Length-time.Since(killed))
	if err != nil {
		return err
	}
	g.recordRates(all)
	return g.awaitTraffic(ctx)
}

// killUnderTraffic kills a member, and returns once all survivors deliver again.
func (g *group) killUnderTraffic(ctx context.Context) error {
	if err := g.offer(g.living, worker.Paced, steadyRate); err != nil {
		return err
	}
	if err := errors.Join(g.warmUp(ctx, g.living), g.awaitTraffic(ctx)); err != nil {
		return err
	}
	if err := g.killOne(worker.Command{Op: worker.OpMark, WatchPauses: true}); err != nil {
		return err
	}
	// What was on the way at the kill must not pass for a recovery.
	if err := sleep(ctx, 30*time.Millisecond); err != nil {
		return err
	}
	return g.awaitTraffic(ctx)
}

// killOne kills the leader, or where there is none each member in turn over the
// repeats. All get the last command just before.
func (g *group) killOne(last worker.Command) error {
	victim, err := g.leader()
	if err != nil {
		return err
	}
	if victim == nil {
		victim = g.all[g.repeat%len(g.all)]
	}
	if _, err := ask(g.living, last); err != nil {
		return err
	}
	victim.kill()
	g.living = slices.DeleteFunc(g.living, func(p *process) bool { return p == victim })
	g.run.Killed = &victim.index
	return nil
}

// awaitTraffic waits until each member has delivered well past the furthest.
func (g *group) awaitTraffic(ctx context.Context) error {
	var goal uint64
	return g.await(ctx, "deliveries", func(all []worker.Status) bool {
		if goal == 0 {
			for _, s := range all {
				goal = max(goal, s.Log.Messages+steadyRate/10)
			}
		}
		return every(all, func(s worker.Status) bool { return s.Log.Messages >= goal })
	})
}

// slow stops and continues a member that neither leads nor sends.
func (g *group) slow(ctx context.Context) error {
	leader, err := g.leader()
	if err != nil {
		return err
	}
	laggard := g.all[len(g.all)-1]
	if laggard == leader {
		laggard = g.all[0]
	}
	rest := slices.DeleteFunc(slices.Clone(g.all), func(p *process) bool { return p == laggard })

	throttling, release := context.WithCancel(ctx)
	released := make(chan error)
	go func() { released <- throttle(throttling, laggard) }()
	err = g.saturate(ctx, rest)
	release()
	if err := errors.Join(err, <-released); err != nil {
		return err
	}
	// Left idle, hashicorp/raft sends a lagging follower only twenty batches a
	// second, and the drain would take ten times as long as the run.
	if err := g.offer(rest, worker.Paced, steadyRate); err != nil {
		return err
	}
	return g.awaitTraffic(ctx)
}

func throttle(ctx context.Context, p *process) error {
	for ctx.Err() == nil {
		if err := p.signal(syscall.SIGSTOP); err != nil {
			return err
		}
		time.Sleep(9 * slowRun)
		if err := p.signal(syscall.SIGCONT); err != nil {
			return err
		}
		time.Sleep(slowRun)
	}
	return nil
}
