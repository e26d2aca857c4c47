//go:build linux

package harness

import (
	"slices"

	"github.com/urgc/urgc/bench/internal/report"
)

// weight is a cell's repeats in the headline plan, in thirds of the most.
type weight int

const (
	leftOut weight = iota
	light
	medium
	full
)

func (w weight) of(repeats int) int { return (repeats*int(w) + int(full) - 1) / int(full) }

// headlineWeight picks the cells behind the published comparison. Time goes where
// the noise is: a rate that the CPU or the disk limits varies far more than one
// that a link does, and shaped links are measured at several queues anyway.
func headlineWeight(c report.Cell) weight {
	const tuned = "etcd-tuned"
	among := func(w weight, others ...string) weight {
		if c.System == report.URGC || slices.Contains(others, c.System) {
			return w
		}
		return leftOut
	}
	only := func(holds bool, w weight) weight {
		if holds {
			return w
		}
		return leftOut
	}
	switch c.Scenario {
	case report.Shaped, report.ShapedLoad:
		return among(max(light, only(!c.OneSender, medium)), report.Etcd)
	case report.Throughput:
		if !c.Offloads {
			// It is what the rate under loss is compared with.
			return only(c.Size == report.MediumSize, among(full))
		}
		return max(among(full, report.Etcd, "etcd-tls"), among(light, report.Sealed))
	case report.Durable, report.DurableIdle:
		return among(full, report.Etcd)
	case report.Loss:
		return only(c.Size == report.MediumSize, among(full))
	case report.Buffers:
		return among(max(light, only(c.Size == report.MediumSize, full)))
	case report.AfterCrash:
		return only(c.Offloads, max(among(medium, tuned), among(light, report.Etcd)))
	case report.Slow:
		return only(c.Offloads, among(medium, report.Etcd))
	case report.Down:
		// It leaves the pause out, so that no election decides the comparison.
		return only(c.Offloads, among(light, tuned))
	case report.Crash:
		return max(among(full), among(light, report.Etcd, tuned))
	case report.Clients:
		return only(c.Clients > 1 && c.Depth == 1, among(medium, "jetstream"))
	case report.Reads:
		return among(light)
	case report.Idle:
		return among(light, report.Etcd)
	case report.Memory:
		return among(light)
	default:
		return leftOut
	}
}
