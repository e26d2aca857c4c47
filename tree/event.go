package tree

import "strconv"

// Kind says what an Event is. Later releases may add kinds; ignore those that you do not know.
type Kind uint8

const (
	// KindMessage is a message, with Channel, Site, Sender and Data.
	KindMessage Kind = iota + 1
	// KindEnter says that Sender, at Site, has entered Channel.
	KindEnter
	// KindLeave says that it has left, has died, or was given up.
	KindLeave
	// KindGap says that this entity may have missed events of Channel, and that what it
	// had emitted there may be lost. Unless it has left, it enters again by itself.
	KindGap
	// KindCutOff says that a link between this site and the top has been silent for 3 s.
	// Nothing is lost yet, but channels that cross that link are quiet.
	KindCutOff
	// KindReconnected ends that.
	KindReconnected
)

// String names the kind.
func (k Kind) String() string {
	names := [...]string{"message", "enter", "leave", "gap", "cut off", "reconnected"}
	if k < 1 || int(k) > len(names) {
		return "kind " + strconv.Itoa(int(k))
	}
	return names[k-1]
}

// Event is one event of a channel, or a notice about this entity.
type Event struct {
	Kind Kind
	// More says that another event is already waiting, so this is not yet the time to flush.
	More bool
	// Own marks this entity's own request, which has come back in its place.
	Own bool

	Channel string
	Site    string
	Sender  string
	// Data is lent until the body of the loop ends, and must not be changed. Copy it to keep it.
	Data []byte
	// Members is set on this entity's own KindEnter. It lists all who are then in the
	// channel, in the order of their entries.
	Members []Peer
}

// Peer is an entity in a channel. Names need not be unique.
type Peer struct {
	Site, Name string
}
