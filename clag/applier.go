package clag

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"slices"

	"github.com/urgc/urgc/groupview"
	"github.com/urgc/urgc/internal/client/jobs"
	"github.com/urgc/urgc/internal/client/sessions"
	"github.com/urgc/urgc/internal/wire"
)

const (
	// maxLent is the largest buffer that a stream keeps from one record to the next.
	// A larger one is given away with its message.
	maxLent = 256 << 10
	// maxRow bounds a row, in bytes, but for the record that fills it.
	maxRow = 32 << 10
)

// applier makes events of the records at a cursor, and gives them their order
// numbers. What it does depends on nothing but the log.
type applier struct {
	self              wire.MemberID
	hasState, replies bool
	early             bool          // the reader has opted in to early delivery
	features          wire.Features // that it understands
	sink              Sink
	agent             *sessions.Agent
	resumption        *resumption

	cursor
	registry registry
	debts    Debts
	order    wire.Order
	quiet    bool             // events are counted but not delivered, until we are admitted
	ended    []wire.SessionID // still to be delivered
	err      error            // it has met what it cannot read, and goes no further

	event     Event
	row       Row
	malformed uint64
}

// restart stands at an entry, with nothing known of the events before it.
func (a *applier) restart(at wire.Stamp, r *roster) {
	a.cursor, a.order, a.quiet, a.ended = cursor{at: at, roster: r}, 0, false, nil
	a.registry, a.err = registry{}, nil
}

// restore takes up the state of the checkpoint at which the cursor stands. Replies
// says that the host has, or will get, those to the requests before it.
func (a *applier) restore(cp *wire.Checkpoint, replies bool) {
	for r, s := range a.roster.streams {
		s.partial = bytes.Clone(cp.Partials[r])
	}
	a.order, a.registry = cp.Order, registry{cp.Registry}
	a.checkFeatures()
	a.agent.Restore(&cp.Table, cp.Order, replies)
	a.err = cmp.Or(a.err, a.agent.Tree().Site.Restore(cp.Tree), a.agent.Builtins().Read(cp.Builtin))
}

// rewind moves to a checkpoint from which segments are to be read.
func (a *applier) rewind(cp *wire.Checkpoint, replies bool) {
	r := &roster{view: &groupview.View{Number: cp.View, Members: cp.Members}}
	for i, m := range cp.Members {
		r.streams = append(r.streams, &stream{member: m, read: cp.Frontier[i]})
	}
	a.restart(cp.Final, r)
	a.announce = cp.Order == 0
	a.restore(cp, replies)
}

// checkpoint encodes the state at the cursor, which is between two entries.
func (a *applier) checkpoint() wire.Parts { return a.checkpointWith(0) }

func (a *applier) checkpointWith(sum wire.Sum) wire.Parts {
	cp := wire.Checkpoint{
		Sum:   sum,
		Point: wire.Point{Final: a.at, View: a.roster.view.Number, Members: a.roster.view.Members},
		Order: a.order, Table: *a.agent.Table(), Registry: a.registry.Registry, Builtin: a.agent.Builtins().Append(nil),
		Tree:   a.agent.Tree().Site.Append(nil),
		Shared: a.agent.SharedState(),
	}
	for _, s := range a.roster.streams {
		cp.Frontier, cp.Partials = append(cp.Frontier, s.read), append(cp.Partials, s.partial)
	}
	return cp.Parts()
}

// admitted reports whether the view at the cursor has this member.
func (a *applier) admitted() bool { return a.roster.view.Rank(a.self) != wire.NoRank }

// holdsState reports whether the application's state is that at the cursor.
func (a *applier) holdsState() bool {
	return a.hasState && (a.resumption.resumed || a.admitted()) && a.order >= a.resumption.after
}

func (a *applier) requestSnapshot(id SnapshotID) {
	a.event = Event{Kind: EventSnapshot, Order: a.order, Snapshot: id}
	a.sink.Deliver(&a.event)
}

