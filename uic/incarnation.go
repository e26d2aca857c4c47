package uic

import (
	"io"

	"github.com/urgc/urgc/clag"
	"github.com/urgc/urgc/internal/net/link"
	"github.com/urgc/urgc/internal/replica"
	"github.com/urgc/urgc/internal/wal"
	"github.com/urgc/urgc/internal/wire"
	"github.com/urgc/urgc/uic/transport"
)

// ports are the parts through which each incarnation in turn reaches the
// application. They last as long as the member, and the pointers never change.
type ports struct {
	replica      *replica.Replica
	sendQueue    *sendQueue
	receiveQueue *receiveQueue
	local        *localClient
	notes        notes
}

// incarnation is a member under one identity: its link, and its clag-entity, whose
// host it is. All of it is under the driver's lock.
type incarnation struct {
	ports
	self      wire.MemberID
	link      *link.Link
	entity    *clag.Entity
	confirmed confirmations
	ended     bool // and another is to follow
}

var (
	_ clag.Host     = (*incarnation)(nil)
	_ clag.OnceHost = (*incarnation)(nil)
)

// begin tells the application where the events begin. Found is nil without a log.
func (inc *incarnation) begin(found *wal.Found) {
	if found != nil && found.Torn != 0 {
		inc.notes.add(note{kind: noteTorn})
	}
	start := inc.replica.Begin(inc.self, inc.entity, found)
	if start.State != nil {
		inc.receiveQueue.startWith(start.State, Order(start.Order))
	}
	inc.receiveQueue.addGap(start.Gap)
}

// end fails the messages in flight, once. New ones wait for the next incarnation.
func (inc *incarnation) end(cause error) {
	if !inc.ended {
		inc.ended, inc.confirmed.last = true, inc.sendQueue.fail(cause, false)
		inc.notes.add(note{kind: noteRejoin, err: cause})
	}
}

func (inc *incarnation) receive(now wire.Time, packets []transport.Packet) bool {
	heard := false
	for i := range packets {
		for datagram := range packets[i].Datagrams {
			if frame, ok := inc.link.OpenVia(now, packets[i].Addr, packets[i].Group, datagram); ok {
				inc.entity.Receive(now, frame.From, frame.Group, frame.Bytes)
				heard = true
			}
		}
	}
	return heard || inc.link.Urgent()
}

func (inc *incarnation) step(now wire.Time) wire.Time {
	next := inc.link.Step(now, inc.entity.Audience())
	if twin, ok := inc.link.Twin(); ok {
		inc.entity.YieldTo(twin)
	}
	next = min(next, inc.entity.Step(now))
	next = min(next, inc.local.step(now, inc.entity))
	inc.observe()
	// One that has ended waits for the reader and the disk, and for no deadline.
	if next > now && inc.entity.Err() != nil {
		return wire.Never
	}
	return next
}

// observe passes on what a step has changed, besides its events.
func (inc *incarnation) observe() {
	change := inc.replica.Stepped()
	if change.Zombie != nil {
		inc.sendQueue.pause()
		inc.notes.add(note{kind: noteZombie, err: change.Zombie})
	}
	if change.Ready {
		inc.sendQueue.open()
	}
	if !inc.replica.Serving() {
		return
	}
	if lost := !inc.entity.HasMajority(); inc.receiveQueue.addMajority(lost) {
		kind := noteRegained
		if lost {
			kind = noteLost
		}
		inc.notes.add(note{kind: kind, order: Order(inc.replica.Order())})
	}
}

func (inc *incarnation) Send(to wire.MemberID, group wire.GroupID, head, body []byte) {
	if inc.local.is(to) {
		inc.local.receive(inc.self, group, head, body)
		return
	}
	inc.link.Send(to, group, head, body)
}

func (inc *incarnation) Flush() { inc.link.Flush() }

func (inc *incarnation) Outbox() []byte { return inc.sendQueue.take() }

func (inc *incarnation) Room() bool { return inc.receiveQueue.room() }

func (inc *incarnation) BeginJoin(last wire.Order, snapshot bool) io.Writer {
	inc.receiveQueue.cancelHold()
	if !snapshot {
		return nil
	}
	return inc.receiveQueue.hold(Order(last))
}

func (inc *incarnation) Deliver(e *clag.Event) {
	q, order, verdict := inc.receiveQueue, Order(e.Order), inc.replica.Event(e)
	if verdict.Admits {
		if !q.release() {
			q.addGap(verdict.Gap)
		}
		inc.sendQueue.open()
	}
	var ticket Ticket
	if e.Kind == clag.EventMessage && inc.replica.Own(e.Sender.ID, e.Earlier) {
		ticket = inc.confirmed.add(order, order)
	}
	if !verdict.Show {
		return
	}
	switch e.Kind {
	case clag.EventEarly:
		q.addEarly(e)
	case clag.EventMessage:
		if e.Early {
			q.addOrdered(e, ticket)
			return
		}
		it := q.add(KindMessage, order)
		it.Sender, it.Data, it.Ticket = e.Sender.Name, q.keep(e.Data, e.Given), ticket
		it.Session, it.Subject = SessionID(e.Session), e.Subject
	case clag.EventView:
		q.add(KindView, order).View = viewOf(e.View)
		inc.notes.add(note{kind: noteView, view: e.View, order: order})
	case clag.EventSessionEnded:
		q.add(KindSessionEnded, order).Session = SessionID(e.Session)
	case clag.EventCancelled:
		it := q.add(KindCancelled, order)
		it.Session, it.Request = SessionID(e.Session), Order(e.Request)
	case clag.EventSnapshot:
		q.addSnapshotRequest(snapshotRequest{asker: inc.self, id: e.Snapshot})
	}
}

func (inc *incarnation) DeliverRow(r *clag.Row) {
	if !inc.replica.Row(r) {
		r.Each(inc.Deliver)
		return
	}
	it := inc.receiveQueue.add(KindMessage, Order(r.First))
	it.row, it.Sender, it.Data = true, r.Sender.Name, inc.receiveQueue.keep(r.Records, false)
	if inc.replica.Own(r.Sender.ID, r.Earlier) {
		it.Ticket = inc.confirmed.add(Order(r.First), Order(r.Last))
	}
}

func (inc *incarnation) Repeated(caller wire.Nonce, first wire.Order) {
	if caller == inc.sendQueue.caller {
		inc.confirmed.add(Order(first), Order(first))
	}
}

// addCounters adds the link's counts, and the entity's in inner, to c.
func (inc *incarnation) addCounters(c Counters, inner clag.Counters) Counters {
	drops := inc.link.Drops()
	c.Decisions += inner.Decisions
	c.Holds += inner.Holds
	c.NACKs += inner.NACKs
	c.Skips += inner.Skips
	c.Recoveries += inner.Recoveries
	c.RepeatedDatagrams += inner.Repeats
	c.Dropped.Malformed += drops.Malformed + inner.Malformed
	c.Dropped.Oversized += drops.Oversized
	c.Dropped.OtherVersion += drops.OtherVersion
	c.Dropped.OtherCluster += drops.OtherCluster
	c.Dropped.OtherGroup += inner.Foreign
	c.Dropped.OtherMode += drops.OtherMode
	c.Dropped.Damaged += drops.Damaged
	c.Dropped.Replayed += drops.Replayed
	return c
}
