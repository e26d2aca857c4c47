//go:build linux

package main

import (
	"cmp"
	"encoding/json"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync"

	"github.com/urgc/urgc/internal/cli/agree"
	"github.com/urgc/urgc/internal/test/soak/guest"
)

// lineNumber counts one process's input from 1.
type lineNumber uint64

func line(id string, n lineNumber) string { return guest.Line(id, uint64(n)) }

// origin names one line of input.
type origin struct {
	id string
	n  lineNumber
}

// record is a line of output of run, send or watch.
type record struct {
	Type, Sender, Data string
	Order, From, To    uint64
	Members            []string
}

// entry is the event at one order number. Its data is cut down to its origin.
type entry struct {
	agree.Event
	origin
	witness string
}

// account is what is known of one process.
type account struct {
	last      uint64 // order number printed, or declared missed
	view      []string
	heard     map[string]lineNumber // the last line that it printed, from each sender
	ordered   lineNumber            // its last line in the audited order
	confirmed lineNumber
}

// claim is a client's word that an order number holds a line, or with the zero
// origin, the watcher's that it holds nothing with a subject.
type claim struct {
	origin
	order uint64
	by    string
}

// ledger holds each line of output against one order as it comes. It keeps some
// 150 bytes for each event.
type ledger struct {
	mu       sync.Mutex
	failure  error
	entries  []entry // with holes, where faster members have yet to print
	audited  int
	view     []string          // the latest in the audited order
	reached  [spare + 1]uint64 // what a host's directory is known to have held
	oldest   uint64            // the first event that retention cannot have dropped
	accounts map[string]*account
	claims   []claim         // that are beyond the audited order
	skipped  map[origin]bool // lines that later ones have passed
	excused  map[origin]bool // lines that a log gave up: true if it said "not sent"
	sent     map[origin]bool // lines in the audited order

	views, gaps, confirms, watched int
}

func newLedger() *ledger {
	return &ledger{oldest: 1, accounts: map[string]*account{}, skipped: map[origin]bool{}, excused: map[origin]bool{}, sent: map[origin]bool{}}
}

func (l *ledger) account(id string) *account {
	if l.accounts[id] == nil {
		l.accounts[id] = &account{heard: map[string]lineNumber{}}
	}
	return l.accounts[id]
}

func (l *ledger) failf(format string, args ...any) {
	l.failure = cmp.Or(l.failure, fmt.Errorf(format, args...))
}

func (l *ledger) err() error {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.failure
}

func (l *ledger) last(p *process) uint64 {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.account(p.id).last
}

// forget notes that a host's directory is emptied, or replaced by a copy.
func (l *ledger) forget(host int) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.reached[host] = 0
}

// told takes a guest's word on what a job is.
func (l *ledger) told(c claim) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.claims = append(l.claims, c)
}

func (l *ledger) printed(p *process, text []byte) {
	var r record
	err := json.Unmarshal(text, &r)
	l.mu.Lock()
	defer l.mu.Unlock()
	a := l.account(p.id)
	first, last := cmp.Or(r.From, r.Order), cmp.Or(r.To, r.Order)
	if err != nil || first <= a.last || last < first || p.isMember() && first != a.last+1 {
		l.failf("%s printed %.100q after order %d", p.id, text, a.last)
		return
	}
	for order := a.last + 1; p.host == watcher && order < first; order++ {
		l.claims = append(l.claims, claim{origin{}, order, p.id})
	}
	if p.durable {
		// Only retention, or an empty directory, excuses a gap, and only at the start.
		reached := &l.reached[p.host]
		if r.Type == "gap" && (a.last != 0 || *reached != 0 && last >= *reached) {
			l.failf("%s has lost orders %d to %d, though its directory reached %d", p.id, first, last, *reached)
		}
		*reached = max(*reached, last)
	}
	a.last = last
	switch r.Type {
	case "gap":
		a.view = nil
		l.gaps++
	case "view":
		a.view = r.Members
		l.deliver(entry{agree.Event{Order: r.Order, View: r.Members}, origin{}, p.id})
	case "message":
		l.message(p, r)
	default:
		a.confirmed++
		l.confirms++
		l.claims = append(l.claims, claim{origin{p.id, a.confirmed}, r.Order, p.id})
	}
	l.audit()
}

