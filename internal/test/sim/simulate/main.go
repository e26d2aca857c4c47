// Command simulate replays one seed of the simulator, or runs many.
//
//	go run ./internal/test/sim/simulate -count 100000
//	go run ./internal/test/sim/simulate -seed 4711 -trace
package main

import (
	"bufio"
	"flag"
	"fmt"
	"maps"
	"os"
	"runtime/debug"
	"slices"

	"github.com/urgc/urgc/internal/test/sim"
	"github.com/urgc/urgc/internal/wire"
)

func main() {
	var trial sim.Trial
	flag.Uint64Var(&trial.Seed, "seed", 1, "the first seed")
	flag.IntVar(&trial.Size, "size", 0, "the number of founders, up to 64; 0 lets each seed pick 1 to 9")
	flag.BoolVar(&trial.Clients, "clients", false, "put clients and subscribers in every run")
	flag.BoolVar(&trial.Locks, "locks", false, "have clients take locks and propose values in every run")
	flag.BoolVar(&trial.Reads, "reads", false, "have members and clients read in every run")
	flag.BoolVar(&trial.Jobs, "jobs", false, "put work queues in every run")
	flag.StringVar(&trial.Until, "until", "", "stop at the first failure that mentions this, not after ten of any kind")
	flag.BoolVar(&trial.Durable, "durable", false, "give the members disks in every run")
	flag.BoolVar(&trial.FirstRelease, "first-release", false, "give no member any feature")
	flag.BoolVar(&trial.Mixed, "mixed", false, "mix the first release with this one in every run")
	flag.BoolVar(&trial.Operator, "operator", false, "give every run disks, and an operator who replaces, damages, copies and restores them")
	flag.BoolVar(&trial.Narrow, "narrow", false, "give paths different sizes, which change, in every run")
	flag.BoolVar(&trial.Early, "early", false, "have members send early messages in every run")
	flag.BoolVar(&trial.NoProbes, "no-probes", false, "leave out probes and narrow paths")
	flag.BoolVar(&trial.Slow, "slow", false, "let a decision order one record, over a long path and onto slow disks")
	flag.BoolVar(&trial.Churn, "churn", false, "as -narrow, with the widest paths and a change every few milliseconds")
	count := flag.Uint64("count", 1, "how many seeds to run")
	trace := flag.Bool("trace", false, "print every fault, frame and delivery of one seed")
	flag.Parse()
	if flag.NArg() != 0 || *trace && *count != 1 || trial.Size < 0 || trial.Size > wire.MaxMembers {
		fmt.Fprintln(os.Stderr, "simulate takes only flags, -trace needs -count 1, and -size is at most 64")
		os.Exit(2)
	}
	out := bufio.NewWriter(os.Stdout)
	if *trace {
		trial.Trace = out
	}
	// A run leaves nothing behind, so the heap is tiny and would be collected
	// hundreds of times a second.
	debug.SetGCPercent(2000)
	tally, failures := trial.Sweep(*count, func(done uint64) { fmt.Fprintf(os.Stderr, "%d of %d seeds\n", done, *count) })
	if err := out.Flush(); err != nil {
		failures = append(failures, err)
	}
	for _, name := range slices.Sorted(maps.Keys(tally)) {
		fmt.Printf("%9d %s\n", tally[name], name)
	}
	for _, err := range failures {
		fmt.Println("FAIL:", err)
	}
	if len(failures) != 0 {
		os.Exit(1)
	}
}
