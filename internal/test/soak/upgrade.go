//go:build linux

package main

import (
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"syscall"
	"time"

	"github.com/urgc/urgc/internal/test/release"
)

// laggard is the sender that stays on the release for the whole run.
const laggard = members

func (w *world) treeKeyFile() string { return filepath.Join(w.data, "tree.key") }

func (w *world) releasedBinary() string { return filepath.Join(w.data, "urgcnode-released") }

// installRelease builds it from the history of the checkout that we run in, and puts it on every member's host.
func (w *world) installRelease() error {
	source, err := filepath.Abs(filepath.Join(w.data, "release"))
	if err != nil {
		return err
	}
	for host := range laggard + 1 {
		w.released[host] = true
	}
	return inTurn(func() error { return release.First.Find(".") },
		func() error { return release.First.Unpack(".", source) },
		func() error {
			return release.Build(source, "cmd/urgcnode", filepath.Join(source, "..", filepath.Base(w.releasedBinary())))
		},
		func() error { return os.RemoveAll(source) })
}

// mixed says that some member has yet to be upgraded.
func (w *world) mixed() bool { return slices.Contains(w.released[:members], true) }

// upgrade restarts the members on today's code, one by one and under load. A fault comes before each
// step, and an outage before the third, but faults take no more than a tenth of the run's length.
func (w *world) upgrade(out io.Writer) error {
	start, deck := time.Now(), w.random.Perm(len(faults))
	for step, host := range w.random.Perm(members) {
		blows := []blow{w.draw(faults[deck[step]])}
		if step == 2 {
			blows = append(blows, w.draw(outages[0]))
		}
		for _, b := range blows {
			if time.Since(start) < w.duration/10 {
				if err := w.round(out, b); err != nil {
					return err
				}
			}
		}
		_, _ = fmt.Fprintf(out, "%s upgrade %s\n", time.Now().Format(time.TimeOnly), names[host])
		old := w.processes[host]
		old.doomed.Store(true)
		err := inTurn(func() error { return old.cmd.Process.Signal(syscall.SIGTERM) },
			func() error { return w.awaitExit(old, "", 0) },
			func() error { w.released[host] = false; return w.start(host) }, w.awaitProgress)
		if err != nil {
			return fmt.Errorf("%s: %w", names[host], err)
		}
		w.acts["upgrade"]++
	}
	return inTurn(w.awaitFeatures, w.guests.invite, w.awaitProgress)
}

func (w *world) awaitFeatures() error {
	return w.await(func() string {
		for host := range members {
			var status struct{ Features []string }
			if !w.get(host, "/v1/status", &status) || !slices.Contains(status.Features, "tree") {
				return fmt.Sprintf("%s has only the features %v on", w.processes[host].id, status.Features)
			}
		}
		return ""
	})
}
