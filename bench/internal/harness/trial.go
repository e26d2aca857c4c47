//go:build linux

package harness

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/urgc/urgc/bench/internal/report"
)

// ErrDisagreement means that the members of a run delivered different orders.
var ErrDisagreement = errors.New("the members delivered different orders")

// Programs are the command lines that the harness starts.
type Programs struct {
	// Worker runs urgc and plain multicast, and Peers the other systems.
	Worker, Peers []string
	// Hog spins on one core until its standard input ends.
	Hog []string
}

// Trial is one run that is yet to be made.
type Trial struct {
	report.Cell
	system System
	// Length is how long it measures.
	Length time.Duration
	// repeat counts the cell's runs from 0.
	repeat int
}

var scenarios = map[report.Scenario]func(*group, context.Context) error{
	report.Throughput:  (*group).throughput,
	report.Shaped:      (*group).shaped,
	report.ShapedLoad:  (*group).shapedLoad,
	report.Idle:        (*group).idle,
	report.Load:        (*group).openLoop,
	report.Loss:        (*group).loss,
	report.Crash:       (*group).crash,
	report.Down:        (*group).down,
	report.Slow:        (*group).slow,
	report.Memory:      (*group).memory,
	report.Endurance:   (*group).endurance,
	report.Durable:     (*group).durable,
	report.DurableIdle: (*group).durableIdle,
	report.Buffers:     (*group).buffers,
	report.AfterCrash:  (*group).afterCrash,
	report.Reads:       (*group).reads,
	report.Clients:     (*group).clients,
	report.Jobs:        (*group).jobs,
	report.DurableJobs: (*group).jobs,

	report.Channel:      (*group).channel,
	report.ChannelLink:  (*group).channelLink,
	report.ChannelCrash: (*group).channelCrash,
}

// Run makes the run. An error comes with the end of each member's log.
func (t Trial) Run(ctx context.Context, programs Programs) (report.Run, error) {
	g := &group{Trial: t, programs: programs, run: report.Run{Metrics: map[report.Metric]float64{}}}
	err := g.measure(ctx)
	g.close()
	if err == nil {
		return g.run, nil
	}
	for _, p := range g.all {
		if log := p.stderr.String(); log != "" {
			err = fmt.Errorf("%w\n--- member %d\n%s", err, p.index, log)
		}
	}
	return report.Run{Error: err.Error(), Killed: g.run.Killed}, err
}

func (g *group) measure(ctx context.Context) error {
	if err := g.form(ctx); err != nil {
		return err
	}
	if err := scenarios[g.Scenario](g, ctx); err != nil {
		return err
	}
	if report.IsLimit(g.System) {
		// It promises no order.
		return nil
	}
	all, err := g.drain(ctx)
	if err != nil {
		return err
	}
	g.run.Messages, g.run.Hash = all[0].Log.Messages, all[0].Log.Hash
	return verify(g.System, all, g.epoch, len(g.all)-len(g.living))
}
