package uic

import (
	"errors"
	"fmt"
	"time"

	"github.com/urgc/urgc/internal/wire"
)

// A host can fail its member with no error at all: it does not run the process, or
// its disk does not answer. The group then looks as if the network were at fault.

const (
	// longPause and slowWrite are as long as it takes to report a lost majority.
	longPause = time.Second
	slowWrite = time.Second
	// stepGrace is how late a step can be in a process that runs.
	stepGrace = 100 * time.Millisecond
	// pauseBlame is how long after a pause the loss of a place is put down to it.
	pauseBlame = 10 * time.Second

	pauseCauses = "look for a paused or migrated machine, a CPU limit or swapping"
)

// pauses notices when a step comes long after its deadline.
type pauses struct {
	due     wire.Time
	endedAt wire.Time
	latest  time.Duration // zero if there was none
	untold  time.Duration // the longest that has not been logged
	lost    time.Duration // by all steps, beyond their grace
}

// running is a clock that stands still while a step is overdue. The disk is timed by
// it, since the end of a write goes unseen for as long as the process does not run.
func (p *pauses) running(now wire.Time) time.Duration {
	if p.due != 0 && p.due != wire.Never {
		now = min(now, p.due+stepGrace)
	}
	return now - p.lost
}

func (p *pauses) stepped(now, next wire.Time) {
	p.lost = now - p.running(now)
	if p.due != 0 && p.due != wire.Never && now-p.due >= longPause {
		p.endedAt, p.latest = now, inTenths(now-p.due)
		p.untold = max(p.untold, p.latest)
	}
	p.due = max(next, now)
}

func inTenths(d time.Duration) time.Duration { return d - d%(time.Second/10) }

// explain adds a recent pause to the loss of a member's place.
func (p *pauses) explain(now wire.Time, cause error) error {
	if p.latest == 0 || now-p.endedAt > pauseBlame || !errors.Is(cause, ErrExcluded) && !errors.Is(cause, ErrHistoryLost) {
		return cause
	}
	return fmt.Errorf("%w; this process had not run for %v: %s", cause, p.latest, pauseCauses)
}

// lookAtHost logs pauses, and a disk that is slow, hangs or is filling up.
func (m *monitor) lookAtHost(status *Status) {
	var pause, write time.Duration
	var free int64
	var outgrown bool
	// What comes too soon after the last line waits, so that the worst is never lost.
	tellPause, tellWrite := m.quiet("pause"), m.quiet("slow") && !status.Disk.Hung
	m.driver.do(func() {
		if tellPause {
			pause, m.machine.pauses.untold = m.machine.pauses.untold, 0
		}
		if disk := m.machine.disk; disk != nil {
			if free = disk.space.free; tellWrite {
				write, disk.slowest = disk.slowest, 0
			}
			outgrown = m.machine.cfg.State == nil && status.Disk.Bytes > disk.opt.Retain && disk.log.Segments.HasState()
		}
	})
	if pause != 0 && m.due("pause", "") {
		m.log.Warn("this process did not run for a while: "+pauseCauses, "for", pause)
	}
	if write >= slowWrite && m.due("slow", "") {
		m.log.Warn("the disk was slow to save a write: check the device, and what else uses it", "took", inTenths(write))
	}
	if status.Disk.Hung && m.due("hung", "") {
		m.log.Error("the disk does not answer, so this member neither votes nor delivers until it does: check the device", "dir", m.machine.cfg.DataDir)
	}
	if outgrown && m.due("outgrown", "") {
		m.log.Warn("the log grows past the size to retain, since it follows the snapshot of a service that this member does not run: "+
			unusedStateCure, "log", status.Disk.Bytes, "retain", m.machine.disk.opt.Retain)
	}
	if status.Disk.TooSmall && !m.last.Disk.TooSmall && m.due("small", "") {
		m.log.Warn("the disk will be full before the log has the size to retain, and this member will then stop: make room, or retain less",
			"free", free, "log", status.Disk.Bytes, "retain", m.machine.disk.opt.Retain)
	}
}

// quiet reports whether a lasting condition has not been logged lately.
func (m *monitor) quiet(message string) bool { return time.Since(m.said[message].at) >= repeatAfter }

// lookAtLinks logs the members that only the others hear.
func (m *monitor) lookAtLinks(status *Status) {
	var unheard []string
	for i := range status.Members {
		if status.Members[i].Unheard {
			unheard = append(unheard, status.Members[i].Name)
		}
	}
	if len(unheard) != 0 {
		m.warn("the group hears these members, and this one does not: check the firewalls and routes from them to this host", unheard)
	}
}
