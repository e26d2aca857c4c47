//go:build linux

package main

import (
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"syscall"

	"github.com/urgc/urgc/uic"
)

// act is something that an operator does to one member of a healthy group, while a fault
// strikes. Play calls begin and heal, which are the fault's.
type act struct {
	name string
	from []int
	// An act that forges a vote is never joined with a fault of the network. There the
	// forged vote could complete a second majority, which no protocol can prevent.
	forges bool
	play   func(w *world, host int, begin, heal func() error) error
}

var acts = []act{
	{"wipe", everyone[elders:members], false, wipe},
	{"clone", everyone[:members], true, clone},
	{"roll back", everyone[elders:members], true, rollBack},
	{"flip a bit of", everyone[elders:members], false, flipBit},
	{"remove", everyone[elders:members], false, remove},
	{"add", []int{spare}, false, add},
	{"back up", everyone[:members], false, backUp},
}

// during draws the fault that an act is joined with.
func (w *world) during(a *act) fault {
	for {
		if f := faults[w.random.IntN(len(faults))]; !a.forges || !f.cutsOff() {
			f.act = a
			return f
		}
	}
}

func (w *world) tally() string {
	var counts []string
	for _, name := range slices.Sorted(maps.Keys(w.acts)) {
		counts = append(counts, fmt.Sprintf("%s: %d", strings.TrimSuffix(name, " of"), w.acts[name]))
	}
	return "the operator's acts: " + strings.Join(counts, "; ")
}

func (w *world) killing(host int) func() error { return func() error { return kill(w, host, nil) } }

func (w *world) starting(host int) func() error { return func() error { return w.start(host) } }

func (w *world) emptying(host int) func() error {
	return func() error {
		w.ledger.forget(host)
		return errors.Join(os.RemoveAll(w.dataDir(host)), os.RemoveAll(w.guests.dir(host)))
	}
}

func wipe(w *world, host int, begin, heal func() error) error {
	if w.random.IntN(2) == 0 {
		return inTurn(w.killing(host), w.emptying(host), begin, heal, w.starting(host))
	}
	return inTurn(w.killing(host), w.emptying(host), begin, w.starting(host), heal)
}

// snapshot copies a running member's directory to the spare host, as a snapshot of its volume would.
func (w *world) snapshot(host int) error {
	all := w.on(host)
	steps := []func() error{w.emptying(spare), func() error { return signalAll(syscall.SIGSTOP, all...) }}
	for _, p := range all {
		steps = append(steps, func() error { return w.await(p.moving) })
	}
	return inTurn(append(steps,
		func() error {
			return w.eachDir(host, spare, func(from, to string) error { return os.CopyFS(to, os.DirFS(from)) })
		},
		func() error { return signalAll(syscall.SIGCONT, all...) })...)
}

// eachDir pairs the directories of two hosts.
func (w *world) eachDir(from, to int, do func(from, to string) error) error {
	if err := do(w.dataDir(from), w.dataDir(to)); err != nil || !w.all {
		return err
	}
	return do(w.guests.dir(from), w.guests.dir(to))
}

// moving names a thread that a signal has yet to stop.
func (p *process) moving() string {
	threads, _ := filepath.Glob(fmt.Sprintf("/proc/%d/task/*/stat", p.cmd.Process.Pid))
	for _, thread := range threads {
		if stat, err := os.ReadFile(thread); err == nil && !strings.Contains(string(stat), ") T ") {
			return thread + " has not stopped"
		}
	}
	return ""
}

// clone runs a copy beside the original. It is the younger of the two, and so must stop.
// If the original was excluded meanwhile and has a new identity, they share only the name.
func clone(w *world, host int, begin, heal func() error) error {
	original := regexp.QuoteMeta(fmt.Sprintf("on a copy of its data directory, at %v:", w.lan.Hosts[host].IPv4))
	taken := regexp.QuoteMeta(uic.ErrNameTaken.Error())
	return inTurn(func() error { return w.snapshot(host) }, begin,
		func() error { return w.startAs(spare, host, true) }, heal,
		func() error {
			if err := w.awaitExit(w.processes[spare], original, 1); err != nil && w.outcome(w.processes[spare]).expect("(?s)excluded this member.*"+taken, 2) != nil {
				return err
			}
			return w.guests.awaitEnd(spare, regexp.QuoteMeta(uic.ErrCloned.Error())+"|"+taken)
		})
}

