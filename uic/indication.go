package uic

import (
	"strconv"

	"github.com/urgc/urgc/groupview"
)

// Kind says what an Indication is. Later releases may add kinds; ignore those
// that you do not know.
type Kind uint8

const (
	// KindMessage is a message, with Order, Sender and Data.
	KindMessage Kind = iota + 1
	// KindView is a change of membership, with Order and View.
	KindView
	// KindGap says that this member will never see the events GapFrom to Order: it
	// joined, or joined again, with no snapshot.
	KindGap
	// KindRestored says that Config.State was restored, and now reflects every
	// event up to Order.
	KindRestored
	// KindMajorityLost says that this member cannot reach a majority. It
	// delivers nothing new, and its state may be stale. It has no Order.
	KindMajorityLost
	// KindMajorityRegained ends that. It has no Order.
	KindMajorityRegained
	// KindSessionEnded says, under Config.Replies, that the client with this Session
	// has closed or expired. It comes at the same place at every member: after the
	// event Order.
	KindSessionEnded
	// KindOrdered gives, under Config.Early, the Order of an early message that the
	// reader has had already. It repeats the Sender, Subject and Data.
	KindOrdered
	// KindCancelled says, under Config.Replies, that the client with this Session has given up
	// the Request, and will not see its reply. Like KindSessionEnded, it comes after the event Order.
	KindCancelled
)

// String names the kind.
func (k Kind) String() string {
	names := [...]string{"message", "view", "gap", "restored", "majority lost", "majority regained", "session ended", "ordered", "cancelled"}
	if k < 1 || int(k) > len(names) {
		return "kind " + strconv.Itoa(int(k))
	}
	return names[k-1]
}

// Indication is one event of the total order, or a notice about this member.
type Indication struct {
	Kind Kind
	// More says that another indication is already waiting, so this is not yet
	// the time to flush.
	More bool
	// Early marks, under Config.Early, an early message, which has no Order, and its KindOrdered.
	Early bool
	Order Order

	Sender string
	// Session is set if the sender is a client.
	Session SessionID
	Subject string
	// Data is lent until the body of the loop ends. Copy it to keep it.
	Data []byte
	// Ticket is set on this member's own messages.
	Ticket Ticket

	View *View
	// GapFrom is the first order number of a gap, and Order is the last.
	GapFrom Order
	// Request is the order number of the request that a KindCancelled gives up.
	Request Order
}

// ViewNumber counts a group's views from 1.
type ViewNumber uint64

// View is the membership of the group.
type View struct {
	Number  ViewNumber
	Members []string // sorted
}

func viewOf(v *groupview.View) *View { return &View{ViewNumber(v.Number), v.Names(v.All())} }
