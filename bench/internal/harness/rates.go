//go:build linux

package harness

import (
	"context"
	"errors"
	"fmt"
	"math"
	"os/exec"
	"runtime"
	"slices"
	"time"

	"github.com/urgc/urgc/bench/internal/report"
	"github.com/urgc/urgc/bench/internal/worker"
	"github.com/urgc/urgc/internal/test/lab"
)

const (
	mib      = 1 << 20
	overtime = 3 * time.Second
)

var mark = worker.Command{Op: worker.OpMark}

// warmUp lets windows open and pools fill, and then starts an interval.
func (g *group) warmUp(ctx context.Context, members []*process) error {
	_, err := interval(ctx, members, min(g.Length/2, time.Second))
	return err
}

// interval measures from the last mark until d from now.
func interval(ctx context.Context, members []*process, d time.Duration) ([]worker.Status, error) {
	if err := sleep(ctx, d); err != nil {
		return nil, err
	}
	return ask(members, mark)
}

func (g *group) startSaturating(ctx context.Context, members []*process) error {
	senders, err := g.senders(members)
	if err != nil {
		return err
	}
	if err := g.offer(senders, worker.Saturate, 0); err != nil {
		return err
	}
	if g.Loss > 0 {
		if err := g.awaitLoss(ctx); err != nil {
			return err
		}
	}
	return g.warmUp(ctx, members)
}

// awaitLoss proves that the fault is at work before anything is measured.
func (g *group) awaitLoss(ctx context.Context) error {
	var errDrops error
	err := g.await(ctx, "a packet to be lost", func([]worker.Status) bool {
		var drops lab.Drops
		drops, errDrops = g.lan.Drops()
		return drops.Lost > 0 || errDrops != nil
	})
	return errors.Join(err, errDrops)
}

func (g *group) saturate(ctx context.Context, members []*process) error {
	if err := g.startSaturating(ctx, members); err != nil {
		return err
	}
	before, err := ask(members, worker.Command{Op: worker.OpPoll})
	if err != nil {
		return err
	}
	if err := sleep(ctx, g.Length); err != nil {
		return err
	}
	// A run that fell inside one stall gets time to see its end, or a rate of 0
	// would only say that the run was too short.
	giveUp := time.Now().Add(overtime)
	if err := g.await(ctx, "a delivery", func(all []worker.Status) bool {
		for i, p := range members {
			if all[slices.Index(g.living, p)].Log == before[i].Log {
				return time.Now().After(giveUp)
			}
		}
		return true
	}); err != nil {
		return err
	}
	all, err := ask(members, mark)
	if err == nil {
		g.recordRates(all)
	}
	return err
}

// recordRates takes the worst member for each figure.
func (g *group) recordRates(all []worker.Status) {
	m := g.run.Metrics
	slowest, cores := math.Inf(1), 0.0
	for _, s := range all {
		i := s.Interval
		messages := float64(i.Bytes) / float64(g.Size)
		slowest = min(slowest, messages/i.Elapsed.Seconds())
		cores += coresUsed(i)
		m[report.CPU] = max(m[report.CPU], 100*coresUsed(i))
		m[report.PeakMemory] = max(m[report.PeakMemory], float64(i.Peak)/mib)
		// A daemon's allocations cannot be seen from its client.
		if messages > 0 && s.State.Daemon == 0 {
			m[report.Allocs] = max(m[report.Allocs], float64(i.Allocs)/messages)
		}
	}
	m[report.Rate], m[report.Bandwidth] = slowest, slowest*float64(g.Size)/1e6
	if slowest > 0 {
		m[report.CPUPerMessage] = 1e6 * cores / slowest
	}
}

func coresUsed(i worker.Interval) float64 { return i.CPU.Seconds() / i.Elapsed.Seconds() }

// throughput with offloads off is what the rate under loss is compared with, so its
// packets go through the same filter.
func (g *group) throughput(ctx context.Context) error {
	if !g.Offloads {
		const roundsToNone = 1e-9
		if err := g.lan.SetLoss(roundsToNone); err != nil {
			return err
		}
	}
	return g.saturate(ctx, g.living)
}

// buffers is throughput, once it has seen that the cap is at work.
func (g *group) buffers(ctx context.Context) error {
	all, err := ask(g.living, worker.Command{Op: worker.OpPoll})
	if err != nil {
		return err
	}
	for i, s := range all {
		// Linux doubles what it grants, to allow for its own bookkeeping.
		if room := s.State.SocketRoom; room == 0 || room > 2*report.SmallBuffer {
			return fmt.Errorf("the sockets of member %d are not capped: it reports room for %d bytes", i, room)
		}
	}
	g.run.Metrics[report.SocketRoom] = float64(all[0].State.SocketRoom) / 1024
	return g.throughput(ctx)
}

func (g *group) loss(ctx context.Context) error {
	if err := g.lan.SetLoss(g.Loss); err != nil {
		return err
	}
	if err := g.saturate(ctx, g.living); err != nil {
		return err
	}
	drops, err := g.lan.Drops()
	if err != nil {
		return err
	}
	g.run.Metrics[report.Dropped] = float64(drops.Lost)
	return g.lan.SetLoss(0)
}

// memory saturates the group and samples it along the way.
func (g *group) memory(ctx context.Context) error {
	const samples = 20
	if err := g.startSaturating(ctx, g.living); err != nil {
		return err
	}
	total := make([]worker.Status, len(g.living))
	var early float64
	for n := 1; n <= samples; n++ {
		all, err := interval(ctx, g.living, g.Length/samples)
		if err != nil {
			return err
		}
		var resident uint64
		for i, s := range all {
			if s.State.Epoch != g.epoch {
				return fmt.Errorf("the view changed within %v: %s", g.Length/samples*time.Duration(n), describe(all))
			}
			sum, part := &total[i].Interval, s.Interval
			sum.Elapsed, sum.CPU = sum.Elapsed+part.Elapsed, sum.CPU+part.CPU
			sum.Bytes, sum.Allocs, sum.Peak = sum.Bytes+part.Bytes, sum.Allocs+part.Allocs, part.Peak
			resident = max(resident, part.Resident)
		}
		g.run.Memory = append(g.run.Memory, report.MemorySample{
			Seconds: total[0].Interval.Elapsed.Seconds(), MiB: float64(resident) / mib,
		})
		clear(g.run.Metrics)
		if g.recordRates(total); n == samples/10 {
			early = g.run.Metrics[report.PeakMemory]
		}
	}
	g.run.Metrics[report.MemoryGrowth] = g.run.Metrics[report.PeakMemory] / early
	return nil
}

// endurance is memory with a hog for every core.
func (g *group) endurance(ctx context.Context) error {
	for range runtime.NumCPU() {
		hog := exec.CommandContext(ctx, g.programs.Hog[0], g.programs.Hog[1:]...)
		input, err := hog.StdinPipe()
		if err != nil {
			return err
		}
		if err := g.lan.Hosts[0].Start(hog); err != nil {
			return fmt.Errorf("start a CPU hog: %w", err)
		}
		defer func() {
			input.Close()
			_ = hog.Wait() // Its CPU time is what tells whether it did its job.
			g.run.Metrics[report.HogCPU] += 100 * hog.ProcessState.UserTime().Seconds() / g.Length.Seconds()
		}()
	}
	return g.memory(ctx)
}
