package uic

import (
	"io"

	"github.com/urgc/urgc/clag"
	"github.com/urgc/urgc/internal/net/link"
	"github.com/urgc/urgc/internal/wire"
	"github.com/urgc/urgc/uic/transport"
)

// life is one incarnation of a member, and the host of its clag-entity. All of
// it is under the loop's lock.
type life struct {
	loop   *loop
	self   wire.Member
	link   *link.Link
	entity *clag.Entity

	before   past
	admitted bool
	zombie   bool
	resumption
	ended     bool
	ticket    Ticket // of our last message that is settled
	confirmed []run  // in this step

	sent, sendErrors uint64
}

// past is what the application has been told so far, in this life or earlier.
type past struct {
	group wire.GroupID
	order Order
	ended int  // sessions, since the event order
	lost  bool // the majority
}

// run is a row of our own messages whose order numbers are in a row too.
type run struct {
	first, last Ticket
	order       Order // of the first
}

var _ clag.Host = (*life)(nil)

func (f *life) transmit(packets []transport.Packet) {
	for i := range packets {
		for range packets[i].Datagrams {
			f.sent++
		}
	}
	if err := f.loop.transport.Send(packets); err != nil {
		f.sendErrors++
		f.loop.sendErr = err
	}
}

func (f *life) Send(to wire.MemberID, group wire.GroupID, head, body []byte) {
	if in := f.loop.insider; in != nil && to == in.id {
		in.receive(f, group, head, body)
		return
	}
	f.link.Send(to, group, head, body)
}

func (f *life) Flush() { f.link.Flush() }

func (f *life) Outbox() []byte { return f.loop.outbox.take() }

func (f *life) Room() bool { return f.loop.inbox.room() }

func (f *life) BeginJoin(last wire.Order, snapshot bool) io.Writer {
	f.loop.inbox.cancelHold()
	if !snapshot {
		return nil
	}
	return f.loop.inbox.hold(Order(last))
}

func (f *life) Deliver(e *clag.Event) {
	in, order := &f.loop.inbox, Order(e.Order)
	if order <= f.skip && f.pass(e) {
		return
	}
	switch e.Kind {
	case clag.EventMessage:
		ind := in.add(KindMessage, order)
		ind.Sender, ind.Data = e.Sender.Name, in.filling.keep(e.Data, e.Given)
		ind.Session, ind.Subject = SessionID(e.Session), e.Subject
		if e.Sender.ID == f.self.ID && !e.Earlier {
			ind.Ticket = f.confirm(order, order)
		}
	case clag.EventView:
		if !f.admitted && e.View.Rank(f.self.ID) != wire.NoRank {
			f.admit(order)
		}
		in.add(KindView, order).View = viewOf(e.View)
		f.loop.tell(note{kind: noteView, view: e.View, order: order})
	case clag.EventSessionEnded:
		in.add(KindSessionEnded, order).Session = SessionID(e.Session)
	case clag.EventSnapshot:
		ind := in.add(kindSnapshot, Order(e.Snapshot))
		ind.GapFrom = Order(f.self.ID)
	}
	if f.told(order); e.Kind == clag.EventSessionEnded {
		f.before.ended++
	}
}

func (f *life) DeliverRow(r *clag.Row) {
	in, first, last := &f.loop.inbox, Order(r.First), Order(r.Last)
	if first <= f.skip {
		r.Each(f.Deliver)
		return
	}
	ind := in.add(kindRow, first)
	ind.Sender, ind.Data = r.Sender.Name, in.filling.keep(r.Records, false)
	if r.Sender.ID == f.self.ID && !r.Earlier {
		ind.Ticket = f.confirm(first, last)
	}
	f.told(last)
}

// told notes how far the application has been told.
func (f *life) told(order Order) {
	if (f.admitted || f.resumed) && f.before.order != order {
		f.before.order, f.before.ended = order, 0
	}
}

// confirm settles our next messages, and returns the ticket of the first.
func (f *life) confirm(first, last Order) Ticket {
	ticket := f.ticket + 1
	f.ticket = ticket + Ticket(last-first)
	if i := len(f.confirmed) - 1; i >= 0 && f.confirmed[i].orderOf(ticket) == first {
		f.confirmed[i].last = f.ticket
	} else {
		f.confirmed = append(f.confirmed, run{ticket, f.ticket, first})
	}
	return ticket
}

func (r *run) orderOf(t Ticket) Order { return r.order + Order(t-r.first) }

// admit lets the application begin, at the view with this order number.
func (f *life) admit(order Order) {
	f.admitted = true
	if f.before.group != f.entity.Group() {
		f.before.order = 0 // what it was told was another group's
	}
	if !f.loop.inbox.release() {
		f.gapTo(order - 1)
	}
	f.loop.outbox.open()
}

// gapTo reports the events up to last, if the application wants any that it lacks.
func (f *life) gapTo(last Order) {
	if has := max(f.before.order, f.skip); last > has {
		f.loop.inbox.add(KindGap, last).GapFrom = has + 1
	}
}

// observe passes on what a step has changed, besides its events.
func (f *life) observe() {
	if !f.admitted || f.entity.Err() != nil {
		return
	}
	f.before.group = f.entity.Group()
	if cause := f.entity.Suicide(); cause != nil && !f.zombie {
		f.zombie = true
		f.loop.outbox.pause()
		f.loop.tell(note{kind: noteZombie, err: cause})
	}
	// A full inbox is told later, and then only of the latest state.
	if lost := !f.entity.HasMajority(); lost != f.before.lost && f.Room() {
		f.before.lost = lost
		kind, news := KindMajorityRegained, noteRegained
		if lost {
			kind, news = KindMajorityLost, noteLost
		}
		f.loop.inbox.add(kind, 0)
		f.loop.tell(note{kind: news, order: f.before.order})
	}
}