// move advances the cursor, and notes what that does to the delivered view.
func (a *applier) move(log entrySource) {
	before := a.roster.view
	if change := a.advance(log); !change.None() {
		a.announce = a.registry.change(change, before, a.roster.view)
	} else if a.inside && len(a.registry.Absent) != 0 {
		a.announce = a.registry.markPresent(a.source.member.Name)
	}
	if a.debts.count != 0 {
		a.auditDebts()
	}
}

// step makes at most one event or row of what the cursor has opened. If nothing is
// left of that it returns false, and the cursor must advance unless err is set.
func (a *applier) step() bool {
	switch {
	case a.err != nil:
		return false
	case len(a.ended) != 0:
		a.event, a.ended = Event{Kind: EventSessionEnded, Order: a.order, Session: a.ended[0]}, a.ended[1:]
		a.sink.Deliver(&a.event)
	case a.announce:
		a.announce, a.quiet = false, a.quiet && !a.admitted()
		a.emit(Event{Kind: EventView, View: a.registry.delivered(a.roster.view), Voters: a.roster.view})
	case len(a.rest) != 0:
		a.readRecord()
	default:
		return false
	}
	return true
}

// readRecord consumes the current chunk up to the end of a record, or of a row of them.
func (a *applier) readRecord() {
	s := a.source
	if len(s.partial) == 0 {
		if a.readRow() {
			return
		}
		if kind, head, end, _ := wire.RecordHeader(a.rest); head != 0 && end <= len(a.rest) {
			body := a.rest[head:end:end]
			a.rest = a.rest[end:]
			a.apply(kind, body, false)
			return
		}
	}
	kind, head, end, err := wire.RecordHeader(s.partial)
	for ; head == 0 && err == nil && len(a.rest) != 0; kind, head, end, err = wire.RecordHeader(s.partial) {
		s.partial, a.rest = append(s.partial, a.rest[0]), a.rest[1:]
	}
	if err != nil {
		// Members may have joined different chunks, so all drop just the header.
		a.malformed++
		s.partial = nil
	}
	if head == 0 {
		return
	}
	n := min(end-len(s.partial), len(a.rest))
	s.partial, a.rest = append(slices.Grow(s.partial, end-len(s.partial)), a.rest[:n]...), a.rest[n:]
	if len(s.partial) < end {
		return
	}
	body, given := s.partial[head:end:end], cap(s.partial) > maxLent
	if s.partial = s.partial[:0]; given {
		s.partial = nil
	}
	a.apply(kind, body, given)
}

// readRow consumes the whole plain messages that begin the rest of the current
// chunk, and reports whether there are any.
func (a *applier) readRow() bool {
	count, size := wire.CountMessages(a.rest, maxRow)
	if count == 0 {
		return false
	}
	first, records := a.order+1, a.rest[:size]
	a.agent.PublishRow(first, a.source.member.Name, records)
	if a.order, a.rest = a.order+wire.Order(count), a.rest[size:]; !a.quiet {
		sender := a.source.member
		a.row = Row{first, a.order, sender, a.isEarlier(sender), records}
		a.sink.DeliverRow(&a.row)
	}
	return true
}

func (a *applier) apply(kind wire.RecordKind, body []byte, given bool) {
	var err error
	switch kind {
	case wire.RecordMessage:
		a.emit(Event{Kind: EventMessage, Sender: a.source.member, Data: body, Given: given})
	case wire.RecordSubject:
		err = a.applySubject(body, given)
	case wire.RecordOnce:
		err = a.applyOnce(body, given)
	case wire.RecordSession:
		err = a.applySession(body, given)
	case wire.RecordGroup:
		err = a.applyGroup(body)
	case wire.RecordEarly:
		err = a.applyEarly(body, given)
	case jobs.RecordCommand:
		err = a.applyCommand(body)
	case wire.RecordClock:
		a.emit(Event{Kind: EventMessage, Sender: a.source.member, Subject: wire.ClockSubject, Data: body, Given: given})
	case wire.RecordTree:
		err = a.agent.Tree().Apply(body, a.isOwn())
	case wire.RecordOptional:
	default:
		err = wire.ErrUnknown
	}
	// To skip what others may count would shift our numbering for good.
	if errors.Is(err, wire.ErrUnknown) {
		a.err = fmt.Errorf("%w: this one cannot read the record of kind %d that %s sent after event %d: upgrade it",
			wire.ErrTooOld, kind, a.source.member.Name, a.order)
	} else if err != nil {
		a.malformed++
	}
}

