//go:build linux

package main

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"time"
)

// outages are the faults that only a durable group survives.
var outages = []fault{
	{name: "kill all of", from: everyone[:members], begin: killTogether, end: restartInTurn},
	{name: "kill together", from: everyone[:members], most: members - 1, begin: killTogether, end: restartInTurn},
}

var wipe = fault{name: "kill and empty the directory of", from: everyone[elders:members], most: 1, end: restart,
	begin: func(w *world, host int, _ []int) error {
		err := kill(w, host, nil)
		w.ledger.forget(host)
		return errors.Join(err, os.RemoveAll(w.dataDir(host)))
	},
}

func (w *world) dataDir(host int) string { return filepath.Join(w.data, names[host]) }

// diskArguments retain over a minute of the log: more than any member misses, and
// little enough that old segments go throughout the run.
func (w *world) diskArguments(host int) []string {
	return []string{"--data-dir", w.dataDir(host), "--retain", fmt.Sprintf("%dKiB", 160*max(w.rate, 50))}
}

func killTogether(w *world, host int, victims []int) (err error) {
	if host == victims[0] {
		for _, victim := range victims {
			w.processes[victim].doomed.Store(true)
			err = errors.Join(err, w.processes[victim].cmd.Process.Kill())
		}
	}
	return errors.Join(err, w.await(w.processes[host].running))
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

// checkDisks has every byte of the stopped members' directories checked, and removes them.
func (w *world) checkDisks() error {
	for host := range members {
		if out, err := exec.CommandContext(w.ctx, w.binary, "log", "--check", w.dataDir(host)).CombinedOutput(); err != nil {
			return fmt.Errorf("the directory of %s: %w: %s", names[host], err, out)
		}
	}
	return os.RemoveAll(w.data)
}
