//go:build linux

package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"syscall"
	"time"

	"github.com/urgc/urgc/internal/test/lab"
	"github.com/urgc/urgc/internal/test/soak/judge"
	"github.com/urgc/urgc/uic"
)

// names are the processes, one to a host: members, then senders, a watcher, and
// a member that the operator adds for a while.
var names = []string{"a", "b", "c", "d", "e", "x", "y", "watch", "f"}

// fullLength leaves the elders time to show a leak, after the last outage and restore.
const fullLength = 30 * time.Minute

const (
	members = 5
	watcher = 7
	spare   = 8
	// elders are the first members. Only outages kill them, and those end early, so
	// that a leak has time to show.
	elders = 2
)

// slowRecovery is when a round says what it has waited for.
const slowRecovery = 10 * time.Second

// wait is a time for which one thing was pending.
type wait struct {
	what   string
	since  time.Time
	lasted time.Duration
}

type world struct {
	options
	ctx              context.Context
	fail             context.CancelCauseFunc
	lan              *lab.LAN
	random           *rand.Rand
	keyFile          string
	ledger           *ledger
	memory           *memory
	processes        []*process // the latest on each host
	poster, follower *process
	data             string // the parent of the data directories
	started          int
	unreported       []error // damage that no log told of, which fails the run only at its end
	stopFollower     func()
	acts             map[string]int  // how often the operator has done each thing
	released         [spare + 1]bool // the hosts that run the first release
	guests           guests
	struck           int
	longest          wait          // since the last healing
	slowest          time.Duration // of the recoveries
	workers          sync.WaitGroup
}

func soak(ctx context.Context, o options, out io.Writer) error {
	lan, err := lab.New(len(names))
	if err != nil {
		return err
	}
	defer lan.Close()
	samples, err := os.Create(filepath.Join(o.dir, "memory.csv"))
	if err != nil {
		return err
	}
	defer samples.Close()
	w := &world{
		options: o, lan: lan, random: rand.New(rand.NewPCG(o.seed, 0)), keyFile: filepath.Join(o.dir, "group.key"),
		acts: map[string]int{}, ledger: newLedger(), memory: newMemory(samples), processes: make([]*process, len(names)),
	}
	if err := uic.WriteKeyFile(w.keyFile, uic.NewKey()); err != nil {
		return err
	}
	defer func() { _ = os.Remove(w.keyFile) }()
	if o.durable {
		if w.data, err = os.MkdirTemp(o.dir, "data-"); err != nil {
			return err
		}
	}
	if w.guests = (guests{w: w, judge: judge.New()}); o.all {
		if err := errors.Join(uic.WriteKeyFile(w.treeKeyFile(), uic.NewKey()), w.installRelease()); err != nil {
			return err
		}
	}
	w.ctx, w.fail = context.WithCancelCause(ctx)
	defer w.workers.Wait()
	defer w.fail(nil)

	if err := inTurn(func() error { return w.rounds(out) }, w.finish); err != nil {
		w.collectEvidence()
		return err
	}
	if o.durable {
		if err := w.checkDisks(); err != nil {
			return err
		}
		if err := os.RemoveAll(w.data); err != nil {
			return err
		}
		_, _ = fmt.Fprintln(out, w.tally())
	}
	_, _ = fmt.Fprintln(out, w.ledger.summary())
	if o.all {
		work, err := w.guests.judge.Summary()
		_, _ = fmt.Fprintln(out, work)
		w.unreported = append(w.unreported, err)
		if o.duration >= fullLength {
			w.unreported = append(w.unreported, w.memory.judged(w.processes[0], w.guests.processes[0], w.guests.processes[laggard]))
		}
	}
	return errors.Join(append(w.unreported, w.memory.verdict(out))...)
}

// shuffle deals the faults like cards, so that each comes equally often. Outages
// are in the first three fifths of a run, and come first.
func (w *world) shuffle(elapsed time.Duration) []fault {
	deck := slices.Clone(faults)
	if w.durable {
		for i := range acts {
			deck = append(deck, w.during(&acts[i]))
		}
	}
	w.random.Shuffle(len(deck), func(i, j int) { deck[i], deck[j] = deck[j], deck[i] })
	if w.durable && elapsed < w.duration*3/5 {
		deck = slices.Concat(outages, deck[:len(deck)/2], outages, deck[len(deck)/2:])
	}
	return slices.DeleteFunc(deck, func(f fault) bool { return f.act == nil && !w.deals(f.name) || f.act != nil && !w.deals(f.act.name) })
}

// startFrom starts the processes from one host on, and waits until the group is at work.
func (w *world) startFrom(first int) error {
	for host := first; host < spare; host++ {
		if err := w.start(host); err != nil {
			return err
		}
	}
	w.startHTTP()
	return w.awaitProgress()
}

