//go:build linux

package report

import (
	"fmt"
	"slices"
)

const (
	// SmallSize and MediumSize are the message sizes that targets are set for.
	SmallSize  = 64
	MediumSize = 1024
	// TargetLoss and TargetShare are the loss and the load that they are set for.
	TargetLoss  = 0.01
	TargetShare = 0.5
)

// TargetMembers are the sizes of group that targets are set for.
var TargetMembers = []int{3, 5}

// Target is the verdict on one of the project's goals, from this report alone.
// A target whose figures the report lacks is left out, never taken as met.
type Target struct {
	Name    string `json:"name"`
	Members int    `json:"members"`
	// Against names what Ours is divided by to give Value. Without it, Value is
	// Ours.
	Against string  `json:"against,omitzero"`
	Ours    float64 `json:"ours"`
	Theirs  float64 `json:"theirs,omitzero"`
	Value   float64 `json:"value"`
	Goal    string  `json:"goal"`
	Met     bool    `json:"met"`
}

type goal struct {
	text string
	met  func(float64) bool
}

func atLeast(x float64) goal {
	return goal{"at least " + number(x), func(v float64) bool { return v >= x }}
}

func atMost(x float64) goal {
	return goal{"at most " + number(x), func(v float64) bool { return v <= x }}
}

func above(x float64) goal { return goal{"above " + number(x), func(v float64) bool { return v > x }} }
func below(x float64) goal { return goal{"below " + number(x), func(v float64) bool { return v < x }} }

// judge adds the targets for one size of group.
type judge struct {
	*Report
	members int
}

// Judge fills in Targets.
func (r *Report) Judge() {
	r.Targets = nil
	for _, members := range TargetMembers {
		j := judge{r, members}
		j.throughput()
		j.latency()
		j.faults()
		j.resources()
	}
}

func (j judge) cell(scenario Scenario, size int, offloads bool) Cell {
	return Cell{Scenario: scenario, System: URGC, Members: j.members, Size: size, Offloads: offloads}
}

func (j judge) throughput() {
	small, medium := j.cell(Throughput, SmallSize, true), j.cell(Throughput, MediumSize, true)
	if j.members == TargetMembers[0] {
		j.absolute("messages/s, 64 B", small, Rate, atLeast(1_000_000))
		j.absolute("messages/s, 1 KiB", medium, Rate, atLeast(250_000))
	}
	j.againstBest("messages/s, 64 B, offloads on", small, Rate, atLeast(5))
	j.againstBest("messages/s, 1 KiB, offloads on", medium, Rate, atLeast(2))
	unicast := small
	unicast.System = Unicast
	j.againstBest("messages/s, 64 B, unicast only", unicast, Rate, above(1))
	j.againstBest("durable messages/s, 64 B", j.cell(Durable, SmallSize, true), Rate, atLeast(3))
	j.againstBest("durable messages/s, 1 KiB", j.cell(Durable, MediumSize, true), Rate, atLeast(1.5))
	wire := j.cell(Throughput, MediumSize, false)
	j.against("payload MB/s, 1 KiB, offloads off", wire, Bandwidth, Multicast, Bandwidth, atLeast(0.7))
}

func (j judge) latency() {
	idle := j.cell(Idle, SmallSize, true)
	j.against("idle p50 of the worst member to a follower's, us", idle, WorstP50, Etcd, FollowerP50, atMost(0.5))
	j.against("idle p50 of the worst member to the leader's, us", idle, WorstP50, Etcd, LeaderP50, atMost(1))

	if fastest, _ := j.BestPeer(j.cell(Throughput, SmallSize, true), Rate); fastest != "" {
		half := j.cell(Load, SmallSize, true)
		half.Share = TargetShare
		j.against("p99 at half of the best peer's top rate, us", half, P99, fastest, P99, below(1))
	}
}

func (j judge) faults() {
	crash := j.cell(Crash, SmallSize, true)
	j.absolute("pause after kill -9, ms", crash, Pause, below(25))
	j.againstBest("pause after kill -9, ms", crash, Pause, atMost(0.5))

	for _, size := range []int{SmallSize, MediumSize} {
		lossy := j.cell(Loss, size, false)
		lossy.Loss = TargetLoss
		name := fmt.Sprintf("messages/s at 1%% loss, %s", sizeName(size))
		if lossless, ok := j.Median(j.cell(Throughput, size, false), Rate); ok {
			j.add(name, lossy, Rate, "urgc without loss", lossless, atLeast(0.8))
		}
		if size == SmallSize {
			j.againstBest(name, lossy, Rate, above(1))
		}
	}
}

func (j judge) resources() {
	j.absolute("idle CPU of a member, % of a core", j.cell(Idle, SmallSize, true), CPU, below(1))

	var peaks []float64
	for _, result := range slices.Concat(j.results(Throughput), j.results(Memory)) {
		if peak, ok := result.Metrics[PeakMemory]; ok && result.System == URGC && result.Members == j.members {
			peaks = append(peaks, peak.Max)
		}
	}
	if len(peaks) > 0 {
		peak := slices.Max(peaks)
		j.record(Target{Name: "peak memory in any saturated run, MiB", Ours: peak, Value: peak}, below(256))
	}
	j.absolute("peak memory after 10 times as long, as a ratio", j.cell(Memory, MediumSize, true), MemoryGrowth, atMost(1.1))
}

func (j judge) absolute(name string, cell Cell, metric Metric, g goal) {
	if ours, ok := j.Median(cell, metric); ok {
		j.record(Target{Name: name, Ours: ours, Value: ours}, g)
	}
}

func (j judge) againstBest(name string, cell Cell, metric Metric, g goal) {
	peer, theirs := j.BestPeer(cell, metric)
	j.add(name, cell, metric, peer, theirs, g)
}

func (j judge) against(name string, cell Cell, ours Metric, system string, theirs Metric, g goal) {
	other := cell
	other.System = system
	if value, ok := j.Median(other, theirs); ok {
		j.add(name, cell, ours, system, value, g)
	}
}

func (j judge) add(name string, cell Cell, metric Metric, against string, theirs float64, g goal) {
	if ours, ok := j.Median(cell, metric); ok && theirs > 0 {
		j.record(Target{Name: name, Against: against, Ours: ours, Theirs: theirs, Value: ours / theirs}, g)
	}
}

func (j judge) record(t Target, g goal) {
	t.Members, t.Goal, t.Met = j.members, g.text, g.met(t.Value)
	j.Targets = append(j.Targets, t)
}
