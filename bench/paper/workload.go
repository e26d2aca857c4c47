package paper

import (
	"slices"
	"time"

	"github.com/urgc/urgc/internal/test/sim"
)

// fault is one of the four conditions of the paper's figures.
type fault string

const (
	noFault  fault = "no faults"
	loss     fault = "1/500 loss"
	oneCrash fault = "1 crash"
	crashes  fault = "n/5 crashes"
)

var faults = []fault{noFault, loss, oneCrash, crashes}

// inFlight is enough messages for every subrun to find one waiting.
const inFlight = 6

// workload is a number of messages, and the faults that come while they are sent.
type workload struct {
	messages int
	fault    fault
	// gap is the mean time between messages, which come at random. If it is zero
	// a new one is sent for each that is confirmed, which saturates the group.
	gap time.Duration
}

// play returns once every member that is left has delivered everything.
func (t *trial) play(w workload) error {
	victims := 0
	switch w.fault {
	case loss:
		if t.LAN.Loss = paperLoss; t.mesh != nil {
			t.mesh.Loss = paperLoss
		}
	case oneCrash:
		victims = 1
	case crashes:
		victims = t.Founders / 5
	case noFault:
	}
	sent, crashed := 0, 0
	next := func() {
		// The crashes are evenly spread, and each hits the coordinator.
		if crashed < victims && sent >= (crashed+1)*w.messages/(victims+1) {
			t.coordinator(0).Crash()
			crashed++
		}
		sent++
		t.send()
	}
	if w.gap == 0 {
		t.onConfirm = func() {
			for sent < w.messages && t.outstanding() < inFlight {
				next()
			}
		}
		t.onConfirm()
	} else {
		var arrive func()
		arrive = func() {
			if next(); sent < w.messages {
				t.After(time.Duration(t.Rand.ExpFloat64()*float64(w.gap)), arrive)
			}
		}
		arrive()
	}
	return t.await("order every message", func() bool { return sent == w.messages && t.allDone() })
}

func (t *trial) outstanding() (messages int) {
	for _, n := range t.Nodes {
		if sound(n) {
			messages += len(t.unconfirmed[n])
		}
	}
	return messages
}

// suicides counts the members that lost their place without having crashed.
func (t *trial) suicides() int {
	return len(slices.DeleteFunc(slices.Clone(t.Nodes), func(n *sim.Node) bool { return n.Entity.Suicide() == nil }))
}

// delay is the mean time from send to confirm.
func (t *trial) delay() time.Duration { return t.waited / time.Duration(t.confirmed) }

// subruns returns the times between decisions, in rising order.
func (t *trial) subruns() []time.Duration {
	var times []time.Duration
	for i := 1; i < len(t.decidedAt); i++ {
		times = append(times, t.decidedAt[i]-t.decidedAt[i-1])
	}
	slices.Sort(times)
	return times
}

func mean(times []time.Duration) time.Duration {
	var sum time.Duration
	for _, t := range times {
		sum += t
	}
	return sum / time.Duration(len(times))
}

func run(s setup, w workload) (*trial, error) {
	t, err := newTrial(s)
	if err != nil {
		return nil, err
	}
	return t, t.play(w)
}

// subrunTime is the unit of load and of delay: the mean subrun of the same
// members in the same places, saturated and with no fault.
func subrunTime(s setup) (time.Duration, error) {
	t, err := run(s, workload{messages: 100, fault: noFault})
	if err != nil {
		return 0, err
	}
	return mean(t.subruns()), nil
}

// runAt plays messages at an offered load, in messages per subrun time.
func runAt(s setup, load float64, w workload) (*trial, time.Duration, error) {
	unit, err := subrunTime(s)
	if err != nil {
		return nil, 0, err
	}
	w.gap = time.Duration(float64(unit) / load)
	t, err := run(s, w)
	return t, unit, err
}