// rollBack restarts a member on an older copy of its directory. The other four hold all
// that the copy lacks, so it must catch up and agree with them.
func rollBack(w *world, host int, begin, heal func() error) error {
	return inTurn(func() error { return w.snapshot(host) }, w.awaitProgress, w.killing(host), w.emptying(host),
		func() error {
			others := slices.Delete(slices.Clone(w.processes[:members]), host, host+1)
			targets := map[string]lineNumber{others[0].id: lineNumber(others[0].written.Load() + 1)}
			return w.await(func() string { return w.ledger.unheard(others, targets) })
		},
		func() error { return w.guests.awaitProgress(everyone[:members]...) },
		func() error { return w.eachDir(spare, host, os.Rename) }, begin, w.starting(host), heal)
}

// flip damages a segment that is not the last, and that retention will not drop soon.
func flip(dir string, random *rand.Rand) (path string, data []byte, at int, err error) {
	segments, err := filepath.Glob(filepath.Join(dir, "*.log"))
	if err != nil || len(segments) < 2 {
		return "", nil, 0, errors.Join(err, fmt.Errorf("%s has no old segment", dir))
	}
	path = segments[len(segments)-2-random.IntN(len(segments)/2)]
	if data, err = os.ReadFile(path); err != nil {
		return "", nil, 0, err
	}
	at = random.IntN(len(data))
	data[at] ^= 1 << random.IntN(8)
	return path, data, at, os.WriteFile(path, data, 0o600)
}

func flipBit(w *world, host int, begin, heal func() error) error {
	random := rand.New(rand.NewPCG(w.random.Uint64(), 0)) // so that the files do not sway the schedule
	// A start begins a segment, so there is an old one.
	if err := inTurn(w.killing(host), w.starting(host), w.awaitProgress, w.killing(host)); err != nil {
		return err
	}
	path, _, at, err := flip(w.dataDir(host), random)
	if err != nil {
		return err
	}
	unmended, err := w.guests.damage(host, random)
	if err != nil {
		return err
	}
	err = inTurn(
		func() error {
			return w.command(host, "log", "--check", w.dataDir(host)).expect(regexp.QuoteMeta(filepath.Base(path)), 1)
		},
		begin, w.starting(host), heal, func() error { return w.await(unmended) }, w.awaitProgress, w.killing(host),
		func() error { return w.guests.checkDisks(host) },
		func() error {
			if w.outcome(w.processes[host]).expect("damaged", killed) != nil {
				w.unreported = append(w.unreported, fmt.Errorf("%s never logged the damage to %s", w.processes[host].id, filepath.Base(path)))
			}
			return nil
		},
		func() error { _, err := w.checkDisk(host); return err }, w.starting(host))
	if err != nil {
		return fmt.Errorf("byte %d of %s: %w", at, path, err)
	}
	return nil
}

// remove retires a founder, and brings its name back with an empty directory.
func remove(w *world, host int, begin, heal func() error) error {
	var answered func() error
	return inTurn(begin, func() error {
		// The fault may keep this from working, or from being answered.
		answered = w.guests.beginRemoval(host)
		w.processes[host].doomed.Store(true)
		w.command(0, "members", "remove", names[host], "--http", httpAddress, "--timeout", w.excludeAfter.String())
		return nil
	}, heal, func() error { return answered() }, func() error { return w.retire(host) }, w.emptying(host), w.starting(host))
}

// retire repeats a removal until the member has ended. The rest must be healthy without it.
func (w *world) retire(host int) error {
	p := w.processes[host]
	p.doomed.Store(true)
	return inTurn(func() error {
		return w.await(func() string {
			if p.exited.Load() {
				return ""
			}
			asked := w.command(0, "members", "remove", names[host], "--http", httpAddress)
			_ = w.sleep(httpPause) // await reports it
			return fmt.Sprintf("%s is still running, and its removal says: %s%s", p.id, asked.stdout, asked.stderr)
		})
	},
		// It leaves, with status 1 if lines were under way. If it was cut off, its directory is refused.
		func() error { return w.awaitExit(p, "an operator has removed this member", 0, 1, 2) },
		func() error { return w.guests.retire(host) },
		func() error {
			return w.awaitHealth(slices.DeleteFunc(slices.Clone(everyone[:members]), func(h int) bool { return h == host })...)
		})
}

// add has a sixth member join and copy the log, and then removes it.
func add(w *world, host int, begin, heal func() error) error {
	return inTurn(w.emptying(host), begin, w.starting(host), heal,
		func() error {
			all := append(slices.Clone(w.processes[:members]), w.processes[host])
			targets := map[string]lineNumber{w.processes[host].id: lineNumber(w.processes[host].written.Load() + 1)}
			return w.await(func() string { return w.ledger.unheard(all, targets) })
		},
		func() error { return w.guests.awaitProgress(host) },
		func() error { return w.awaitHealth(append(slices.Clone(everyone[:members]), host)...) },
		func() error { return w.retire(host) },
		func() error { _, err := w.checkDisk(host); return err })
}
