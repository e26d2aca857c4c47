//go:build linux

// Package report turns the benchmark's runs into medians, and those into JSON,
// tables, ratios and plots.
package report

import (
	"slices"
	"time"
)

// Scenario is one kind of measurement.
type Scenario string

const (
	Throughput  Scenario = "throughput"
	Idle        Scenario = "idle"
	Load        Scenario = "load"
	Loss        Scenario = "loss"
	Crash       Scenario = "crash"
	Down        Scenario = "down"
	Slow        Scenario = "slow"
	Memory      Scenario = "memory"
	Endurance   Scenario = "endurance"
	Clients     Scenario = "clients"
	Jobs        Scenario = "jobs"
	DurableJobs Scenario = "durable-jobs"
	Reads       Scenario = "reads"
	Durable     Scenario = "durable"
	DurableIdle Scenario = "durable-idle"
	Shaped      Scenario = "shaped"
	ShapedLoad  Scenario = "shaped-load"
	Buffers     Scenario = "buffers"
	AfterCrash  Scenario = "after-crash"

	Channel      Scenario = "channel"
	ChannelLink  Scenario = "channel-link"
	ChannelCrash Scenario = "channel-crash"
)

// Scenarios lists them all, in the order of the report.
var Scenarios = []Scenario{Shaped, ShapedLoad, Throughput, Idle, Load, Buffers, Loss, Crash, AfterCrash, Down, Slow, Memory, Endurance, Clients, Reads, Jobs, DurableJobs, Durable, DurableIdle, Channel, ChannelLink, ChannelCrash}

// The systems that the harness knows by name. Every other one is just a peer.
const (
	URGC      = "urgc"
	Unicast   = "urgc-unicast"
	Early     = "urgc-early"
	Multicast = "multicast"
	// Sealed is Multicast with AES-GCM.
	Sealed = "multicast-gcm"
	Etcd   = "etcd"
	// Site is the worker of URGC in a tree.
	Site = "urgc-site"
)

// The sizes of message in the scenarios that have only one.
const (
	SmallSize  = 64
	MediumSize = 1024
)

// SmallBuffer is the limit on a socket's buffers that most Linux hosts have.
const SmallBuffer = 212_992

// IsLimit says whether a system only shows what the machine can carry, and keeps no order.
func IsLimit(system string) bool { return system == Multicast || system == Sealed }

// IsPeer says whether a system is one that urgc competes with.
func IsPeer(system string) bool {
	return system != URGC && system != Unicast && system != Early && !IsLimit(system)
}

// Metric names a figure, with its unit.
type Metric string

const (
	Rate          Metric = "messages_per_s"
	Bandwidth     Metric = "payload_mb_per_s"
	Allocs        Metric = "allocs_per_message"
	CPU           Metric = "cpu_percent"
	CPUPerMessage Metric = "group_cpu_us_per_message"
	PeakMemory    Metric = "peak_memory_mib"
	MemoryGrowth  Metric = "memory_growth"
	P50           Metric = "p50_us"
	P99           Metric = "p99_us"
	P999          Metric = "p99.9_us"
	LeaderP50     Metric = "leader_p50_us"
	FollowerP50   Metric = "follower_p50_us"
	WorstP50      Metric = "worst_member_p50_us"
	Pause         Metric = "pause_ms"
	Dropped       Metric = "packets_dropped"
	DiskLimit     Metric = "disk_mb_per_s"
	HogCPU        Metric = "hog_cpu_percent"
	LeastShare    Metric = "least_served_client_share"
	SocketRoom    Metric = "socket_room_kib"
	SyncTime      Metric = "sync_us"

	// These are of the same reads through the log.
	LoggedRate Metric = "logged_reads_per_s"
	LoggedP50  Metric = "logged_p50_us"
	OverLogged Metric = "times_logged_rate"

	// These set a channel beside its own group, and beside its link.
	GroupRate     Metric = "group_messages_per_s"
	OverGroup     Metric = "times_group_rate"
	WireShare     Metric = "payload_percent_of_link"
	RoundTrip     Metric = "bare_round_trip_us"
	OverRoundTrip Metric = "p50_beyond_round_trip_us"

	// These are to delivery at the members other than the sender.
	OthersP50         Metric = "others_p50_us"
	OthersP99         Metric = "others_p99_us"
	LeaderOthersP50   Metric = "leader_to_others_p50_us"
	FollowerOthersP50 Metric = "follower_to_others_p50_us"

	LinkShare Metric = "percent_of_link_limit"
	// These are sums over the group.
	HostDrops   Metric = "host_queue_drops_per_s"
	SwitchDrops Metric = "switch_queue_drops_per_s"
	Repeated    Metric = "repeated_datagrams_per_s"
	Recoveries  Metric = "repair_requests_per_s"
	NACKs       Metric = "nacks_per_s"
)