func (w *world) rounds(out io.Writer) error {
	if err := w.startFrom(0); err != nil {
		return fmt.Errorf("founding: %w", err)
	}
	if w.all {
		if err := w.upgrade(out); err != nil {
			return fmt.Errorf("upgrading: %w", err)
		}
	}
	var (
		start     = time.Now()
		deck      []fault
		restoreAt = min(w.duration/2, restoreEvery)
		freezeDue = w.all && w.deals("freeze") && (w.duration >= fullLength/3 || w.only != nil)
	)
	for first := true; first || time.Since(start) < w.duration; first = false {
		if time.Since(start) >= w.duration*3/5 {
			deck = slices.DeleteFunc(deck, fault.isOutage)
		}
		if len(deck) == 0 {
			if deck = w.shuffle(time.Since(start)); len(deck) == 0 {
				return errors.New("-only leaves no fault for this part of the run: add one, such as pause")
			}
		}
		if err := w.round(out, w.draw(deck[0])); err != nil {
			return err
		}
		deck = deck[1:]
		if freezeDue && time.Since(start) >= w.duration/4 {
			freezeDue = false
			if err := w.guests.freeze(out); err != nil {
				return fmt.Errorf("freezing after round %d: %w", w.struck, err)
			}
		}
		// A restore ends the elders too, so like the outages it is not due late in a run.
		if w.durable && w.deals("restore") && time.Since(start) >= restoreAt && restoreAt < w.duration*3/5 {
			restoreAt += restoreEvery
			if err := w.restoreGroup(out); err != nil {
				return fmt.Errorf("restoring after round %d: %w", w.struck, err)
			}
		}
	}
	drops, err := w.lan.Drops()
	_, _ = fmt.Fprintf(out, "%d faults in %v; slowest recovery %v; %d packets lost and %d blocked\n",
		w.struck, time.Since(start).Round(time.Second), w.slowest, drops.Lost, drops.Blocked)
	return errors.Join(err, w.awaitProgress())
}

// round strikes one blow, and waits until all is at work again.
func (w *world) round(out io.Writer, b blow) error {
	w.struck++
	_, _ = fmt.Fprintf(out, "%s %v: ", time.Now().Format(time.TimeOnly), b)
	err := w.strike(b)
	healed := time.Now()
	w.longest = wait{}
	if err == nil {
		err = w.awaitProgress()
	}
	if err != nil {
		return fmt.Errorf("round %d, %v: %w", w.struck, b, err)
	}
	took := time.Since(healed).Round(time.Millisecond)
	w.slowest = max(w.slowest, took)
	if _, _ = fmt.Fprintf(out, "whole again in %v\n", took); took > slowRecovery {
		_, _ = fmt.Fprintf(out, "\tthe longest wait was %v, while %s\n", w.longest.lasted.Round(time.Millisecond), w.longest.what)
	}
	return w.sleep(b.calm)
}

// awaitProgress waits until a line that each sender has yet to write has been
// delivered by all five members, confirmed, and shown to the watcher and the follower.
// A durable group must then be healthy, too, which the first release cannot say.
func (w *world) awaitProgress() error {
	targets := map[string]lineNumber{w.poster.id: lineNumber(w.poster.written.Load() + 1)}
	for _, p := range w.processes[:watcher] {
		targets[p.id] = lineNumber(p.written.Load() + 1)
	}
	all := append(slices.Clone(w.processes[:spare]), w.poster, w.follower)
	if err := w.await(func() string { return w.ledger.pending(all, targets) }); err != nil || !w.durable || w.mixed() {
		return err
	}
	if err := w.guests.awaitProgress(everyone...); err != nil {
		return err
	}
	return w.awaitHealth(everyone[:members]...)
}

// finish has the senders end their input, which they must then see confirmed,
// and everyone else stop gracefully.
func (w *world) finish() error {
	if err := w.guests.finish(); err != nil {
		return err
	}
	w.poster.quiet.Store(true)
	err := w.await(w.poster.running)
	if err == nil && w.durable {
		err = w.quieten()
	}
	if err != nil {
		return err
	}
	for host, p := range slices.Backward(w.processes[:spare]) {
		p.doomed.Store(true)
		if host >= members && host != watcher {
			p.quiet.Store(true)
		} else if err := p.cmd.Process.Signal(syscall.SIGTERM); err != nil {
			return err
		}
		if err := w.await(p.running); err != nil {
			return err
		}
		if !p.cmd.ProcessState.Success() {
			return fmt.Errorf("%s was told to stop and ended with %v", p.id, p.cmd.ProcessState)
		}
	}
	w.stopFollower()
	return w.await(func() string { return w.ledger.pending(nil, nil) })
}

// await polls until pending has nothing to name.
func (w *world) await(pending func() string) error {
	var last wait
	for deadline := time.Now().Add(w.patience); ; {
		asked, what := time.Now(), pending()
		if what != last.what {
			last = wait{what: what, since: asked}
		}
		if last.lasted = time.Since(last.since); last.lasted > w.longest.lasted && what != "" {
			w.longest = last
		}
		switch err := errors.Join(w.ledger.err(), context.Cause(w.ctx)); {
		case err != nil, what == "":
			return err
		case time.Now().After(deadline):
			return fmt.Errorf("after %v, %s", w.patience, what)
		}
		time.Sleep(25 * time.Millisecond)
	}
}

func (w *world) sleep(d time.Duration) error {
	select {
	case <-time.After(d):
	case <-w.ctx.Done():
	}
	return context.Cause(w.ctx)
}
