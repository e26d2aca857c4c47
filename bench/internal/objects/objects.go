// Package objects measures package object against uic.Serve, with the same operation:
// wait a while, add one to a key's number, and return that number.
package objects

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"math/rand/v2"
	"net/netip"
	"slices"
	"strconv"
	"text/tabwriter"
	"time"

	"go.uber.org/atomic"
	"golang.org/x/sync/errgroup"

	"github.com/urgc/urgc/uic"
)

// Options says how much to measure.
type Options struct {
	Length    time.Duration
	Repeats   int
	Interface string
}

const clients = 4

type scenario struct {
	name string
	wait time.Duration
	keys int
	// depth is the calls that each client keeps under way. Where they run one at a time,
	// more would only take longer to drain.
	depth int
}

var scenarios = []scenario{
	{"wait 1 ms, 1,000 keys", time.Millisecond, 1000, 256},
	{"wait 1 ms, all conflict", time.Millisecond, 1, 16},
	{"no wait, all conflict", 0, 1, 256},
}

// Run prints calls a second, and each system's ratio to the first.
func Run(ctx context.Context, o Options, out io.Writer) error {
	if o.Length <= 0 || o.Repeats < 1 {
		return errors.New("the length and the repeats must be positive")
	}
	table := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	fmt.Fprintln(table, "operations\tsystem\tcalls/s\tx Serve")
	for _, sc := range scenarios {
		rates := make([][]float64, len(systems))
		for range o.Repeats {
			for i, s := range systems {
				rate, err := measure(ctx, o, sc, s)
				if err != nil {
					return fmt.Errorf("%s, %s: %w", sc.name, s.name, err)
				}
				rates[i] = append(rates[i], rate)
			}
		}
		for i, s := range systems {
			fmt.Fprintf(table, "%s\t%s\t%.0f\t%.2f\n", sc.name, s.name, median(rates[i]), median(rates[i])/median(rates[0]))
		}
	}
	return table.Flush()
}

func median(values []float64) float64 { return slices.Sorted(slices.Values(values))[len(values)/2] }

func measure(ctx context.Context, o Options, sc scenario, s system) (rate float64, err error) {
	ctx, cancel := context.WithTimeout(ctx, time.Minute+2*o.Length)
	defer cancel()
	cfg := uic.Config{
		Peers: []string{"a", "b", "c"}, Key: uic.NewKey(), Interface: o.Interface, Logger: slog.New(slog.DiscardHandler),
		Group: netip.AddrPortFrom(netip.MustParseAddr("239.255.77.77"), uint16(20000+rand.IntN(10000))),
	}
	var members []member
	for _, cfg.Name = range cfg.Peers {
		m, err := s.start(cfg, sc.wait)
		if err != nil {
			return 0, err
		}
		defer func() { _, _ = m.Member().Close(), m.Wait() }() // a crash is the quickest end
		members = append(members, m)
	}
	for _, m := range members {
		if err := m.Ready(ctx); err != nil {
			return 0, err
		}
	}
	l := &load{scenario: sc, system: s, highest: make([]atomic.Int64, sc.keys)}
	callers, callersCtx := errgroup.WithContext(ctx)
	for range clients {
		client, err := uic.Dial(ctx, uic.ClientConfig{Key: cfg.Key, Group: cfg.Group, Interface: o.Interface})
		if err != nil {
			return 0, err
		}
		defer client.Close()
		callers.Go(func() error { return l.call(callersCtx, client) })
	}
	time.Sleep(o.Length / 2) // for the clients' windows to open
	began, before := time.Now(), l.done.Load()
	time.Sleep(o.Length)
	rate = float64(l.done.Load()-before) / time.Since(began).Seconds()
	l.stop.Store(true)
	if err := callers.Wait(); err != nil {
		return 0, err
	}
	return rate, l.check()
}

// load is the clients' closed loop.
type load struct {
	scenario
	system  system
	stop    atomic.Bool
	done    atomic.Int64
	highest []atomic.Int64 // result for each key
}

func (l *load) call(ctx context.Context, client *uic.Client) error {
	type call struct {
		key  int
		wait await
	}
	var calls []call
	for !l.stop.Load() || len(calls) != 0 {
		if len(calls) < l.depth && !l.stop.Load() {
			key := rand.IntN(l.keys)
			calls = append(calls, call{key, l.system.call(ctx, client, strconv.Itoa(key))})
			continue
		}
		n, err := calls[0].wait(ctx)
		if err != nil {
			return err
		}
		for highest := &l.highest[calls[0].key]; ; {
			if old := highest.Load(); n <= old || highest.CompareAndSwap(old, n) {
				break
			}
		}
		calls = calls[1:]
		l.done.Inc()
	}
	return nil
}

// check finds a call that was lost, repeated, or not kept apart from another.
func (l *load) check() error {
	var sum int64
	for i := range l.highest {
		sum += l.highest[i].Load()
	}
	if sum != l.done.Load() {
		return fmt.Errorf("%d calls were confirmed, but the keys count %d", l.done.Load(), sum)
	}
	return nil
}
