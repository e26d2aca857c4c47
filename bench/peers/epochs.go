//go:build linux

package main

import "go.uber.org/atomic"

// epochs counts the leaders or views that a member has seen since its first
// delivery. The harness allows one for each member that it killed, and so finds
// a false election. A term would not do: a split vote raises it twice.
type epochs struct {
	started     atomic.Bool
	term, count atomic.Uint64
}

func (e *epochs) delivering() {
	if !e.started.Load() {
		e.started.Store(true)
	}
}

// led notes a term that has a leader, and reports whether it is a new one.
func (e *epochs) led(term uint64) bool {
	changed := e.term.Swap(term) != term
	if changed && e.started.Load() {
		e.count.Inc()
	}
	return changed
}
