//go:build linux

// Package harness runs the benchmark: for each run a fresh LAN of network
// namespaces, a worker process on each host, one scenario, and a check that all
// members delivered the same order.
package harness

import (
	"slices"

	"github.com/urgc/urgc/bench/internal/report"
)

// System is one contender with its settings. To add one, give the worker
// program an Opener for it and list it in Systems.
type System struct {
	// Name is what reports call it, and worker what its worker does.
	Name, worker string
	tuned        bool
	// Daemon is a program that must be installed. It gets its own mounts.
	Daemon string
	// leaderOnly says that no other member takes messages.
	leaderOnly bool
	// oneByOne starts the members in turn. Started together, Corosync on
	// multicast often loses a token and sits out its timeout.
	oneByOne bool
	// window is the most messages that a member keeps on the way, and
	// windowBytes the most bytes. Zero means that the system sees to that.
	window, windowBytes int
	// scenarios are those that it takes part in. Short timeouts only matter in
	// a crash, and to Corosync under loss, so tuned systems skip the rest.
	scenarios []report.Scenario
}

var (
	healthy = []report.Scenario{report.Throughput, report.Idle, report.Load, report.Loss, report.Slow}
	crash   = []report.Scenario{report.Crash}
	onDisk  = []report.Scenario{report.Durable}
	dead    = []report.Scenario{report.Crash, report.Down}
)

// Systems lists every contender.
var Systems = []System{
	{Name: report.URGC, worker: report.URGC, scenarios: report.Scenarios},
	{Name: report.Etcd, worker: "etcd", window: 4096, windowBytes: 1 << 20, scenarios: slices.Concat(healthy, dead, onDisk)},
	{Name: "etcd-tuned", worker: "etcd", tuned: true, window: 4096, windowBytes: 1 << 20, scenarios: crash},
	{
		Name: "hashicorp", worker: "hashicorp", leaderOnly: true,
		window: 1024, windowBytes: 4 << 20, scenarios: slices.Concat(healthy, dead, onDisk),
	},
	{
		Name: "hashicorp-tuned", worker: "hashicorp", tuned: true, leaderOnly: true,
		window: 1024, windowBytes: 4 << 20, scenarios: crash,
	},
	{
		Name: "corosync-knet", worker: "corosync-knet", Daemon: "corosync",
		window: 256, windowBytes: 256 << 10, scenarios: slices.Concat(healthy, crash),
	},
	{
		Name: "corosync-knet-tuned", worker: "corosync-knet", tuned: true, Daemon: "corosync",
		window: 256, windowBytes: 256 << 10, scenarios: dead,
	},
	{
		Name: "corosync-mcast", worker: "corosync-mcast", oneByOne: true, Daemon: "corosync",
		window: 256, windowBytes: 64 << 10, scenarios: healthy,
	},
	{
		Name: "corosync-mcast-tuned", worker: "corosync-mcast", oneByOne: true, tuned: true, Daemon: "corosync",
		window: 256, windowBytes: 64 << 10, scenarios: []report.Scenario{report.Loss, report.Crash},
	},
	{Name: report.Multicast, worker: report.Multicast, scenarios: []report.Scenario{report.Throughput}},
	{Name: report.Sealed, worker: report.Sealed, scenarios: []report.Scenario{report.Throughput}},
	{Name: report.Unicast, worker: report.Unicast, scenarios: slices.Concat(healthy, crash)},
}

// windowFor never goes below 2, so that one message can follow another.
func (s System) windowFor(size int) uint64 {
	if s.window == 0 {
		return 0
	}
	return uint64(max(2, min(s.window, s.windowBytes/size)))
}
