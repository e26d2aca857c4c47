// Package judge holds what the soak's guests report against the guarantees of the services.
// Reports of different processes come in any order, and every check allows for that. It keeps
// some 100 bytes for each operation.
package judge

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"
	"time"
)

// Guest names one process.
type Guest string

// Judge is safe for concurrent use.
type Judge struct {
	mu     sync.Mutex
	counts map[Workload]int
	latest map[Guest]map[Workload]time.Duration // when the last piece of work began

	locks     locks
	decisions decisions
	jobs      jobs
	tallies   map[string]*tally
	replicas  *replicas
	channels  *channels
}

func New() *Judge {
	return &Judge{
		counts: map[Workload]int{}, latest: map[Guest]map[Workload]time.Duration{}, tallies: map[string]*tally{},
		locks: locks{open: map[Guest]hold{}}, decisions: decisions{}, jobs: newJobs(), replicas: newReplicas(), channels: newChannels(),
	}
}

// Take applies the checks that one report can fail.
func (j *Judge) Take(by Guest, r Report) error {
	j.mu.Lock()
	defer j.mu.Unlock()
	if r.Did != "" {
		if j.counts[r.Did]++; j.latest[by] == nil {
			j.latest[by] = map[Workload]time.Duration{}
		}
		j.latest[by][r.Did] = r.From
	}
	if err := j.take(by, r); err != nil {
		return fmt.Errorf("%s: %w", by, err)
	}
	return nil
}

func (j *Judge) take(by Guest, r Report) error {
	switch {
	case r.Fault != "":
		return errors.New(r.Fault)
	case r.To-r.From < r.Timer:
		return fmt.Errorf("a timer of %v expired after %v", r.Timer, r.To-r.From)
	case r.Money != 0:
		return fmt.Errorf("the accounts add up to %d, so a call is half done", r.Money)
	case r.Hold != nil:
		j.locks.take(by, hold{*r.Hold, r.Span})
	case r.Decision != nil:
		return j.decisions.take(*r.Decision)
	case r.Job != nil:
		return j.jobs.take(*r.Job, r.To)
	case r.Answer != nil:
		if j.tallies[r.Answer.Of] == nil {
			j.tallies[r.Answer.Of] = newTally()
		}
		return j.tallies[r.Answer.Of].take(by, *r.Answer, r.Span)
	case r.Event != nil:
		ahead, err := j.replicas.take(by, *r.Event, r.To)
		if ahead {
			j.counts[Ahead]++
		}
		return err
	case r.Channel != nil:
		return j.channels.take(*r.Channel)
	}
	return nil
}

// Ended says that a guest will report no more.
func (j *Judge) Ended(g Guest) {
	j.mu.Lock()
	defer j.mu.Unlock()
	j.locks.ended(g)
	delete(j.replicas.readers, g)
	delete(j.latest, g)
}

// Restored says that every group is founded anew, from backups that have all that was answered.
// Only what no caller has asked for, such as a view, may differ from then on.
func (j *Judge) Restored() {
	j.mu.Lock()
	defer j.mu.Unlock()
	j.replicas, j.channels = newReplicas(), newChannels()
}

// Idle names work that a guest has not both begun and finished since some time, or an early message
// from before then that it has yet to meet in the order.
func (j *Judge) Idle(g Guest, work []Workload, since time.Duration) string {
	j.mu.Lock()
	defer j.mu.Unlock()
	if idle := slices.DeleteFunc(slices.Clone(work), func(w Workload) bool { return j.latest[g][w] >= since }); len(idle) > 0 {
		return fmt.Sprintf("%s has made no progress with %q", g, idle)
	}
	return j.replicas.unplaced(g, since)
}

// Undone names a job that was confirmed before some time, and that no worker has acknowledged.
func (j *Judge) Undone(before time.Duration) string {
	j.mu.Lock()
	defer j.mu.Unlock()
	return j.jobs.undone(before)
}

// Check applies the checks that need many reports. It may be called at any time.
func (j *Judge) Check() error {
	j.mu.Lock()
	defer j.mu.Unlock()
	err := cmp.Or(j.locks.check(), j.channels.check())
	for _, name := range slices.Sorted(maps.Keys(j.tallies)) {
		err = cmp.Or(err, j.tallies[name].check())
	}
	return err
}

// Summary counts the work, and fails if some kind never happened.
func (j *Judge) Summary() (text string, err error) {
	j.mu.Lock()
	defer j.mu.Unlock()
	var counts []string
	for _, w := range workloads {
		if counts = append(counts, fmt.Sprintf("%s: %d", w, j.counts[w])); j.counts[w] == 0 {
			err = errors.Join(err, fmt.Errorf("there were no %s", w))
		}
	}
	return fmt.Sprintf("the services' work: %s; %s: %d", strings.Join(counts, "; "), Gaps, j.counts[Gaps]), err
}
