//go:build linux

package main

import (
	"errors"
	"fmt"
	"io"
	"maps"
	"os"
	"slices"
	"sync"
	"time"
)

type mebibytes float64

const (
	ceiling mebibytes = 256
	// A process may grow by a quarter and by slack, which is the collector's play.
	slack mebibytes = 4
	// warmSamples is the shortest life, in seconds, of which the first quarter
	// fills the history and the journal at the default rate.
	warmSamples = 600
)

// memory keeps each process's resident size, once a second.
type memory struct {
	mu    sync.Mutex
	csv   io.Writer
	start time.Time
	sizes map[string][]mebibytes
}

func newMemory(csv io.Writer) *memory {
	_, _ = fmt.Fprintln(csv, "second,process,resident_mib")
	return &memory{csv: csv, start: time.Now(), sizes: map[string][]mebibytes{}}
}

func (m *memory) sample(p *process) {
	var total, resident int
	text, _ := os.ReadFile(fmt.Sprintf("/proc/%d/statm", p.cmd.Process.Pid))
	if _, err := fmt.Sscan(string(text), &total, &resident); err != nil || resident == 0 || p.doomed.Load() {
		return // It has just ended.
	}
	size := mebibytes(resident*os.Getpagesize()) / (1 << 20)
	m.mu.Lock()
	defer m.mu.Unlock()
	m.sizes[p.id] = append(m.sizes[p.id], size)
	_, _ = fmt.Fprintf(m.csv, "%.0f,%s,%.1f\n", time.Since(m.start).Seconds(), p.id, size)
}

// judged fails if one of some processes has not lived long enough for its growth to count.
func (m *memory) judged(processes ...*process) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	for _, p := range processes {
		if n := len(m.sizes[p.id]); n < warmSamples {
			return fmt.Errorf("%s has only %d samples of its memory, so no leak could show", p.id, n)
		}
	}
	return nil
}

// verdict compares medians, since every fault makes a passing peak.
func (m *memory) verdict(out io.Writer) (err error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	median := func(s []mebibytes) mebibytes { return slices.Sorted(slices.Values(s))[len(s)/2] }
	var peak mebibytes
	judged := 0
	for _, id := range slices.Sorted(maps.Keys(m.sizes)) {
		s := m.sizes[id]
		if peak = max(peak, slices.Max(s)); slices.Max(s) > ceiling {
			err = errors.Join(err, fmt.Errorf("%s took %.0f MiB, which is over %.0f", id, slices.Max(s), ceiling))
		}
		if len(s) < warmSamples {
			continue
		}
		judged++
		early, late := median(s[len(s)/4:len(s)/2]), median(s[len(s)*3/4:])
		_, _ = fmt.Fprintf(out, "memory of %s: %.1f MiB in its second quarter, %.1f in its last\n", id, early, late)
		if late > 1.25*early+slack {
			err = errors.Join(err, fmt.Errorf("%s grew from %.0f to %.0f MiB", id, early, late))
		}
	}
	if len(m.sizes) == 0 {
		return errors.New("no process's memory could be read")
	}
	_, _ = fmt.Fprintf(out, "memory: peak %.1f MiB; %d processes lived the %d s that it takes to judge growth\n", peak, judged, warmSamples)
	return err
}
