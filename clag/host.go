package clag

import (
	"io"

	"github.com/urgc/urgc/groupview"
	"github.com/urgc/urgc/internal/wire"
)

// Host drives an entity. Its methods must not call the entity.
type Host interface {
	Sink
	// Send queues the frame head+body, which it must copy.
	Send(to wire.MemberID, group wire.GroupID, head, body []byte)
	// Flush sends what is queued.
	Flush()
	// Outbox gives the next whole records to send, or nothing. They must stay
	// as they are until the next call.
	Outbox() []byte
	// Room reports whether Deliver or DeliverRow may be called.
	Room() bool
	// BeginJoin starts a try to join, and cancels the one before. If it is
	// given true, a snapshot of the state after event last goes to the writer
	// that it returns, and the events after last are delivered meanwhile. They
	// are void unless the view that admits this member follows.
	BeginJoin(last wire.Order, snapshot bool) io.Writer
}

// Sink takes the events of the total order.
type Sink interface {
	// Deliver takes the next event, which is only lent.
	Deliver(*Event)
	// DeliverRow is Deliver for several messages.
	DeliverRow(*Row)
}

// OnceHost is a Host that sends records which may make no event.
type OnceHost interface {
	// Repeated takes the place of Deliver for one of the host's own records whose
	// key was taken. The order is the first message's, or zero if that differs.
	// For a wire.GroupRemove it is that of the last event, or zero if it was refused.
	Repeated(caller wire.Nonce, first wire.Order)
}

// EventKind says what an Event is.
type EventKind uint8

const (
	// EventMessage is a message in the total order.
	EventMessage EventKind = iota
	// EventView is a view in the total order.
	EventView
	// EventSnapshot asks for the application's state as it is after the event
	// Order. The host answers with Entity.ProvideSnapshot.
	EventSnapshot
	// EventSessionEnded says, under Config.Replies, that a session is over after
	// the event Order. It takes no order number.
	EventSessionEnded
	// EventCancelled says likewise that a session has given up its Request.
	EventCancelled
	// EventEarly is, under Config.Early, a message ahead of the log. It has no order
	// number, and comes again as an EventMessage.
	EventEarly
)

// Event is the paper's urgc.msg.Ind, with its message.
type Event struct {
	Kind     EventKind
	Order    wire.Order
	Sender   wire.Member
	Session  wire.SessionID // of a client, and then Sender has only a name
	Request  wire.Order
	Subject  string
	Data     []byte
	Given    bool // the host may keep Data
	Earlier  bool // this member sent it before its restart
	Early    bool // it is an early message, under Config.Early
	Had      bool // and has come as an EventEarly
	View     *groupview.View
	Voters   *groupview.View // View, with the absent voters
	Snapshot SnapshotID
}

// Row is plain messages of one member that follow one another in the total order.
// They stay packed, since an Event for each would cost more than a small message does.
type Row struct {
	First, Last wire.Order
	Sender      wire.Member
	Earlier     bool   // this member sent them before its restart
	Records     []byte // for wire.NextMessage
}

// Each makes an event of each message.
func (r *Row) Each(deliver func(*Event)) {
	event := Event{Kind: EventMessage, Order: r.First, Sender: r.Sender, Earlier: r.Earlier}
	for rest := r.Records; len(rest) != 0; event.Order++ {
		event.Data, rest = wire.NextMessage(rest)
		deliver(&event)
	}
}

// SnapshotID names one request for a snapshot.
type SnapshotID uint64

// Snapshot is an application's state, written out. The entity closes it.
type Snapshot interface {
	io.ReaderAt
	io.Closer
	Size() int64
}
