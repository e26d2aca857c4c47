package jobs

import (
	"maps"
	"slices"
)

// Ledger is a worker's own side: which jobs it has begun, and what it has yet to report.
type Ledger struct {
	next     Report
	begun    map[DealNumber]struct{}
	last     DealNumber
	stopping bool
}

// NewLedger returns that of a worker that has just joined.
func NewLedger(id WorkerID) *Ledger {
	return &Ledger{next: Report{Worker: id}, begun: map[DealNumber]struct{}{}}
}

// Begin takes the next deal, and reports whether to work on its job.
func (l *Ledger) Begin(n DealNumber, hasJob bool) bool {
	switch {
	case l.stopping:
		return false // Stop has given it back
	case hasJob:
		l.begun[n] = struct{}{}
	default:
		l.next.add(Return, n)
	}
	l.last = n
	return hasJob
}

// Settle gives the verdict on a job, unless it has one.
func (l *Ledger) Settle(n DealNumber, v Verdict) {
	if _, ok := l.begun[n]; ok {
		delete(l.begun, n)
		l.next.add(v, n)
	}
}

// SettleAll gives one verdict on all that have none.
func (l *Ledger) SettleAll(v Verdict) {
	for _, n := range slices.Sorted(maps.Keys(l.begun)) {
		l.Settle(n, v)
	}
}

// Last is the latest deal that Begin has taken.
func (l *Ledger) Last() DealNumber { return l.last }

// Unsettled counts the jobs up to a deal that are begun and have no verdict.
func (l *Ledger) Unsettled(upTo DealNumber) (count int) {
	for n := range l.begun {
		if n <= upTo {
			count++
		}
	}
	return count
}

// Stop gives back the jobs that are not begun. The worker leaves once the rest are settled.
func (l *Ledger) Stop() {
	if !l.stopping {
		l.stopping, l.next.Stop, l.next.Begun = true, true, l.last
	}
}

// Take encodes the next report, and says whether it is the last. If there is nothing
// to tell, it gives one only when forced.
func (l *Ledger) Take(force bool) (report []byte, last bool) {
	r := &l.next
	if r.Leave = l.stopping && len(l.begun) == 0; len(r.Runs) == 0 && !r.Stop && !r.Leave && !force {
		return nil, false
	}
	report, r.Runs, r.Stop = r.Append(nil), r.Runs[:0], false
	return report, r.Leave
}