// Cell is one system under one set of conditions.
type Cell struct {
	Scenario Scenario `json:"scenario"`
	System   string   `json:"system"`
	Members  int      `json:"members"`
	Size     int      `json:"size"`
	Offloads bool     `json:"offloads"`
	// Loss is the share of packets that each receiver drops.
	Loss float64 `json:"loss,omitzero"`
	// Offered is the whole group's messages a second in an open loop, and Share
	// is that as a multiple of the best peer's top rate.
	Offered float64 `json:"offered,omitzero"`
	Share   float64 `json:"share,omitzero"`
	Crowd
	Links
}

// Crowd is the clients outside the group, and the requests that each keeps in flight.
type Crowd struct {
	Clients int `json:"clients,omitzero"`
	Depth   int `json:"depth,omitzero"`
}

// Run is one measurement of a cell, on a fresh group.
type Run struct {
	// Error says why the run failed. It then has no metrics.
	Error   string             `json:"error,omitzero"`
	Metrics map[Metric]float64 `json:"metrics,omitzero"`
	// Messages and Hash are the log on which all living members agreed.
	Messages uint64 `json:"messages,omitzero"`
	Hash     uint32 `json:"order_hash,omitzero"`
	// Killed is the index of the member that was killed.
	Killed *int           `json:"killed,omitzero"`
	Memory []MemorySample `json:"memory,omitzero"`
}

// MemorySample is the resident memory of the largest member at one time.
type MemorySample struct {
	Seconds float64 `json:"seconds"`
	MiB     float64 `json:"mib"`
}

// Spread sums up one metric over the runs that have it.
type Spread struct {
	Median float64 `json:"median"`
	Min    float64 `json:"min"`
	Max    float64 `json:"max"`
}

// Result is every run of a cell.
type Result struct {
	Cell
	Seconds float64           `json:"seconds"`
	Metrics map[Metric]Spread `json:"metrics"`
	Runs    []Run             `json:"runs"`
}

// Failures counts the runs that failed.
func (r *Result) Failures() (n int) {
	for _, run := range r.Runs {
		if run.Error != "" {
			n++
		}
	}
	return n
}

// Report is all that one invocation measured.
type Report struct {
	Command []string  `json:"command"`
	Started time.Time `json:"started"`
	Machine Machine   `json:"machine"`
	Results []*Result `json:"results"`
	// LeftOut counts the runs for which no time was left.
	LeftOut int `json:"left_out,omitzero"`
}

// Machine is where it ran.
type Machine struct {
	CPU    string `json:"cpu"`
	Cores  int    `json:"cores"`
	Kernel string `json:"kernel"`
	Go     string `json:"go"`
	// SocketLimit is net.core.rmem_max, or 0 where it cannot be read.
	SocketLimit int `json:"rmem_max,omitzero"`
}

// Add records a run of this length.
func (r *Report) Add(cell Cell, length time.Duration, run Run) {
	i := slices.IndexFunc(r.Results, func(result *Result) bool { return result.Cell == cell })
	if i < 0 {
		i, r.Results = len(r.Results), append(r.Results, &Result{Cell: cell, Seconds: length.Seconds()})
	}
	result := r.Results[i]
	result.Runs = append(result.Runs, run)

	values := map[Metric][]float64{}
	for _, run := range result.Runs {
		for metric, value := range run.Metrics {
			values[metric] = append(values[metric], value)
		}
	}
	result.Metrics = map[Metric]Spread{}
	for metric, v := range values {
		result.Metrics[metric] = SpreadOf(v)
	}
}

// SpreadOf sums up one or more values.
func SpreadOf(values []float64) Spread {
	v := slices.Sorted(slices.Values(values))
	n := len(v)
	return Spread{Median: (v[(n-1)/2] + v[n/2]) / 2, Min: v[0], Max: v[n-1]}
}

// Median looks up a metric of the cell, whatever its Offered.
func (r *Report) Median(cell Cell, metric Metric) (float64, bool) {
	for _, result := range r.Results {
		if cell.Offered = result.Offered; cell == result.Cell {
			spread, ok := result.Metrics[metric]
			return spread.Median, ok
		}
	}
	return 0, false
}

// BestPeer finds the peer with the best median under the cell's conditions:
// the highest for a rate, else the lowest. It returns "" if there is none.
func (r *Report) BestPeer(cell Cell, metric Metric) (system string, best float64) {
	for _, result := range r.Results {
		cell.System = result.System
		spread, ok := result.Metrics[metric]
		if !ok || cell != result.Cell || !IsPeer(result.System) {
			continue
		}
		if system == "" || (spread.Median > best) == (metric == Rate) {
			system, best = result.System, spread.Median
		}
	}
	return system, best
}

func (r *Report) results(scenario Scenario) (found []*Result) {
	for _, result := range r.Results {
		if result.Scenario == scenario {
			found = append(found, result)
		}
	}
	return found
}
