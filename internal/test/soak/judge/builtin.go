package judge

import (
	"fmt"
	"strings"
	"time"

	"github.com/urgc/urgc/internal/test/linear"
)

// Hold is a grant of the one lock, whose call is the report's span. Its holder reports it anew at each change.
type Hold struct {
	Token uint64
	// Until is the deadline, or the moment before the holder let go.
	Until time.Duration
	// Over says that Until will not change again.
	Over bool
}

type hold struct {
	Hold
	call linear.Span
}

// overlap is how many holds one check hands on to the next. It is far more than can be reported out of turn.
const overlap = 32

type locks struct {
	open map[Guest]hold
	over []hold
}

func (l *locks) take(by Guest, h hold) {
	if l.open[by] = h; h.Over {
		l.ended(by)
	}
}

// ended leaves a dead holder its lock until the last deadline that it knew.
func (l *locks) ended(g Guest) {
	if h, ok := l.open[g]; ok {
		l.over = append(l.over, h)
		delete(l.open, g)
	}
}

func (l *locks) check() error {
	history := linear.New()
	for _, h := range l.over {
		history.Held("soak", h.call, h.Token, h.Until)
	}
	l.over = l.over[max(0, len(l.over)-overlap):]
	return history.CheckLocks()
}

// Decision is an answer to a proposal or about a broadcast. Every value begins with the name that it is for.
type Decision struct {
	Name, Value string
	Suspected   bool
	After       uint64
}

type decisions map[string]Decision

func (all decisions) take(d Decision) error {
	if first, ok := all[d.Name]; ok && first != d {
		return fmt.Errorf("one name has two decisions: %+v and %+v", first, d)
	}
	if all[d.Name] = d; !d.Suspected && !strings.HasPrefix(d.Value, d.Name+" ") {
		return fmt.Errorf("nobody has proposed %+v", d)
	}
	return nil
}

// Job is a publisher's confirmation, or one try at a worker.
type Job struct {
	Order uint64
	// Caller and Number tell which message it is.
	Caller string
	Number uint64
	// Try is zero from the publisher.
	Try int
	// Acked says that the worker is about to acknowledge it, or that the publisher was told of that.
	Acked bool
}

// job is all that is known of one. A zero time is never.
type job struct {
	first       Job
	tries       map[int]bool
	acked, told time.Duration
}

type jobs struct {
	byOrder map[uint64]*job
	owed    map[uint64]time.Duration // since when each is confirmed
}

func newJobs() jobs { return jobs{map[uint64]*job{}, map[uint64]time.Duration{}} }

func (all jobs) take(r Job, at time.Duration) error {
	j := all.byOrder[r.Order]
	if j == nil {
		j = &job{first: r, tries: map[int]bool{}}
		all.byOrder[r.Order] = j
	}
	switch {
	case r.Caller != j.first.Caller || r.Number != j.first.Number:
		return fmt.Errorf("one job is two messages: %+v and %+v", j.first, r)
	case j.tries[r.Try]:
		return fmt.Errorf("try %d of job %d was dealt twice", r.Try, r.Order)
	case r.Try == 0:
		if all.owed[r.Order] = at; r.Acked {
			j.told = at
		}
	case r.Acked && (j.acked == 0 || at < j.acked):
		j.acked = at
	}
	if j.tries[r.Try] = true; j.acked != 0 && (j.told == 0 || j.acked <= j.told) {
		delete(all.owed, r.Order)
	}
	return nil
}

func (all jobs) undone(before time.Duration) string {
	for order, at := range all.owed {
		if all.byOrder[order].told != 0 && at < before {
			return fmt.Sprintf("job %d was confirmed as acknowledged before any worker had done so", order)
		} else if at < before {
			return fmt.Sprintf("job %d is lost: no worker has acknowledged it", order)
		}
	}
	return ""
}
