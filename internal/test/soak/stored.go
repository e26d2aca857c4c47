//go:build linux

package main

import (
	"cmp"
	"encoding/json"
	"fmt"
	"strings"

	"github.com/urgc/urgc/internal/cli/agree"
)

// holding is the part of the order that a directory or a backup has.
type holding struct {
	who         string
	first, last uint64
	bytes       int64
}

// stored holds the output of urgcnode log against the order, up to the event until.
// It must have no hole, and go at least as far as reach.
func (l *ledger) stored(who, listing string, reach, until uint64) holding {
	l.mu.Lock()
	defer l.mu.Unlock()
	h, p := holding{who: who}, &process{id: who}
	for text := range strings.Lines(listing) {
		var r record
		err := json.Unmarshal([]byte(text), &r)
		if r.Order > until {
			break
		}
		switch {
		case err != nil, cmp.Or(r.From, r.Order) != h.last+1, r.Type == "gap" && h.last != 0:
			l.failf("%s has %.100q after order %d", who, text, h.last)
			return h
		case r.Type == "view":
			l.deliver(entry{agree.Event{Order: r.Order, View: r.Members}, origin{}, who})
		case r.Type == "message":
			l.message(p, r)
		}
		h.first, h.last = cmp.Or(h.first, r.Order), cmp.Or(r.To, r.Order)
	}
	if h.last < reach {
		l.failf("%s ends at order %d, though %d was delivered", who, h.last, reach)
	}
	l.audit()
	return h
}

// retained fails if a member lacks old events that retention does not explain. It explains
// what a directory that is over half full lacks, and the same in copies of that, which are smaller.
func (l *ledger) retained(all []holding, retain int64) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, h := range all {
		if h.bytes > retain/2 {
			l.oldest = max(l.oldest, h.first)
		}
	}
	for _, h := range all {
		if h.first > l.oldest {
			l.failf("%s holds only %d bytes, and lacks the retained orders %d to %d", h.who, h.bytes, l.oldest, h.first-1)
		}
	}
}

// rewind forgets what followed a backup, since the restored group gives those numbers out again.
func (l *ledger) rewind(backup holding) (lost uint64) {
	l.mu.Lock()
	defer l.mu.Unlock()
	lost = uint64(len(l.entries)) - backup.last
	l.entries, l.audited, l.view = l.entries[:backup.last], int(backup.last), nil
	l.oldest, l.reached = backup.first, [spare + 1]uint64{}
	return lost
}

// unheard names a member that has yet to print one of some lines, whatever its view.
func (l *ledger) unheard(processes []*process, targets map[string]lineNumber) string {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, p := range processes {
		for id, n := range targets {
			if l.account(p.id).heard[id] < n {
				return fmt.Sprintf("%s has not printed line %d of %s", p.id, n, id)
			}
		}
	}
	return ""
}