func (a *applier) applyGroup(body []byte) error {
	var op wire.GroupOp
	if err := op.Decode(body); err != nil {
		return err
	}
	a.announce = a.registry.apply(&op, a.source.member, a.roster.view)
	switch a.checkFeatures(); {
	case op.Kind != wire.GroupRemove:
	case slices.ContainsFunc(op.Names, a.registry.removed):
		a.settle(op.Caller, a.order)
	default:
		a.settle(op.Caller, 0)
	}
	return nil
}

func (a *applier) checkFeatures() {
	if missing := a.registry.Features &^ a.features; missing != 0 {
		a.err = wire.TooOld(missing)
	}
}

// settle tells the host the outcome of a record that made no event, if it sent that.
func (a *applier) settle(caller wire.Nonce, order wire.Order) {
	if host, ok := a.sink.(OnceHost); ok && a.isOwn() {
		host.Repeated(caller, order)
	}
}

func (a *applier) applySubject(body []byte, given bool) error {
	name, data, err := wire.SplitSubject(body)
	if err != nil || !a.admits(0, name, data) {
		return err
	}
	subject := a.agent.Publish(a.order+1, 0, a.source.member.Name, name, data)
	a.emit(Event{Kind: EventMessage, Sender: a.source.member, Subject: subject, Data: data, Given: given})
	return nil
}

func (a *applier) applyOnce(body []byte, given bool) error {
	var m wire.Once
	if err := m.Decode(body); err != nil {
		return err
	}
	if !a.agent.Claimed(m.Key) && !a.admits(m.Caller, m.Subject, m.Data) {
		return nil
	}
	sender := a.source.member
	receipt, fresh := a.agent.Claim(&m, a.order)
	switch {
	case fresh:
		event := Event{Kind: EventMessage, Sender: sender, Data: m.Data, Given: given}
		if len(m.Subject) != 0 {
			event.Subject = a.agent.Publish(receipt.Order, 0, sender.Name, m.Subject, m.Data)
		}
		a.emit(event)
	case receipt.Digest == m.Digest:
		a.settle(m.Caller, receipt.Order)
	default:
		a.settle(m.Caller, 0)
	}
	return nil
}

func (a *applier) applySession(body []byte, given bool) error {
	out, err := a.agent.Apply(body, a.order, a.quiet || a.order < a.resumption.start)
	if out.Session != 0 {
		sender := wire.Member{Name: out.Sender}
		a.emit(Event{Kind: EventMessage, Sender: sender, Session: out.Session, Subject: out.Subject, Data: out.Data, Given: given})
	} else if len(out.Ended) != 0 && a.replies && !a.quiet {
		a.ended = out.Ended
	} else if c := out.Cancelled; c.Request != 0 && a.replies && !a.quiet {
		a.event = Event{Kind: EventCancelled, Order: a.order, Session: c.Session, Request: c.Request}
		a.sink.Deliver(&a.event)
	}
	return err
}

func (a *applier) emit(event Event) {
	if a.order++; event.Kind == EventMessage && event.Subject == "" {
		a.agent.PublishPlain(a.order, event.Session, event.Sender.Name, event.Data)
	}
	if !a.quiet {
		a.event = event
		a.event.Order, a.event.Earlier = a.order, a.isEarlier(event.Sender)
		a.sink.Deliver(&a.event)
		a.event.Data = nil // it may be 16 MiB, and is the host's now
	}
}

// isOwn reports whether the cursor's record is ours, from since the last restart.
func (a *applier) isOwn() bool { return a.source.member.ID == a.self && !a.isEarlier(a.source.member) }

// isEarlier reports whether the cursor's record is our own from before a restart.
func (a *applier) isEarlier(sender wire.Member) bool {
	return a.resumption.earlier != 0 && sender.ID == a.self && a.source.read <= a.resumption.earlier
}
