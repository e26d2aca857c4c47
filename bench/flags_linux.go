package main

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/spf13/pflag"

	"github.com/urgc/urgc/bench/internal/harness"
	"github.com/urgc/urgc/bench/internal/report"
	"github.com/urgc/urgc/bench/internal/worker"
	"github.com/urgc/urgc/uic"
)

const (
	headline     = "headline"
	maxMembers   = 64
	minQueueKbit = 132 // 16 KiB
	minDuration  = 10 * time.Millisecond
)

// presets give values to the flags that the command line leaves alone.
var presets = map[string]map[string]string{
	"urgc": {},
	headline: {
		"systems": "all", "scenarios": "all", "offloads": "on,off", "loss": "1", "duration": "1s", "time-limit": "11m30s",
	},
	"matrix": {
		"systems": "all", "scenarios": "all", "members": "3,5,9,15,25", "offloads": "on,off",
		"duration": "1s", "repeats": "5", "side-duration": "500ms", "side-repeats": "1",
	},
}

type runFlags struct {
	preset                       string
	systems, scenarios, offloads []string
	members, sizes               []int
	linkMbit, queueMs            []int
	senders                      []string
	lossPercent                  []float64
	main, side                   harness.Effort
	endurance, timeLimit         time.Duration
	out, peers                   string
	dryRun                       bool
}

func (f *runFlags) declare(flags *pflag.FlagSet) {
	flags.SortFlags = false
	flags.StringVar(&f.preset, "preset", "urgc", "defaults for the flags below: urgc, headline or matrix")
	flags.StringSliceVar(&f.systems, "systems", []string{report.URGC}, "all, or any of "+strings.Join(systemNames(), ", "))
	flags.StringSliceVar(&f.scenarios, "scenarios", []string{"throughput", "idle", "crash"}, "any of those above; all is all but endurance")
	flags.IntSliceVar(&f.members, "members", []int{3, 5}, "sizes of group; above 9 only urgc runs")
	flags.IntSliceVar(&f.sizes, "sizes", []int{64, 1024, 65536}, "bytes in a message, for throughput and loss")
	flags.StringSliceVar(&f.offloads, "offloads", []string{"on"}, "veth segmentation offloads: on, off or on,off")
	flags.Float64SliceVar(&f.lossPercent, "loss", []float64{1, 5}, "percent of packets that each receiver drops in the loss scenario")
	flags.IntSliceVar(&f.linkMbit, "link-mbit", []int{200, 500}, "Mbit/s of each link in the shaped scenarios")
	flags.IntSliceVar(&f.queueMs, "queue-ms", []int{5, 20, 50}, "milliseconds of queue at each host in the shaped scenarios")
	flags.StringSliceVar(&f.senders, "senders", []string{"all", "one"}, "who sends in the shaped scenarios: all, one or all,one")
	flags.DurationVar(&f.main.Length, "duration", 2*time.Second, "length of a run, after a warm-up of half that (1s at most)")
	flags.IntVar(&f.main.Repeats, "repeats", 3, "runs of each measurement")
	flags.DurationVar(&f.side.Length, "side-duration", 0, "length of a run outside the main cases (default: --duration)")
	flags.IntVar(&f.side.Repeats, "side-repeats", 0, "runs of a measurement outside the main cases; 0 leaves it out (default: --repeats)")
	flags.DurationVar(&f.endurance, "endurance", 10*time.Minute, "length of the endurance scenario")
	flags.DurationVar(&f.timeLimit, "time-limit", 0, "start no run after this long; the last repeats are the ones left out (default: none)")
	flags.StringVar(&f.out, "out", "", "directory for results.json, results.md and the plots (default: bin/results/DATE)")
	flags.StringVar(&f.peers, "peers-program", "", "a build of bench/peers (default: build it now)")
	flags.BoolVar(&f.dryRun, "dry-run", false, "list the runs and stop; the load scenario's depend on the results and are not listed")
}

func systemNames() (names []string) {
	for _, s := range harness.Systems {
		names = append(names, s.Name)
	}
	return names
}

