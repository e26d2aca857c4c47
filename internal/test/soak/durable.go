//go:build linux

package main

import (
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"time"
)

// outages are the faults that only a durable group survives.
var outages = []fault{
	{name: "kill all of", from: everyone[:members], begin: killTogether, end: restartInTurn},
	{name: "kill together", from: everyone[:members], most: members - 1, begin: killTogether, end: restartInTurn},
}

func (w *world) dataDir(host int) string { return filepath.Join(w.data, names[host]) }

// diskArguments retain over a minute of the log: more than any member misses, and
// little enough that old segments go throughout the run.
func (w *world) diskArguments(host int) []string {
	return []string{"--data-dir", w.dataDir(host), "--retain", fmt.Sprintf("%dKiB", w.retain()>>10)}
}

func (w *world) retain() int64 { return 160 << 10 * int64(max(w.rate, 50)) }

func (f fault) isOutage() bool {
	return slices.ContainsFunc(outages, func(outage fault) bool { return outage.name == f.name })
}

func killTogether(w *world, host int, victims []int) error {
	if host != victims[0] {
		return nil
	}
	var all []*process
	for _, victim := range victims {
		all = append(all, w.on(victim)...)
	}
	return w.kill(all...)
}

// restartInTurn starts the victims in any order, some so late that they are excluded.
func restartInTurn(w *world, host int, victims []int) error {
	if host != victims[0] {
		return nil
	}
	for _, i := range w.random.Perm(len(victims)) {
		late := []time.Duration{0, 0, w.excludeAfter / 4, w.excludeAfter}[w.random.IntN(4)]
		if err := errors.Join(w.sleep(late), w.start(victims[i])); err != nil {
			return err
		}
	}
	return nil
}

// quieten has the members' last lines ordered. They keep their places as they
// stop, so the last to stop have no majority.
func (w *world) quieten() error {
	targets := map[string]lineNumber{}
	for _, p := range w.processes[:members] {
		p.quiet.Store(true)
		<-p.fed
		targets[p.id] = lineNumber(p.written.Load())
	}
	return w.await(func() string { return w.ledger.pending(w.processes[:members], targets) })
}
