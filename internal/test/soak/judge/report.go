package judge

import (
	"time"

	"github.com/urgc/urgc/internal/test/linear"
)

// Workload is one kind of work that must go on, and that the summary counts.
type Workload string

const (
	Locks      Workload = "locks"
	Proposals  Workload = "proposals"
	Broadcasts Workload = "broadcasts"
	Published  Workload = "jobs published"
	Worked     Workload = "jobs done"
	Adds       Workload = "service calls"
	Reads      Workload = "barrier reads"
	Timers     Workload = "timers"
	Beats      Workload = "repeating timers"
	EarlySent  Workload = "early bursts"
	Executed   Workload = "primary's calls"
	Forwarded  Workload = "primary's calls to another group"
	Backups    Workload = "primary's reads"
	Payments   Workload = "atomic calls"
	Plain      Workload = "plain object calls"
	Audits     Workload = "audits"
	Crossed    Workload = "channel messages from another site"

	// These need not happen after each healing, but must in a run.

	Delivered Workload = "broadcasts delivered"
	Suspected Workload = "broadcasts suspected"
	Retried   Workload = "jobs tried again"
	Ahead     Workload = "early messages ahead of the log"
	Aborted   Workload = "atomic calls aborted"

	// Gaps need a long silence, for which a short run has no time.
	Gaps Workload = "gaps in channels"
)

var workloads = []Workload{
	Locks, Proposals, Broadcasts, Delivered, Suspected, Published, Worked, Retried, Adds, Reads, Timers, Beats, EarlySent, Ahead,
	Executed, Forwarded, Backups, Payments, Aborted, Plain, Audits, Crossed,
}

// Report is one line of a guest's output. Its times are those of a clock that all processes share.
type Report struct {
	// Did is the work that began and ended at these times, if any did.
	Did Workload `json:",omitempty"`
	linear.Span

	// Fault is an error that no fault of the soak explains.
	Fault string `json:",omitempty"`
	// Stopped is why a replica has ended, which only the operator's acts explain.
	Stopped string `json:",omitempty"`

	Hold     *Hold     `json:",omitempty"`
	Decision *Decision `json:",omitempty"`
	Job      *Job      `json:",omitempty"`
	Answer   *Answer   `json:",omitempty"`
	Event    *Event    `json:",omitempty"`
	Channel  *Channel  `json:",omitempty"`
	// Timer is how long the call's timer was to run.
	Timer time.Duration `json:",omitempty"`
	// Money is what one atomic call has found in all accounts. They began at zero.
	Money int64 `json:",omitempty"`
}
