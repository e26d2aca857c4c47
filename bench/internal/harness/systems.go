//go:build linux

// Package harness runs the benchmark: for each run a fresh LAN of network
// namespaces, a worker process on each host, one scenario, and a check that all
// members delivered the same order.
package harness

import (
	"slices"
	"time"

	"github.com/urgc/urgc/bench/internal/report"
)

// System is one contender with its settings. To add one, give the worker
// program an Opener for it and list it in Systems.
type System struct {
	// Name is what reports call it, and worker what its worker does.
	Name, worker string
	// calmTimeout and busyTimeout replace a peer's default timeout, under light
	// traffic and at saturation. One that is too short fails the run.
	calmTimeout, busyTimeout time.Duration
	// Daemon is a program that must be installed.
	Daemon string
	// ownMounts lets the worker hide the machine's directories from itself.
	ownMounts bool
	// clients is the argument that makes the peers' program a crowd of clients.
	clients string
	// leaderOnly says that no other member takes messages.
	leaderOnly bool
	// oneByOne starts the members in turn. Started together, Corosync on
	// multicast often loses a token and sits out its timeout.
	oneByOne bool
	// windowBytes is the most that a member keeps on the way. Zero means that
	// the system sees to that.
	windowBytes int
	// scenarios are those that it takes part in. Short timeouts only matter in
	// a crash, and to Corosync under loss, so tuned systems skip the rest.
	scenarios []report.Scenario
}

var (
	saturated = []report.Scenario{report.Shaped, report.Throughput, report.Buffers}
	steady    = slices.Concat(saturated, []report.Scenario{report.Idle, report.Load, report.Loss})
	healthy   = slices.Concat(steady, []report.Scenario{report.Slow})
	crash     = []report.Scenario{report.Crash}
	onDisk    = []report.Scenario{report.Durable, report.DurableIdle}
	dead      = []report.Scenario{report.Crash, report.Down, report.AfterCrash}
)

// Systems lists every contender.
var Systems = []System{
	{Name: report.URGC, worker: report.URGC, scenarios: report.Scenarios},
	{Name: report.Etcd, worker: "etcd", windowBytes: mib, scenarios: slices.Concat(healthy, dead, onDisk)},
	{Name: "etcd-tls", worker: "etcd-tls", windowBytes: mib, scenarios: slices.Concat(steady, onDisk)},
	{
		Name: "etcd-tuned", worker: "etcd", windowBytes: mib, scenarios: dead,
		calmTimeout: 10 * time.Millisecond, busyTimeout: 100 * time.Millisecond,
	},
	{Name: "hashicorp", worker: "hashicorp", leaderOnly: true, windowBytes: 4 * mib, scenarios: slices.Concat(healthy, dead, onDisk)},
	{
		Name: "hashicorp-tuned", worker: "hashicorp", leaderOnly: true, windowBytes: 4 * mib, scenarios: dead,
		calmTimeout: 20 * time.Millisecond, busyTimeout: 100 * time.Millisecond,
	},
	// Its elections take 4 to 9 s and have no setting. Its stream does not wait for
	// a slow member's consumer, which would miss messages.
	{
		Name: "jetstream", worker: "jetstream", clients: "jetstream-clients", ownMounts: true, windowBytes: mib,
		scenarios: slices.Concat(steady, onDisk, []report.Scenario{report.Clients, report.Jobs, report.DurableJobs}),
	},
	{
		Name: "corosync-knet", worker: "corosync-knet", Daemon: "corosync", ownMounts: true,
		windowBytes: 512 << 10, scenarios: slices.Concat(healthy, crash),
	},
	{
		Name: "corosync-knet-tuned", worker: "corosync-knet", Daemon: "corosync", ownMounts: true,
		windowBytes: 512 << 10, scenarios: dead, calmTimeout: shortToken, busyTimeout: shortToken,
	},
	{
		Name: "corosync-mcast", worker: "corosync-mcast", oneByOne: true, Daemon: "corosync", ownMounts: true,
		windowBytes: 256 << 10, scenarios: healthy,
	},
	{
		Name: "corosync-mcast-tuned", worker: "corosync-mcast", oneByOne: true, Daemon: "corosync", ownMounts: true,
		windowBytes: 256 << 10, scenarios: []report.Scenario{report.Loss, report.Crash}, calmTimeout: shortToken, busyTimeout: shortToken,
	},
	{Name: report.Multicast, worker: report.Multicast, scenarios: []report.Scenario{report.Throughput}},
	{Name: report.Sealed, worker: report.Sealed, scenarios: []report.Scenario{report.Throughput}},
	{Name: report.Unicast, worker: report.Unicast, scenarios: slices.Concat(healthy, crash)},
	{Name: report.Early, worker: report.Early, scenarios: []report.Scenario{report.Idle, report.Durable}},
}

// shortToken is near the least that Corosync accepts with its four retransmissions.
const shortToken = 150 * time.Millisecond

func (s System) tuned() bool { return s.calmTimeout > 0 }

func (s System) timeoutFor(scenario report.Scenario) time.Duration {
	if scenario == report.Crash {
		return s.calmTimeout
	}
	return s.busyTimeout
}

// linkRound is how long a leader's shaped link takes to carry all windows to all
// followers. It is thrice the deepest queue, so the link stays full. Much more
// would only queue, and make a run too short for the lumps that it delivers.
const linkRound = 160 * time.Millisecond

// windowFor never goes below 2, so that one message can follow another.
func (s System) windowFor(c report.Cell) uint64 {
	if s.windowBytes == 0 {
		return 0
	}
	bytes := s.windowBytes
	if c.Mbit > 0 {
		share := int(linkRound.Seconds()*float64(c.Mbit)*1e6/8) / (c.Members - 1)
		if !c.OneSender && !s.leaderOnly {
			share /= c.Members
		}
		bytes = min(bytes, share)
	}
	return uint64(max(2, bytes/c.Size))
}