func (l *ledger) message(p *process, r record) {
	var o origin
	_, err := fmt.Sscan(r.Data, &o.id, &o.n)
	if err != nil || r.Data != line(o.id, o.n) || !isPoster(o.id) && !strings.HasPrefix(o.id, r.Sender+".") {
		l.failf("%s printed %.60q at order %d, which %s never sent", p.id, r.Data, r.Order, r.Sender)
		return
	}
	l.account(p.id).heard[o.id] = o.n
	if p.host == watcher {
		l.watched++
		l.claims = append(l.claims, claim{o, r.Order, p.id})
		return
	}
	l.deliver(entry{agree.Event{Order: r.Order, Sender: r.Sender, Data: fmt.Append(nil, o.id, " ", o.n)}, o, p.id})
}

func (l *ledger) deliver(e entry) {
	for uint64(len(l.entries)) < e.Order {
		l.entries = append(l.entries, entry{})
	}
	if first := &l.entries[e.Order-1]; first.Order == 0 {
		*first = e
	} else if err := agree.Check(map[string][]agree.Event{first.witness: {first.Event}, e.witness: {e.Event}}); err != nil {
		l.failf("%w", err)
	}
}

func isClient(id string) bool {
	name, _, _ := strings.Cut(id, ".")
	return isPoster(id) || slices.Contains(names[members:spare], name)
}

// audit reads the order up to its first hole, and settles the claims on that part.
func (l *ledger) audit() {
	for ; l.audited < len(l.entries) && l.entries[l.audited].Order != 0; l.audited++ {
		e := &l.entries[l.audited]
		if e.View != nil {
			l.views, l.view = l.views+1, e.View
			continue
		}
		a := l.account(e.id)
		if e.n <= a.ordered || isClient(e.id) && e.n != a.ordered+1 {
			l.failf("order %d is line %d of %s, which follows its line %d", e.Order, e.n, e.id, a.ordered)
		}
		for n := a.ordered + 1; n < e.n; n++ {
			l.skipped[origin{e.id, n}] = true
		}
		a.ordered, l.sent[e.origin] = e.n, true
	}
	l.claims = slices.DeleteFunc(l.claims, func(c claim) bool {
		if c.order > uint64(l.audited) {
			return false
		}
		switch e := &l.entries[c.order-1]; {
		case c.id == "" && isClient(e.id):
			l.failf("%s missed order %d in silence", c.by, c.order)
		case c.id != "" && c.origin != e.origin:
			l.failf("%s was told that order %d is line %d of %s, but it is %v", c.by, c.order, c.n, c.id, e.Event)
		}
		return true
	})
}

var givenUp = regexp.MustCompile(`input lines (were not sent|have an unknown outcome)" first_line=(\d+) last_line=(\d+)`)

func (l *ledger) logged(p *process, text []byte) {
	match := givenUp.FindSubmatch(text)
	if match == nil {
		return
	}
	first, _ := strconv.ParseUint(string(match[2]), 10, 64)
	last, _ := strconv.ParseUint(string(match[3]), 10, 64)
	l.mu.Lock()
	defer l.mu.Unlock()
	for n := first; n <= min(last, p.written.Load()); n++ {
		l.excused[origin{p.id, lineNumber(n)}] = string(match[1]) == "were not sent"
	}
}

// pending names something that a healthy group has still to do, if there is any.
// With no processes it judges a run that is over.
func (l *ledger) pending(processes []*process, targets map[string]lineNumber) string {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, p := range processes {
		a := l.account(p.id)
		view := a.view
		if view == nil {
			view = l.view // it may lie in a gap
		}
		if p.host < members && len(view) != members {
			return fmt.Sprintf("%s has the view %v", p.id, view)
		}
		if p.host >= members && a.confirmed < targets[p.id] {
			return fmt.Sprintf("%s has no confirmation of line %d", p.id, targets[p.id])
		}
		for id, n := range targets {
			if (p.host < members || p.host == watcher && isClient(id)) && a.heard[id] < n {
				return fmt.Sprintf("%s has not printed line %d of %s", p.id, n, id)
			}
		}
	}
	for o := range l.skipped {
		if _, ok := l.excused[o]; !ok {
			return fmt.Sprintf("line %d of %s is lost in silence", o.n, o.id)
		}
		delete(l.skipped, o)
	}
	for o, unsent := range l.excused {
		if unsent && l.sent[o] {
			l.failf("line %d of %s was delivered, yet its log says that it was not sent", o.n, o.id)
		}
	}
	if processes == nil && (l.audited < len(l.entries) || len(l.claims) > 0) {
		return fmt.Sprintf("no member has printed order %d", l.audited+1)
	}
	return ""
}

func (l *ledger) summary() string {
	l.mu.Lock()
	defer l.mu.Unlock()
	return fmt.Sprintf("agreed on %d events, %d of them views; %d requests confirmed and each delivered once; %d watched; %d gaps and %d members' lines reported as missed",
		l.audited, l.views, l.confirms, l.watched, l.gaps, len(l.excused))
}
