//go:build linux

package harness

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/urgc/urgc/bench/internal/report"
	"github.com/urgc/urgc/bench/internal/worker"
)

func TestVerify(t *testing.T) {
	status := func(hash uint32, breaks, epoch uint64) worker.Status {
		return worker.Status{Log: worker.Log{Messages: 9, Hash: hash, Breaks: breaks}, State: worker.State{Epoch: epoch}}
	}
	check := func(system string, all ...worker.Status) error { return verify(system, all, 1, 0) }
	good := status(7, 0, 1)

	assert.NoError(t, check(report.URGC, good, good))
	assert.ErrorIs(t, check(report.URGC, good, status(8, 0, 1)), ErrDisagreement)
	assert.ErrorIs(t, check(report.Etcd, good, status(8, 0, 1)), ErrDisagreement)
	assert.ErrorContains(t, check(report.Etcd, worker.Status{}, worker.Status{}), "nothing was delivered")
	assert.ErrorContains(t, check(report.URGC, status(7, 1, 1), status(7, 1, 1)), "sender's order")
	assert.ErrorContains(t, check(report.URGC, good, status(7, 0, 2)), "view changed")
	assert.ErrorContains(t, check(report.Etcd, status(7, 1, 1), status(7, 1, 1)), "sender's order")
	assert.ErrorContains(t, check(report.Etcd, good, status(7, 0, 2)), "without cause")

	afterKill := func(system string, s worker.Status) error { return verify(system, []worker.Status{s, s}, 1, 1) }
	assert.NoError(t, afterKill(report.Etcd, status(7, 1, 2)), "an election may drop proposals")
	assert.ErrorContains(t, afterKill(report.URGC, status(7, 1, 2)), "sender's order")
	assert.ErrorContains(t, afterKill(report.Etcd, status(7, 0, 3)), "without cause")
}

func plan(scenario report.Scenario, members ...int) Plan {
	effort := Effort{Length: time.Second, Repeats: 2}
	return Plan{
		Systems: Systems[:2], Scenarios: []report.Scenario{scenario}, Members: members,
		Sizes: []int{64}, Offloads: []bool{true}, Main: effort, Side: effort,
	}
}

func systemsOf(trials []Trial) (names []string) {
	for _, trial := range trials {
		names = append(names, trial.System)
	}
	return names
}

func TestSystemsTakeTurnsToGoFirst(t *testing.T) {
	assert.Equal(t, []string{"urgc", "etcd", "etcd", "urgc"}, systemsOf(plan(report.Throughput, 3).Trials()))
}

func TestOnlyURGCRunsInLargeGroups(t *testing.T) {
	assert.Equal(t, []string{"urgc", "urgc"}, systemsOf(plan(report.Throughput, 25).Trials()))
}

func TestEveryMemberIsKilled(t *testing.T) {
	var victims []int
	for _, trial := range plan(report.Crash, 5).Trials() {
		if trial.System == report.URGC {
			victims = append(victims, trial.repeat%trial.Members)
		}
	}
	assert.Equal(t, []int{0, 1, 2, 3, 4}, victims)
}

func TestOpenLoopFollowsTheBestPeer(t *testing.T) {
	p := plan(report.Load, 3)
	p.Main.Repeats, p.Side.Repeats = 1, 1
	var r report.Report
	for _, trial := range p.Trials() {
		rate := map[string]float64{report.URGC: 9600, report.Etcd: 3200}[trial.System]
		r.Add(trial.Cell, trial.Length, report.Run{Metrics: map[report.Metric]float64{report.Rate: rate}})
	}
	offered := map[string][]float64{}
	for _, trial := range p.OpenLoopTrials(&r) {
		offered[trial.System] = append(offered[trial.System], trial.Offered)
	}
	assert.Equal(t, map[string][]float64{"urgc": {100, 400, 1600, 2880, 6400}, "etcd": {100, 400, 1600, 2880}}, offered)
}

func TestHeadlineHasEveryFigureInItsFirstRound(t *testing.T) {
	p := Plan{
		Systems: Systems, Scenarios: report.Scenarios, Members: []int{3}, Sizes: []int{64, 1024}, Offloads: []bool{true, false},
		Losses: []float64{0.01}, Links: []report.Links{{Mbit: 200, QueueMs: 5}}, Main: Effort{Length: time.Second, Repeats: 3}, Headline: true,
	}
	var r report.Report
	for _, trial := range p.Trials() {
		assert.NotContains(t, []string{"hashicorp", report.Unicast}, trial.System)
		assert.Less(t, trial.repeat, 3)
		if trial.repeat == 0 {
			r.Add(trial.Cell, trial.Length, report.Run{Metrics: map[report.Metric]float64{report.Rate: 1, report.Bandwidth: 1, report.WorstP50: 1}})
		}
	}
	var got []string
	for _, ratio := range r.Ratios() {
		got = append(got, string(ratio.Cell.Scenario)+" to "+ratio.Against)
	}
	assert.Subset(t, got, []string{
		"shaped to etcd", "throughput to etcd", "throughput to multicast-gcm", "durable to etcd", "durable-idle to etcd",
		"buffers to urgc with this machine's buffers", "loss to urgc without loss", "after-crash to etcd", "slow to etcd",
	})
}

func TestAPeersWindowFollowsAShapedLink(t *testing.T) {
	etcd, c := System{windowBytes: mib}, report.Cell{Members: 5, Size: 1000}
	assert.EqualValues(t, 1048, etcd.windowFor(c))
	c.Mbit = 200
	assert.EqualValues(t, 200, etcd.windowFor(c))
	c.OneSender = true
	assert.EqualValues(t, 1000, etcd.windowFor(c))
	assert.Zero(t, System{}.windowFor(c), "urgc has its own flow control")
}
