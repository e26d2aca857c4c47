//go:build linux

package main

import (
	"errors"
	"fmt"
	"slices"
	"syscall"
	"time"

	"github.com/urgc/urgc/internal/test/lab"
)

// fault strikes from one to most of the hosts in from, or all if most is zero. A nil step does nothing.
type fault struct {
	name       string
	from       []int
	most       int
	begin, end func(w *world, victim int, victims []int) error
	act        *act // what the operator does meanwhile, if anything
}

var (
	everyone = []int{0, 1, 2, 3, 4, 5, 6, 7}
	// No more than a minority dies at once, or the group would rightly stay stuck.
	faults = []fault{
		{"kill", everyone[elders:members], 2, kill, restart, nil},
		{"restart at once", everyone[elders:members], 2, func(w *world, host int, _ []int) error {
			return errors.Join(kill(w, host, nil), w.start(host))
		}, nil, nil},
		{"kill the client", everyone[watcher-1 : watcher], 1, kill, restart, nil},
		{"pause", everyone, 4, signaller(syscall.SIGSTOP), signaller(syscall.SIGCONT), nil},
		{"partition", everyone, 4, blocker(true, true), nil, nil},
		{"deafen", everyone[:members], 2, blocker(true, false), nil, nil},
		{"mute", everyone[:members], 2, blocker(false, true), nil, nil},
		{"lose 30% at", everyone, len(everyone), func(w *world, host int, _ []int) error {
			return w.lan.Hosts[host].SetLoss(0.3)
		}, nil, nil},
	}
)

// cutsOff tells a fault of the network from one of a process.
func (f fault) cutsOff() bool {
	return slices.Contains([]string{"partition", "deafen", "mute", "lose 30% at"}, f.name)
}

// blow is one round. It is drawn whole, so the seed alone decides the schedule.
type blow struct {
	fault
	victims      []int
	subject      int     // of the act
	loss         float64 // at every host, meanwhile
	length, calm time.Duration
}

func (w *world) draw(f fault) blow {
	b := blow{
		fault: f, loss: []float64{0, 0, 0.01, 0.05}[w.random.IntN(4)],
		length: time.Duration(w.random.Int64N(int64(2 * w.excludeAfter))),
		calm:   time.Duration(w.random.Int64N(int64(w.excludeAfter / 2))),
	}
	if f.act != nil {
		b.subject = f.act.from[w.random.IntN(len(f.act.from))]
		if !f.cutsOff() {
			f.from = slices.DeleteFunc(slices.Clone(f.from), func(host int) bool { return host == b.subject })
		}
	}
	picked := w.random.Perm(len(f.from))
	if f.most != 0 {
		picked = picked[:1+w.random.IntN(f.most)]
	}
	for _, i := range picked {
		b.victims = append(b.victims, f.from[i])
	}
	slices.Sort(b.victims)
	return b
}

func (b blow) String() string {
	var who []string
	for _, host := range b.victims {
		who = append(who, names[host])
	}
	var act string
	if b.act != nil {
		act = fmt.Sprintf("%s %s, and ", b.act.name, names[b.subject])
	}
	return fmt.Sprintf("%s%s %v for %v, %.0f%% loss", act, b.name, who, b.length.Round(time.Millisecond), 100*b.loss)
}

// strike applies a blow and heals it.
func (w *world) strike(b blow) error {
	each := func(step func(*world, int, []int) error) (err error) {
		for _, host := range b.victims {
			if step != nil && err == nil {
				err = step(w, host, b.victims)
			}
		}
		return err
	}
	begin := func() error { return errors.Join(w.lan.SetLoss(b.loss), each(b.begin)) }
	heal := func() error {
		if err := w.sleep(b.length); err != nil {
			return err
		}
		return errors.Join(each(b.end), w.lan.Heal(), w.lan.SetLoss(0))
	}
	if b.act == nil {
		return inTurn(begin, heal)
	}
	w.acts[b.act.name]++
	return b.act.play(w, b.subject, begin, heal)
}

// inTurn stops at the first step that fails.
func inTurn(steps ...func() error) error {
	for _, step := range steps {
		if err := step(); err != nil {
			return err
		}
	}
	return nil
}

func kill(w *world, host int, _ []int) error { return w.kill(w.on(host)...) }

func restart(w *world, host int, _ []int) error { return w.start(host) }

func signaller(sig syscall.Signal) func(*world, int, []int) error {
	return func(w *world, host int, _ []int) error { return signalAll(sig, w.on(host)...) }
}

// blocker drops what comes in from, or goes out to, the hosts that are spared.
func blocker(in, out bool) func(*world, int, []int) error {
	return func(w *world, host int, victims []int) (err error) {
		block := func(on bool, from, to *lab.Host) {
			if on {
				err = errors.Join(err, w.lan.Block(from, to))
			}
		}
		for _, other := range w.lan.Hosts {
			spared := !slices.Contains(victims, other.Index)
			block(in && spared, other, w.lan.Hosts[host])
			block(out && spared, w.lan.Hosts[host], other)
		}
		return err
	}
}
