//go:build linux

package harness

import (
	"math"
	"slices"
	"time"

	"github.com/urgc/urgc/bench/internal/report"
)

// maxPeerMembers is the largest group in which anything but urgc runs.
const maxPeerMembers = 9

// The load and the loss of the main cells.
const mainShare, mainLoss = 0.5, 0.01

// shares are the loads of the open loop, as multiples of the best peer's top
// rate. Each system runs those that are below its own top rate.
var shares = []float64{1.0 / 32, 1.0 / 8, mainShare, 0.9, 2, 4}

// Effort is how much to measure a cell.
type Effort struct {
	Length  time.Duration
	Repeats int
}

// Plan says what to measure: every combination that makes sense.
type Plan struct {
	Systems   []System
	Scenarios []report.Scenario
	Members   []int
	// Sizes are for throughput and loss. The other scenarios have one size each.
	Sizes    []int
	Offloads []bool
	Losses   []float64
	// Links are for the shaped scenarios.
	Links []report.Links
	// Main is for the cells that matter most, and Side for the rest.
	Main, Side Effort
	// Headline keeps only the cells of the published comparison, each with up to
	// Main.Repeats runs.
	Headline bool
	// Endurance is the length of that scenario, which runs once.
	Endurance time.Duration
}

// Trials lists every run but those of the open loop, which depend on these.
func (p Plan) Trials() []Trial {
	var cells []report.Cell
	for _, scenario := range report.Scenarios {
		for _, members := range p.Members {
			for _, conditions := range p.conditions(scenario, members) {
				conditions.Scenario, conditions.Members = scenario, members
				if scenario == report.ShapedLoad {
					conditions.Offered = math.Ceil(shapedShare * conditions.LinkLimit() * 1e6 / float64(conditions.Size))
				}
				cells = append(cells, conditions)
			}
		}
	}
	return p.interleave(cells, func(report.Cell) bool { return true })
}

// conditions lists the sizes, offloads and losses of a scenario.
func (p Plan) conditions(scenario report.Scenario, members int) (cells []report.Cell) {
	chosen := slices.Contains(p.Scenarios, scenario)
	sizes, offloads, losses := []int{report.SmallSize}, p.Offloads, []float64{0}
	outside, links := []report.Crowd{{}}, []report.Links{{}}
	switch scenario {
	case report.Throughput:
		sizes = nil
		if chosen {
			sizes = slices.Clone(p.Sizes)
		}
		if slices.Contains(p.Scenarios, report.Load) && !slices.Contains(sizes, report.SmallSize) {
			sizes, chosen = append(sizes, report.SmallSize), true
		}
	case report.Load:
		return nil
	case report.Shaped, report.ShapedLoad:
		sizes, offloads, links = []int{report.MediumSize}, []bool{false}, p.Links
	case report.Idle, report.DurableIdle, report.Crash, report.ChannelCrash:
		// They send no run of datagrams, so offloads have nothing to act on.
		offloads = offloads[:1]
	case report.Loss:
		offloads, losses = []bool{false}, p.Losses
		// Larger messages fill the same datagrams as 1 KiB does.
		sizes = slices.DeleteFunc(slices.Clone(p.Sizes), func(size int) bool {
			return size > max(report.MediumSize, slices.Min(p.Sizes))
		})
	case report.Memory, report.Endurance, report.ChannelLink:
		sizes, offloads = []int{report.MediumSize}, offloads[:1]
	case report.Durable, report.Buffers, report.Channel:
		sizes, offloads = p.Sizes, offloads[:1]
	case report.Jobs, report.DurableJobs:
		offloads, outside = offloads[:1], workforces
	case report.Reads:
		offloads, outside = offloads[:1], readers
	case report.Clients:
		offloads, outside = offloads[:1], crowds
	default:
	}
	// Beside other sizes of group, the large ones only show how speed scales.
	scaling := members > maxPeerMembers && members > slices.Min(p.Members)
	if !chosen || scaling && scenario != report.Throughput && scenario != report.Idle {
		return nil
	}
	for _, on := range offloads {
		for _, size := range sizes {
			for _, loss := range losses {
				for _, crowd := range outside {
					for _, link := range links {
						cells = append(cells, report.Cell{Size: size, Offloads: on, Loss: loss, Crowd: crowd, Links: link})
					}
				}
			}
		}
	}
	return cells
}

