//go:build linux

// Command soak runs five urgcnode members and their clients in network
// namespaces, under random faults, and judges all that they print.
// scripts/soak builds what it needs and starts it.
package main

import (
	"cmp"
	"context"
	"flag"
	"fmt"
	"math/rand/v2"
	"os"
	"os/signal"
	"regexp"
	"syscall"
	"time"

	"github.com/urgc/urgc/internal/test/soak/guest"
)

type options struct {
	binary, dir            string
	seed                   uint64
	duration, excludeAfter time.Duration
	patience               time.Duration
	only                   *regexp.Regexp
	rate                   int
	durable, all           bool
}

func (o options) deals(name string) bool { return o.only == nil || o.only.MatchString(name) }

func main() {
	if len(os.Args) == 3 && os.Args[1] == guestArgument {
		os.Exit(beGuest(os.Args[2]))
	}
	var o options
	flag.StringVar(&o.binary, "urgcnode", "urgcnode", "the `program` to soak")
	flag.StringVar(&o.dir, "logs", "", "`directory` for the logs and memory.csv (default: a new one)")
	flag.Uint64Var(&o.seed, "seed", 0, "decides the faults and their lengths (default: random)")
	flag.DurationVar(&o.duration, "duration", fullLength, "start no fault after this long")
	flag.DurationVar(&o.excludeAfter, "exclude-after", 3*time.Second, "the members' setting; a fault lasts up to twice this")
	flag.DurationVar(&o.patience, "patience", time.Minute, "how long a healed group may take to be whole and ordering")
	flag.IntVar(&o.rate, "rate", 0, "`lines` a second from each of the seven senders (default 50, or 20 with -all)")
	flag.BoolVar(&o.durable, "durable", false, "give the members data directories under -logs, and kill up to all of them at once")
	flag.BoolVar(&o.all, "all", false, "as -durable, but begin with an upgrade from the first release, and then run every service too")
	flag.Func("only", "after any upgrade, deal only the faults, acts, restores and freezes whose names match this `regexp`", func(s string) (err error) {
		o.only, err = regexp.Compile(s)
		return err
	})
	flag.Parse()
	if o.all {
		o.durable, o.rate = true, cmp.Or(o.rate, 20)
	}
	o.rate = cmp.Or(o.rate, 50)
	if flag.NArg() > 0 || o.duration <= 0 || o.patience <= 0 || o.excludeAfter < 500*time.Millisecond || o.rate < 1 || o.rate > 100_000 {
		fmt.Fprintln(os.Stderr, "soak: give only flags: times above zero, -exclude-after from 500ms, and -rate from 1 to 100000")
		os.Exit(2)
	}
	if o.seed == 0 {
		o.seed = 1 + rand.Uint64N(1e9)
	}
	if err := soakUntilSignal(o); err != nil {
		fmt.Printf("FAIL with -seed %d: %v\n", o.seed, err)
		os.Exit(1)
	}
	fmt.Println("PASS")
}

func beGuest(settings string) (status int) {
	ctx, stop := signal.NotifyContext(context.Background(), syscall.SIGTERM)
	defer stop()
	if err := guest.Run(ctx, settings); err != nil {
		fmt.Fprintln(os.Stderr, err)
		return 1
	}
	return 0
}

func soakUntilSignal(o options) (err error) {
	if o.dir == "" {
		o.dir, err = os.MkdirTemp("", "urgc-soak-")
	} else {
		err = os.MkdirAll(o.dir, 0o750)
	}
	if err != nil {
		return err
	}
	fmt.Printf("seed %d, for %v, logs in %s\n", o.seed, o.duration, o.dir)
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	return soak(ctx, o, os.Stdout)
}
