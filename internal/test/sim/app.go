package sim

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"slices"
	"time"

	"github.com/urgc/urgc/clag"
	"github.com/urgc/urgc/internal/cli/agree"
	"github.com/urgc/urgc/internal/replica"
	"github.com/urgc/urgc/internal/test/check"
	"github.com/urgc/urgc/internal/wire"
)

// app is the application of a process, and the host of its stack.
type app struct {
	node    *Node
	outbox  [][]byte
	sent    uint64
	leaving bool

	progress
	group      *group // nil until it is admitted
	stallUntil wire.Time

	snapshot   *bytes.Buffer // on its way in
	snapshotAt uint64
	held       []check.Delivery
	restored   bool

	chores []func()
	// earlier is where the application stood when its member had to join anew. It
	// goes on from there if that incarnation ends before it is admitted.
	earlier progress
}

// progress is how far an application has come.
type progress struct {
	order uint64
	state check.State
}

func (n *Node) process() check.Process { return check.Process(cmp.Or(n.run, n.ID)) }

// Admitted reports whether the process has delivered a view with itself in it.
func (n *Node) Admitted() bool { return n.app.group != nil }

// Restored reports whether it began with a snapshot.
func (n *Node) Restored() bool { return n.app.restored }

// Order is the last order number that it has delivered.
func (n *Node) Order() uint64 { return n.app.order }

// History is the order of its group, or nil until it is admitted.
func (n *Node) History() *check.History {
	if !n.Admitted() {
		return nil
	}
	return n.app.group.history
}

// Done reports whether it has delivered all that anyone has, and all that it sent.
func (n *Node) Done() bool {
	h := n.History()
	return h != nil && n.app.order == h.Len() && h.Unordered(n.process()) == 0 && n.Owed() == 0
}

// Send sends a message of this size, unless the process is in no state to.
func (n *Node) Send(size int) bool { return n.Publish("", size) }

func (n *Node) canSend() bool {
	return n.Alive() && n.Admitted() && !n.app.leaving && !n.Entity.Resuming() && (!n.Entity.Resumed() || n.Entity.View() != nil)
}

// Publish is Send with a subject, which may be empty.
func (n *Node) Publish(subject string, size int) bool {
	a := &n.app
	if !n.canSend() {
		return false
	}
	a.sent++
	data := n.sign(pattern(uint64(n.process())+a.sent, size))
	n.w.sends.Add(n.process(), data, a.order)
	if subject == "" {
		a.outbox = append(a.outbox, wire.AppendMessage(nil, data))
	} else {
		a.outbox = append(a.outbox, wire.AppendSubjectMessage(nil, subject, data))
	}
	n.wakeBy(n.w.now)
	return true
}

// Stall keeps the application from reading for d. Zero ends a stall.
func (n *Node) Stall(d time.Duration) {
	n.app.stallUntil = n.w.now + d
	n.w.After(d, func() { n.wakeBy(n.w.now) })
	n.w.Tracef("%v stops reading for %v", n, d)
}

// pattern makes bytes that differ with the seed and along their length.
func pattern(seed uint64, size int) []byte {
	data := make([]byte, 0, size+8)
	for len(data) < size {
		seed = seed*6364136223846793005 + 1442695040888963407
		data = binary.BigEndian.AppendUint64(data, seed)
	}
	return data[:size]
}

func (a *app) Send(to wire.MemberID, group wire.GroupID, head, body []byte) {
	w := a.node.w
	if wire.KindOf(head) == wire.KindBase && !slices.Contains(w.announced, group) {
		w.announced = append(w.announced, group)
	}
	if w.OnFrame != nil || w.Trace != nil {
		frame := slices.Concat(head, body)
		if w.OnFrame != nil && !w.OnFrame(a.node, w.node(to), frame) {
			return
		}
		w.traceFrame(a.node, w.node(to), frame)
	}
	a.node.link.Send(to, group, head, body)
}

func (a *app) Flush() { a.node.link.Flush() }

func (a *app) Outbox() (record []byte) {
	if len(a.outbox) != 0 {
		record, a.outbox = a.outbox[0], a.outbox[1:]
		kind, _, _, _ := wire.RecordHeader(record)
		a.node.early.hurries = kind == wire.RecordEarly
	}
	return record
}

func (a *app) Room() bool { return a.node.w.now >= a.stallUntil }

func (a *app) BeginJoin(last wire.Order, snapshot bool) io.Writer {
	a.snapshot, a.snapshotAt, a.held = nil, uint64(last), nil
	if snapshot {
		a.snapshot = new(bytes.Buffer)
	}
	return a.snapshot
}

func (a *app) DeliverRow(r *clag.Row) {
	if a.node.replica.Row(r) {
		r.Each(func(e *clag.Event) { a.deliver(e, replica.Verdict{Show: true}) })
	} else {
		r.Each(a.Deliver)
	}
}

func (a *app) Deliver(e *clag.Event) { a.deliver(e, a.node.replica.Event(e)) }

