//go:build linux

package report

import (
	"cmp"
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"
)

var headings = map[Metric]string{
	Rate: "messages/s", Bandwidth: "MB/s", Allocs: "allocs/message", CPU: "CPU, % of a core",
	CPUPerMessage: "group CPU, us/message", PeakMemory: "peak MiB", MemoryGrowth: "peak / peak at 1/10",
	P50: "p50, us", P99: "p99, us", P999: "p99.9, us",
	LeaderP50: "leader p50, us", FollowerP50: "follower p50, us", WorstP50: "worst member p50, us",
	Pause: "longest pause, ms", Dropped: "packets dropped", HogCPU: "hogs, % of a core",
	LeastShare: "least served / mean", DiskLimit: "bare disk, MB/s a member", SyncTime: "bare sync, us",
	OthersP50: "p50 at others, us", OthersP99: "p99 at others, us",
	LeaderOthersP50: "leader to others p50, us", FollowerOthersP50: "follower to others p50, us",
	LinkShare: "% of links' limit", HostDrops: "host drops/s", SwitchDrops: "switch drops/s",
	SocketRoom: "KiB of datagrams that a socket holds",
	LoggedRate: "through the log/s", LoggedP50: "its p50, us", OverLogged: "times its rate",
	GroupRate: "the group's own/s", OverGroup: "times its rate", WireShare: "payload, % of the link",
	RoundTrip: "bare TCP echo, us", OverRoundTrip: "beyond that, us",
	Repeated: "repeats/s", Recoveries: "repair requests/s", NACKs: "NACKs/s",
}

// layouts says what each scenario's table shows. The first metric is the one
// that is printed with its spread.
var layouts = map[Scenario]struct {
	title   string
	metrics []Metric
}{
	Shaped:      {"Throughput on shaped links", []Metric{Bandwidth, LinkShare, HostDrops, SwitchDrops, Repeated, Recoveries, NACKs, CPU}},
	ShapedLoad:  {"Latency on shaped links at 80% of their limit, open loop", []Metric{P99, P50, OthersP99, OthersP50, LinkShare, HostDrops, SwitchDrops, Repeated}},
	Throughput:  {"Throughput of the slowest member", []Metric{Rate, Bandwidth, Allocs, CPU, CPUPerMessage, PeakMemory}},
	Idle:        {"Idle: latency from each member in turn, and CPU", []Metric{WorstP50, LeaderP50, FollowerP50, P99, OthersP50, OthersP99, CPU}},
	Load:        {"Latency against offered load, open loop", []Metric{P99, P50, P999, OthersP99, OthersP50, Rate, CPU}},
	Buffers:     {"Throughput with socket buffers capped at 212,992 bytes", []Metric{Rate, Bandwidth, SocketRoom, CPU}},
	AfterCrash:  {"Throughput from kill -9 on, under saturation", []Metric{Rate, Bandwidth}},
	DurableIdle: {"Idle latency with a synced log on every member", []Metric{WorstP50, LeaderP50, FollowerP50, P99, OthersP50, OthersP99, SyncTime}},
	Loss:        {"Throughput under random loss", []Metric{Rate, Bandwidth, Dropped}},
	Crash:       {"Pause in delivery after kill -9", []Metric{Pause}},
	Down:        {"Throughput while a member is down", []Metric{Rate, CPU}},
	Slow:        {"Throughput of the rest while one member runs a tenth of the time", []Metric{Rate, PeakMemory}},
	Memory:      {"Memory over a run ten times as long", []Metric{PeakMemory, MemoryGrowth, Rate}},
	Endurance:   {"Saturation beside CPU hogs, with no change of view", []Metric{Rate, PeakMemory, MemoryGrowth, HogCPU}},
	Durable:     {"Throughput with a synced log on every member", []Metric{Rate, Bandwidth, DiskLimit, CPU, PeakMemory}},
	Jobs:        {"Jobs published and acknowledged, closed loop", []Metric{Rate, P50, P99, CPU, PeakMemory}},
	DurableJobs: {"The same with a synced log on every member", []Metric{Rate, P50, P99, CPU, PeakMemory}},
	Reads:       {"Clients' reads of a durable service, closed loop", []Metric{Rate, P50, LoggedRate, LoggedP50, OverLogged}},
	Clients:     {"Requests from outside clients, closed loop", []Metric{Rate, P50, P99, LeastShare, CPU, PeakMemory}},

	Channel:      {"A channel within one site, 20 ms below its parent", []Metric{OverGroup, Rate, GroupRate, WorstP50, P99, CPU}},
	ChannelLink:  {"A channel across a link of 200 Mbit/s and 20 ms each way", []Metric{WireShare, Bandwidth, WorstP50, RoundTrip, OverRoundTrip, P50, P99, CPU}},
	ChannelCrash: {"Pause in such a channel after kill -9 of the link's holder", []Metric{Pause}},
}

