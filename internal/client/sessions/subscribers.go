package sessions

import (
	"slices"
	"time"

	"github.com/urgc/urgc/internal/client/jobs"
	"github.com/urgc/urgc/internal/client/subject"
	"github.com/urgc/urgc/internal/wire"
)

const (
	// Effort is counted in items looked at, and is bounded for one subscriber's
	// turn and for one step.
	turnEffort     = 1024
	stepEffort     = 16 * turnEffort
	pipeEffort     = 32
	bytesPerEffort = 64
	effortPause    = 100 * time.Microsecond
)

// lastDeal ends the gap of a worker that is gone. It can still ask for what follows.
const lastDeal = wire.MaxOrder - 1

// subscribers wakes the subscriptions for which there is something new.
type subscribers struct {
	conns    *conns
	status   *Status
	journals *journals
	machines *machines
	idle     []*conn // they have had all that there is
}

func (ss *subscribers) follow(g *conn, op *wire.Op) error {
	if all := len(op.Subject) == 0 && op.Consumer == 0; !all && subject.CheckPattern(string(op.Subject)) != nil {
		return wire.ErrMalformed
	}
	g.role = &subscriber{subscribers: ss, pattern: string(op.Subject), consumer: op.Consumer, fromNow: op.From == 0, after: max(op.From, 1) - 1}
	return nil
}

// oweAll follows a change of view. A joiner's journal starts about here, and subscribers may come to need it.
func (ss *subscribers) oweAll() {
	for _, g := range ss.conns.all {
		if f, ok := g.role.(*subscriber); ok {
			f.owed = true
		}
	}
}

func (ss *subscribers) step() {
	if !ss.machines.jobs.Changed() && !ss.journals.named.grown {
		return
	}
	for _, g := range ss.idle {
		if f, ok := g.role.(*subscriber); ok {
			f.isIdle = false
		}
		ss.conns.touch(g)
	}
	ss.idle, ss.journals.named.grown = ss.idle[:0], false
}

// subscriber is the role of a pipe that carries a subscription.
type subscriber struct {
	*subscribers

	pattern  string // empty for every message
	consumer wire.ConsumerID
	fromNow  bool
	after    wire.Order // what matches up to here is in the pipe
	told     wire.Order // and the client will know that up to here
	owed     bool       // it is owed word of its progress
	skipped  int        // bytes passed over since it was told
	large    wire.Order // of a record that the pipe may still be cutting up
	isIdle   bool
}

func (*subscriber) end(*conn) {}

// rest waits for something new.
func (f *subscriber) rest(g *conn) {
	if !f.isIdle {
		f.isIdle, f.idle = true, append(f.idle, g)
	}
}

// pins reports whether the pipe alone keeps a large record in memory.
func (f *subscriber) pins(g *conn) bool {
	return f.large != 0 && f.large <= f.journals.journalOf(f.pattern).lost && !g.pipe.Room() && !g.pipe.Busy()
}

func (f *subscriber) wants(it *item) bool {
	if f.consumer != 0 {
		return slices.Contains(it.consumers, f.consumer)
	}
	return f.pattern == "" || subject.Match(f.pattern, it.subject)
}

func (f *subscriber) serve(now wire.Time, g *conn) (effort int) {
	if id := jobs.WorkerOf(f.consumer); id != 0 {
		return f.serveWorker(g, id)
	}
	if f.pattern == "" {
		f.journals.KeepAll(now, f.status.Order)
	}
	j := f.journals.journalOf(f.pattern)
	if !g.pipe.Room() {
		return 0 // its next acknowledgement brings us back
	}
	var page *Page
	if f.large = 0; f.fromNow {
		f.fromNow, f.after = false, f.status.Order
		f.report(g, wire.NoteMark)
	} else if f.after < j.lost && f.journals.cfg.Past != nil {
		if page = f.readPast(now, g); page == nil {
			return 0
		}
		j = &page.journal
	} else if f.after < j.lost {
		f.after = j.lost
		f.report(g, wire.NoteGap)
	}
	i := j.after(f.after)
	for ; i < j.count() && g.pipe.Room() && effort < turnEffort; i++ {
		it := j.at(i)
		f.after, f.skipped, effort = it.order, f.skipped+it.size(), effort+1
		if f.wants(&it) {
			g.pipe.Write(nil, it.record)
			f.told, f.skipped, effort = it.order, 0, effort+len(it.record)/bytesPerEffort
			if len(it.record) > maxShared {
				f.large = it.order
			}
		}
	}
	if !g.pipe.Room() {
		return effort
	}
	if f.large = 0; i < j.count() {
		f.conns.touch(g)
	} else if page != nil {
		f.after = page.upTo
		f.conns.touch(g)
	} else {
		f.after = max(f.after, f.status.Order)
		f.rest(g)
	}
	// A subscriber to a quiet subject must not seem to be far behind when it has
	// to resume elsewhere.
	if f.after > f.told && (f.owed || f.skipped > j.limit/16) {
		f.report(g, wire.NoteMark)
	}
	return effort
}

// readPast serves a subscriber that the journal does not reach back to. It returns
// the page to read, or nil if it has told of a gap or must wait.
func (f *subscriber) readPast(now wire.Time, g *conn) *Page {
	var page *Page
	var gone wire.Order
	if f.pattern == "" {
		page, gone = f.journals.pageOfAll(now, f.after, f.status.Order)
	} else {
		page, gone = f.journals.cfg.Past(f.after)
	}
	switch {
	case page != nil:
	case gone != 0:
		f.after = min(gone, f.journals.journalOf(f.pattern).lost)
		f.report(g, wire.NoteGap)
		f.conns.touch(g)
	default:
		f.rest(g)
	}
	return page
}

// serveWorker serves a subscription to a worker's deals, whose numbers stand in for order
// numbers. They come from the queue itself, so there is no gap but the one that ends them.
func (f *subscriber) serveWorker(g *conn, id jobs.WorkerID) (effort int) {
	w, gone := f.machines.jobs.Worker(id)
	if gone && f.after < lastDeal && g.pipe.Room() {
		f.after = lastDeal
		f.report(g, wire.NoteGap)
	}
	if w != nil {
		for _, d := range w.After(jobs.DealNumber(f.after)) {
			if !g.pipe.Room() {
				return effort // its next acknowledgement brings us back
			}
			f.after, effort = wire.Order(d.Number), effort+1+len(d.Record)/bytesPerEffort
			f.conns.tell(g, &wire.Note{Kind: wire.NoteMessage, Order: f.after, Data: d.Record})
		}
	}
	f.rest(g)
	return effort
}

func (f *subscriber) report(g *conn, kind wire.NoteKind) {
	f.told, f.owed, f.skipped = f.after, false, 0
	f.conns.tell(g, &wire.Note{Kind: kind, Order: f.after})
}