// OpenLoopTrials lists the runs of the load scenario, from the top rates in r.
func (p Plan) OpenLoopTrials(r *report.Report) []Trial {
	if !slices.Contains(p.Scenarios, report.Load) {
		return nil
	}
	saturated := func(c report.Cell) report.Cell {
		return report.Cell{Scenario: report.Throughput, System: c.System, Members: c.Members, Size: c.Size, Offloads: c.Offloads}
	}
	var cells []report.Cell
	for _, members := range p.Members {
		if members > maxPeerMembers && members > slices.Min(p.Members) {
			continue
		}
		for _, on := range p.Offloads {
			c := report.Cell{Scenario: report.Load, System: report.URGC, Members: members, Size: report.SmallSize, Offloads: on}
			peer, top := r.BestPeer(saturated(c), report.Rate)
			if peer == "" {
				top, _ = r.Median(saturated(c), report.Rate)
			}
			for _, c.Share = range shares {
				c.Offered = math.Ceil(top * c.Share)
				cells = append(cells, c)
			}
		}
	}
	return p.interleave(cells, func(c report.Cell) bool {
		top, _ := r.Median(saturated(c), report.Rate)
		return c.Offered > 0 && c.Offered < top
	})
}

// interleave runs all systems under one set of conditions back to back, and
// the repeats far apart, so that a noisy minute hits every system alike and no
// cell twice.
func (p Plan) interleave(cells []report.Cell, wanted func(report.Cell) bool) (trials []Trial) {
	for repeat := 0; ; repeat++ {
		before := len(trials)
		for _, c := range cells {
			for i := range p.Systems {
				system := p.Systems[(i+repeat)%len(p.Systems)]
				c.System = system.Name
				takesPart := system.takesPart(c.Scenario) && (c.Members <= maxPeerMembers || c.System == report.URGC)
				if effort := p.effort(c, system); takesPart && repeat < effort.Repeats && wanted(c) {
					trials = append(trials, Trial{Cell: c, system: system, Length: effort.Length, repeat: repeat})
				}
			}
		}
		if len(trials) == before {
			return trials
		}
	}
}

// takesPart adds to the scenarios that a system lists those that only vary one of them.
func (s System) takesPart(scenario report.Scenario) bool {
	switch scenario {
	case report.Shaped:
		return s.takesPart(report.Throughput) && !report.IsLimit(s.Name)
	case report.AfterCrash:
		return s.takesPart(report.Down)
	case report.DurableIdle:
		return s.takesPart(report.Durable)
	case report.Buffers:
		// The limit does not bind TCP, which sizes its own buffers. Corosync has UDP.
		return s.Name == report.URGC || s.Daemon != "" && s.takesPart(report.Throughput)
	case report.ShapedLoad:
		// A system that sends a copy to each member cannot carry that load.
		return s.Name == report.URGC
	default:
		return slices.Contains(s.scenarios, scenario)
	}
}

func (p Plan) effort(c report.Cell, system System) Effort {
	effort := p.Side
	if isMain(c, system) {
		effort = p.Main
	}
	if p.Headline {
		effort = Effort{Length: p.Main.Length, Repeats: headlineWeight(c).of(p.Main.Repeats)}
	}
	switch {
	case p.Headline && c.Scenario != report.Memory:
	case c.Scenario == report.Endurance:
		return Effort{Length: p.Endurance, Repeats: 1}
	case c.Scenario == report.Memory:
		return Effort{Length: 10 * effort.Length, Repeats: 1}
	case c.Scenario == report.ChannelCrash:
		// Each end of the link is killed at least once.
		effort.Repeats = max(effort.Repeats, 2)
	case c.Scenario == report.Crash && c.System == report.URGC && isMain(c, system):
		// Every member is killed at least once.
		effort.Repeats = max(effort.Repeats, c.Members)
	}
	return effort
}

func isMain(c report.Cell, system System) bool {
	if c.Members != 3 && c.Members != 5 {
		return false
	}
	ours := c.System == report.URGC
	switch c.Scenario {
	case report.Throughput:
		if c.System == report.Unicast {
			return c.Offloads && c.Size == report.SmallSize
		}
		if report.IsLimit(c.System) {
			return !c.Offloads && c.Size == report.MediumSize
		}
		return (c.Offloads || ours) && (c.Size == report.SmallSize || c.Size == report.MediumSize)
	case report.Durable:
		return c.Size == report.SmallSize || c.Size == report.MediumSize
	case report.Idle, report.Shaped, report.ShapedLoad:
		return ours || c.System == report.Etcd
	case report.Load:
		return c.Offloads && c.Share == mainShare && c.System != report.Unicast
	case report.Loss:
		return c.Loss == mainLoss && (ours || c.Size == report.SmallSize && report.IsPeer(c.System))
	case report.Crash:
		return ours || system.tuned()
	default:
		return c.Scenario == report.Memory
	}
}
