//go:build linux

package main

import (
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"regexp"
	"time"
)

const restoreEvery = 5 * time.Minute

var restored = regexp.MustCompile(`Restored the events up to (\d+)`)

func (w *world) backupFile() string { return filepath.Join(w.data, "backup") }

// backUp asks a member that is at work, whatever has happened to the rest.
func backUp(w *world, host int, begin, heal func() error) error {
	return inTurn(begin, func() error {
		// Both begin at once, since the fault may soon have the member joining again.
		guests := make(chan error, 1)
		go func() { guests <- w.guests.backUp(host) }()
		_, err := w.takeBackup(host)
		return errors.Join(err, <-guests)
	}, heal)
}

// takeBackup restores the backup offline, and holds that against the ledger.
func (w *world) takeBackup(host int) (holding, error) {
	trial, reach := filepath.Join(w.data, "trial"), w.ledger.last(w.processes[host])
	if err := errors.Join(os.RemoveAll(w.backupFile()), os.RemoveAll(trial)); err != nil {
		return holding{}, err
	}
	if err := w.command(host, "backup", w.backupFile(), "--http", httpAddress).expect("checked", 0); err != nil {
		return holding{}, err
	}
	after, problem := w.health(host)
	if after.first == 0 {
		return holding{}, errors.New(problem)
	}
	last, err := w.restore(host, trial)
	if err != nil {
		return holding{}, err
	}
	listed := w.command(host, "log", "--json", trial)
	if err := listed.expect("no damage", 0); err != nil {
		return holding{}, err
	}
	h := w.ledger.stored("the backup of "+w.processes[host].id, listed.stdout, reach, last)
	if h.first > after.first {
		return h, fmt.Errorf("%s begins at order %d, though the member retains %d", h.who, h.first, after.first)
	}
	return h, w.ledger.err()
}

// restore gives the last event that it has restored.
func (w *world) restore(host int, dir string) (last uint64, err error) {
	r := w.command(host, "restore", w.backupFile(), "--data-dir", dir, "--name", names[host], "--peers", founders)
	if err := r.expect(restored.String(), 0); err != nil {
		return 0, err
	}
	_, err = fmt.Sscan(restored.FindStringSubmatch(r.stderr)[1], &last)
	return last, err
}

// restoreGroup follows the manual: it stops the group, which has gone on since the backup,
// and starts a new one from that. But one member first tries its old directory, whose
// events contradict the new group's. It must stop and say so.
func (w *world) restoreGroup(out io.Writer) error {
	source, order := w.random.IntN(members), w.random.Perm(members)
	first, stale := order[0], order[1]
	_, _ = fmt.Fprintf(out, "%s restore the backup of %s at %s: ", time.Now().Format(time.TimeOnly), names[source], names[first])
	if w.all {
		if err := inTurn(w.guests.quieten, w.awaitProgress, func() error { return w.guests.backUp(source) }); err != nil {
			return err
		}
	}
	backup, err := w.takeBackup(source)
	if err != nil {
		return err
	}
	var lost uint64
	steps := []func() error{
		w.awaitProgress, w.finish, w.checkDisks, w.emptying(first),
		func() error { _, err := w.restore(first, w.dataDir(first)); return err },
		func() error { return w.guests.restore(first) },
		func() error { lost = w.ledger.rewind(backup); return w.start(first) },
		func() error { return w.await(func() string { return w.unready(first) }) },
		// At its own pace, one member would take many times as long to outgrow what all have written since the backup.
		func() error { w.processes[first].extra.Store(lost * 9 / 10); return w.refused(stale) },
	}
	for _, host := range order[1:] {
		steps = append(steps, w.emptying(host), w.starting(host))
	}
	if err := inTurn(append(steps, func() error { return w.startFrom(members) })...); err != nil {
		return err
	}
	w.acts["restore"]++
	_, _ = fmt.Fprintf(out, "a new group goes on from order %d\n", backup.last)
	return nil
}

// refused runs a member on a directory of the old group. It replays that until it is outgrown by
// the new one, so the ledger is not shown its output.
func (w *world) refused(host int) error {
	return w.command(host, append(w.arguments(host), w.diskArguments(host)...)...).expect("is in the rival group", 2)
}