func (a *app) deliver(e *clag.Event, verdict replica.Verdict) {
	d := check.Delivery{Event: agree.Event{Order: uint64(e.Order)}}
	switch e.Kind {
	case clag.EventEarly:
		a.node.early.arrive(e)
		return
	case clag.EventSnapshot:
		a.node.early.check((*check.EarlyReader).Snapshot)
		a.takeSnapshot(e)
		return
	case clag.EventCancelled:
		a.cancelled(e)
		return
	case clag.EventSessionEnded:
		return
	case clag.EventMessage:
		d.Sender, d.From, d.Data = e.Sender.Name, check.Process(e.Sender.ID), e.Data
		d.Member, d.Early, d.Had = d.From, e.Early, e.Had
	case clag.EventView:
		d.View, d.ViewNumber = e.View.Names(e.View.All()), uint64(e.View.Number)
		for _, m := range e.View.Members {
			d.Processes = append(d.Processes, check.Process(m.ID))
		}
		for _, m := range e.Voters.Members {
			if e.View.Rank(m.ID) == wire.NoRank {
				d.Absent = append(d.Absent, check.Process(m.ID))
			}
		}
	}
	if e.Kind == clag.EventView {
		a.node.checkFeatures(d.Processes)
	}
	if a.describe(&d, e); a.node.Disk != nil {
		a.attribute(&d, e)
	}
	if !verdict.Show {
		return
	}
	if a.group == nil {
		if a.snapshot != nil && !verdict.Admits {
			d.Data = bytes.Clone(d.Data)
			a.held = append(a.held, d)
			return
		}
		a.admit(d.Order)
	}
	a.apply(d)
}

func (a *app) admit(order uint64) {
	n := a.node
	a.group = n.w.group(n.Entity.Group())
	if order == 1 {
		a.group.founders = append(a.group.founders, n)
	}
	if a.snapshot == nil {
		return
	}
	n.early.forget()
	blob := a.unpackReplies(a.snapshot.Bytes())
	if len(blob) < 8 || !bytes.Equal(blob, snapshotOf(check.State(binary.BigEndian.Uint64(blob)))) {
		n.w.Fail(fmt.Errorf("%v: state transfer: the snapshot is damaged or cut short", n))
		return
	}
	a.state, a.restored = check.State(binary.BigEndian.Uint64(blob)), true
	if err := a.restore(); err != nil {
		n.w.Fail(fmt.Errorf("%v: %w", n, err))
	}
	for _, d := range a.held {
		a.apply(d)
	}
	a.snapshot, a.held = nil, nil
}

func (a *app) apply(d check.Delivery) {
	n, w := a.node, a.node.w
	if w.Trace != nil {
		w.Tracef("%v delivers %d: from %q, %d bytes, view %v", n, d.Order, d.Sender, len(d.Data), d.View)
	}
	a.followBranch(&d)
	n.early.check(func(r *check.EarlyReader) error { return r.Deliver(&d) })
	if err := a.group.history.Deliver(n.process(), d); err != nil {
		w.Fail(fmt.Errorf("%v: %w", n, err))
	}
	for _, rival := range a.group.rivals {
		if d.Order > 1 && rival.history.Len() > 1 {
			w.Fail(fmt.Errorf("%v: views: a second group was founded beside a survivor", n))
		}
	}
	a.order, a.state = d.Order, a.state.After(&d)
	a.serve(&d)
	if w.OnDeliver != nil {
		seen := d
		w.OnDeliver(n, &seen)
	}
}

// snapshotOf pads a state to a size that it decides, so that every byte of a
// transfer can be checked.
func snapshotOf(s check.State) []byte {
	return append(binary.BigEndian.AppendUint64(nil, uint64(s)), pattern(uint64(s), int(s%20000))...)
}

type snapshot struct{ *bytes.Reader }

func (snapshot) Close() error { return nil }

func (a *app) takeSnapshot(e *clag.Event) {
	n, entity, id, blob := a.node, a.node.Entity, e.Snapshot, a.packReplies(snapshotOf(a.state))
	var made clag.Snapshot
	if !n.w.Chance(n.w.SnapshotFails) {
		made = snapshot{bytes.NewReader(blob)}
	}
	n.w.After(n.w.SnapshotTakes, func() {
		entity.ProvideSnapshot(id, made)
		n.runDisk()
	})
}

// checkEnd holds the way in which a process ended against what it promises.
func (a *app) checkEnd(err error) error {
	n := a.node
	switch {
	case errors.Is(err, clag.ErrLeft):
		if !a.leaving || a.sent != 0 && n.History().Unordered(n.process()) != 0 && n.Entity.Suicide() == nil {
			return fmt.Errorf("%v left unasked, or with messages that are not ordered", n)
		}
	case errors.Is(err, clag.ErrNameTaken):
		if !slices.ContainsFunc(n.w.Nodes, func(o *Node) bool { return o != n && o.Host == n.Host }) {
			return fmt.Errorf("%v was refused a name that nobody else had", n)
		}
	case errors.Is(err, clag.ErrRemoved) && slices.Contains(n.w.removed, n.Host):
	case errors.Is(err, wire.ErrTooOld):
		// A joiner is rightly refused, also one that has replayed a view with an earlier incarnation of its own.
		older := slices.ContainsFunc(n.w.Nodes, func(o *Node) bool { return !n.features.Covers(o.features) })
		if (n.Entity.Suicide() != nil || !older) && !n.w.expectTooOld {
			return fmt.Errorf("%v: features: it was given what it cannot read: %w", n, err)
		}
	case n.Disk != nil && n.excuses(err), n.w.copies.excuses(err):
	case !errors.Is(err, clag.ErrSuicide):
		return fmt.Errorf("%v failed: %w", n, err)
	}
	return nil
}