func (f *runFlags) plan(flags *pflag.FlagSet) (plan harness.Plan, err error) {
	preset, ok := presets[f.preset]
	if !ok {
		return plan, fmt.Errorf("--preset %q is unknown: choose from %v", f.preset, slices.Sorted(maps.Keys(presets)))
	}
	for name, value := range preset {
		if flags.Changed(name) {
			continue
		}
		if err := flags.Set(name, value); err != nil {
			return plan, err
		}
	}
	f.side.Length = cmp.Or(f.side.Length, f.main.Length)
	if !flags.Changed("side-repeats") {
		f.side.Repeats = f.main.Repeats
	}
	if err := f.checkRanges(); err != nil {
		return plan, err
	}

	plan = harness.Plan{Members: distinct(f.members), Sizes: distinct(f.sizes), Main: f.main, Side: f.side, Endurance: f.endurance}
	plan.Headline = f.preset == headline
	for _, percent := range distinct(f.lossPercent) {
		plan.Losses = append(plan.Losses, percent/100)
	}
	if plan.Systems, err = choose("systems", f.systems, harness.Systems, func(s harness.System) string { return s.Name }); err != nil {
		return plan, err
	}
	if plan.Scenarios, err = choose("scenarios", f.scenarios, report.Scenarios, func(s report.Scenario) string { return string(s) }); err != nil {
		return plan, err
	}
	if !slices.Contains(f.scenarios, string(report.Endurance)) {
		plan.Scenarios = slices.DeleteFunc(plan.Scenarios, func(s report.Scenario) bool { return s == report.Endurance })
	}
	if plan.Links, err = f.links(); err != nil {
		return plan, err
	}
	plan.Offloads, err = choose("offloads", f.offloads, []bool{true, false}, report.OnOff)
	return plan, err
}

func (f *runFlags) links() (links []report.Links, err error) {
	if len(f.senders) == 0 || slices.ContainsFunc(f.senders, func(s string) bool { return s != "all" && s != "one" }) {
		return nil, fmt.Errorf("--senders %q: choose from all, one", strings.Join(f.senders, ","))
	}
	for _, senders := range distinct(f.senders) {
		for _, mbit := range distinct(f.linkMbit) {
			for _, queue := range distinct(f.queueMs) {
				links = append(links, report.Links{Mbit: mbit, QueueMs: queue, OneSender: senders == "one"})
			}
		}
	}
	return links, nil
}

func (f *runFlags) checkRanges() error {
	switch {
	case !within(f.members, 3, maxMembers):
		return fmt.Errorf("--members must be from 3, so that one can fail, to %d", maxMembers)
	case !within(f.sizes, worker.MinSize, uic.MaxMessage):
		return fmt.Errorf("--sizes must be from %d to %d bytes", worker.MinSize, uic.MaxMessage)
	case !within(f.lossPercent, 0.001, 50):
		return fmt.Errorf("--loss must be from 0.001 to 50 percent, not %v", f.lossPercent)
	case !within(f.linkMbit, 20, 10_000):
		return fmt.Errorf("--link-mbit must be from 20 to 10000, not %v", f.linkMbit)
	case !within(f.queueMs, 1, 1000):
		return fmt.Errorf("--queue-ms must be from 1 to 1000, not %v", f.queueMs)
	case slices.Min(f.linkMbit)*slices.Min(f.queueMs) < minQueueKbit:
		return fmt.Errorf("--link-mbit times --queue-ms must be at least %d, so that a queue holds the shaper's burst", minQueueKbit)
	case f.timeLimit < 0:
		return fmt.Errorf("--time-limit must be positive, or 0 for none, not %v", f.timeLimit)
	case min(f.main.Length, f.side.Length, f.endurance) < minDuration:
		return fmt.Errorf("--duration, --side-duration and --endurance must be at least %v", minDuration)
	case !within([]int{f.main.Repeats}, 1, 1000) || !within([]int{f.side.Repeats}, 0, 1000):
		return fmt.Errorf("--repeats must be from 1 to 1000 and --side-repeats from 0, not %d and %d", f.main.Repeats, f.side.Repeats)
	}
	return nil
}

func within[T cmp.Ordered](values []T, least, most T) bool {
	return len(values) > 0 && slices.Min(values) >= least && slices.Max(values) <= most
}

func distinct[T cmp.Ordered](values []T) []T {
	return slices.Compact(slices.Sorted(slices.Values(values)))
}

// choose picks the named choices, in their own order.
func choose[T any](flag string, names []string, choices []T, nameOf func(T) string) (chosen []T, err error) {
	known := []string{"all"}
	for _, choice := range choices {
		known = append(known, nameOf(choice))
		if slices.Contains(names, "all") || slices.Contains(names, nameOf(choice)) {
			chosen = append(chosen, choice)
		}
	}
	if len(names) == 0 || slices.ContainsFunc(names, func(name string) bool { return !slices.Contains(known, name) }) {
		return nil, fmt.Errorf("--%s %q: choose from %s", flag, strings.Join(names, ","), strings.Join(known, ", "))
	}
	return chosen, nil
}