// Markdown renders the report as tables that also line up in a terminal.
func (r *Report) Markdown() string {
	var b strings.Builder
	m := r.Machine
	fmt.Fprintf(&b, "%s, %d cores shared by all members, Linux %s, %s.\n", m.CPU, m.Cores, m.Kernel, m.Go)
	if m.SocketLimit > 0 {
		fmt.Fprintf(&b, "net.core.rmem_max is %d.\n", m.SocketLimit)
	}
	b.WriteString("Medians, with (least - most). CPU, memory and allocations are the worst member's.\n")
	if r.LeftOut > 0 {
		fmt.Fprintf(&b, "The time limit left out %d runs.\n", r.LeftOut)
	}
	for _, scenario := range Scenarios {
		if results := r.results(scenario); len(results) > 0 {
			writeTable(&b, layouts[scenario].title, scenarioRows(scenario, sorted(results)))
			writeMemory(&b, results)
		}
	}
	if ratios := r.Ratios(); len(ratios) > 0 {
		writeTable(&b, "Ratios within this run", ratioRows(ratios))
	}
	heading := "\n## Failed runs\n\n"
	for _, result := range r.Results {
		for _, run := range result.Runs {
			if run.Error != "" {
				cause, _, _ := strings.Cut(run.Error, "\n")
				fmt.Fprintf(&b, "%s- %v: %s\n", heading, result.Cell, cause)
				heading = ""
			}
		}
	}
	return b.String()
}

func sorted(results []*Result) []*Result {
	slices.SortStableFunc(results, func(a, b *Result) int {
		return cmp.Or(a.Members-b.Members, cmp.Compare(OnOff(b.Offloads), OnOff(a.Offloads)),
			a.Size-b.Size, cmp.Compare(a.Loss, b.Loss), cmp.Compare(SendersName(a.OneSender), SendersName(b.OneSender)),
			a.Mbit-b.Mbit, a.QueueMs-b.QueueMs, cmp.Compare(a.Offered, b.Offered))
	})
	return results
}

func scenarioRows(scenario Scenario, results []*Result) [][]string {
	metrics := layouts[scenario].metrics
	head := []string{"members", "offloads", "load", "system", "runs"}
	for _, metric := range metrics {
		head = append(head, headings[metric])
	}
	rows := [][]string{head}
	for _, r := range results {
		runs := fmt.Sprintf("%d x %s s", len(r.Runs)-r.Failures(), number(r.Seconds))
		if r.Failures() > 0 {
			runs += fmt.Sprintf(", %d failed", r.Failures())
		}
		row := []string{strconv.Itoa(r.Members), OnOff(r.Offloads), r.load(), r.System, runs}
		for i, metric := range metrics {
			switch s, ok := r.Metrics[metric]; {
			case !ok:
				row = append(row, "")
			case i == 0 && s.Min != s.Max:
				row = append(row, fmt.Sprintf("%s (%s - %s)", number(s.Median), number(s.Min), number(s.Max)))
			default:
				row = append(row, number(s.Median))
			}
		}
		rows = append(rows, row)
	}
	return rows
}

func writeMemory(b *strings.Builder, results []*Result) {
	for _, result := range results {
		for _, run := range result.Runs {
			if len(run.Memory) == 0 {
				continue
			}
			fmt.Fprintf(b, "\nResident MiB over time, %d members of %s:", result.Members, result.System)
			for _, sample := range run.Memory {
				fmt.Fprintf(b, " %.0f", sample.MiB)
			}
			b.WriteByte('\n')
		}
	}
}

func writeTable(b *strings.Builder, title string, rows [][]string) {
	widths, rule := make([]int, len(rows[0])), make([]string, len(rows[0]))
	for _, row := range rows {
		for i, text := range row {
			widths[i] = max(widths[i], len(text))
			rule[i] = strings.Repeat("-", widths[i])
		}
	}
	fmt.Fprintf(b, "\n## %s\n\n", title)
	for _, row := range slices.Insert(rows, 1, rule) {
		for i, text := range row {
			fmt.Fprintf(b, "| %-*s ", widths[i], text)
		}
		b.WriteString("|\n")
	}
}

func (c Cell) String() string {
	return fmt.Sprintf("%s, %s, %d members, %s, offloads %s", c.Scenario, c.System, c.Members, c.load(), OnOff(c.Offloads))
}

func (c Cell) load() string {
	text := sizeName(c.Size)
	if c.Loss > 0 {
		text += fmt.Sprintf(" at %s%% loss", number(100*c.Loss))
	}
	if c.Clients > 0 {
		text += fmt.Sprintf(", %d x %d in flight", c.Clients, c.Depth)
	}
	if c.Mbit > 0 {
		text += ", " + c.describe()
	}
	if c.Offered > 0 {
		text += fmt.Sprintf(" at %s/s", number(c.Offered))
	}
	return text
}

// Headline is the run's main figure, or why it has none.
func (r Run) Headline(scenario Scenario) string {
	if r.Error != "" {
		return "FAILED: " + r.Error
	}
	metric := layouts[scenario].metrics[0]
	return headings[metric] + " " + number(r.Metrics[metric])
}

// OnOff names a setting of offloads.
func OnOff(on bool) string {
	if on {
		return "on"
	}
	return "off"
}

func sizeName(size int) string {
	if size%1024 == 0 {
		return fmt.Sprintf("%d KiB", size/1024)
	}
	return fmt.Sprintf("%d B", size)
}

// number keeps three significant digits, which is all that the noise leaves.
func number(v float64) string {
	v, _ = strconv.ParseFloat(strconv.FormatFloat(v, 'e', 2, 64), 64) // It parses its own output.
	switch {
	case math.Abs(v) >= 1e6:
		return fmt.Sprintf("%.3gM", v/1e6)
	case math.Abs(v) >= 1e4:
		return fmt.Sprintf("%.3gk", v/1e3)
	default:
		return strconv.FormatFloat(v, 'f', -1, 64)
	}
}
