package site

import (
	"github.com/urgc/urgc/internal/wire"
	"github.com/urgc/urgc/internal/wire/codec"
)

type (
	// ID names one founding of a site. It is the identity of the site's group.
	ID uint64
	// Lineage is a digest of a site's settings, which stay when it is founded anew.
	Lineage uint64
	// EntityID is an entity's random name for itself.
	EntityID uint64
	// PortID counts the ports that a site has opened, from 1.
	PortID uint64
	// Seq counts what goes one way through a port, from 1.
	Seq uint64
	// Ticks measure time in a site's log.
	Ticks uint64
	// Term counts the parents that a site has had.
	Term uint64
	// Nonce is the random name of one connection.
	Nonce uint64
)

// Who is an entity. One whose site has got a new name counts as another.
type Who struct {
	ID         EntityID
	Site, Name string
}

// Path is a site's place in the tree.
type Path struct {
	Name  string // dotted; empty until the site is installed
	Above []ID   // the top first
}

// Kind says what an Item is, and so which of its fields count.
type Kind byte

// Message, Enter and Leave are requests on the way up, and indications on the way down.
const (
	Message Kind = iota + 1 // Channel, Who, Data
	Enter                   // Channel, Who, Root; Members for the entrant
	Leave                   // Channel, Who, Root
	Close                   // an entity's last request

	Echo    // Channel, Root, Members: the request is ordered here, and the child still has its bytes
	Void    // Channel: the request is over, with nothing to show
	Refused // Channel: the entry would pass a bound
	Lost    // Channel: the request's outcome is unknown

	Gap    // Channel: all below have left it, and may have missed some of it
	Grant  // Channel: the child covers it
	Recall // Channel: an entry or a departure waits for the child's list
	Yield  // Channel, Members: the child covers it no more
	Prune  // Channel: its last member has left
	Reset  // Path, Kept: the parent has dropped all before this
	Rename // Path
)

// Item is one thing that goes through a port. Several queues may share it, and it
// never changes once it is in one.
type Item struct {
	Kind    Kind
	Channel string
	Who     Who
	Root    string
	Data    []byte // messages end to end, each after its length
	Members []Who
	Path    Path
	Kept    []string // the channels that the child still covers, sorted

	queues int // that hold it
	pins   int // the input or the request that it came with, and its loans
}

// What an item, and a name in one of its lists, are taken to cost.
const (
	overhead = 128
	nameCost = 32
)

// Size is what the item counts against a window.
func (it *Item) Size() int { return len(it.Data) + overhead + nameCost*(len(it.Members)+len(it.Kept)) }

// Entry is an item in one port's queue.
type Entry struct {
	*Item
	// Ref is a number in the opposite direction. Going down it names the request that
	// this answers, if any, and for a Reset the last that was taken. Going up it is
	// the last entry that the child had got, which shows what the item has crossed.
	Ref Seq

	at Ticks
}

// Header is how the sender of a batch stands. A stale one is mended by the next.
type Header struct {
	Ack  Seq  // the last entry that it has taken; from an entity, that it has read
	Busy bool // it wants no more messages for now
	Cut  bool // a link above it is silent
}

// Batch is entries that follow one another.
type Batch struct {
	Header
	First   Seq
	Entries []Entry
}

func putWho(b []byte, w Who) []byte {
	return codec.PutBytes(codec.PutBytes(codec.PutWord(b, w.ID), w.Site), w.Name)
}

func readWho(r *codec.Reader) Who {
	return Who{EntityID(r.Word()), string(r.Bytes(maxPath)), string(r.Bytes(wire.MaxName))}
}

func putList[T any](b []byte, list []T, put func([]byte, T) []byte) []byte {
	b = codec.PutNumber(b, uint64(len(list)))
	for _, v := range list {
		b = put(b, v)
	}
	return b
}

func readList[T any](r *codec.Reader, limit int, read func(*codec.Reader) T) (list []T) {
	for n := r.Count(limit); n > 0 && r.Err() == nil; n-- {
		list = append(list, read(r))
	}
	return list
}

func readName(r *codec.Reader) string { return string(r.Bytes(wire.MaxName)) }

func readID(r *codec.Reader) ID { return ID(r.Word()) }

func putPath(b []byte, p Path) []byte {
	return putList(codec.PutBytes(b, p.Name), p.Above, codec.PutWord)
}

func readPath(r *codec.Reader) Path {
	return Path{string(r.Bytes(maxPath)), readList(r, MaxDepth+1, readID)}
}

func putItem(b []byte, it *Item) []byte {
	b = codec.PutBytes(append(b, byte(it.Kind)), it.Channel)
	switch it.Kind {
	case Message:
		return codec.PutBytes(putWho(b, it.Who), it.Data)
	case Enter, Leave:
		return putList(codec.PutBytes(putWho(b, it.Who), it.Root), it.Members, putWho)
	case Echo, Yield:
		return putList(codec.PutBytes(b, it.Root), it.Members, putWho)
	case Reset, Rename:
		return putList(putPath(b, it.Path), it.Kept, codec.PutBytes)
	default:
		return b
	}
}

// readItem leaves Data pointing into what is read.
func readItem(r *codec.Reader) *Item {
	it := &Item{Kind: Kind(r.UpTo(uint64(Rename))), Channel: readName(r)}
	switch it.Kind {
	case Message:
		it.Who, it.Data = readWho(r), r.Bytes(maxData)
	case Enter, Leave:
		it.Who, it.Root, it.Members = readWho(r), string(r.Bytes(maxPath)), readList(r, MaxMembers, readWho)
	case Echo, Yield:
		it.Root, it.Members = string(r.Bytes(maxPath)), readList(r, MaxMembers, readWho)
	case Reset, Rename:
		it.Path, it.Kept = readPath(r), readList(r, MaxChannels, readName)
	default:
		r.Require(it.Kind != 0)
	}
	return it
}

// Append encodes the batch.
func (m *Batch) Append(b []byte) []byte {
	b = codec.PutNumber(codec.PutFlags(codec.PutNumber(b, m.Ack), m.Busy, m.Cut), m.First)
	return putList(b, m.Entries, func(b []byte, e Entry) []byte { return putItem(codec.PutNumber(b, e.Ref), e.Item) })
}

func (m *Batch) read(r *codec.Reader) {
	m.Ack = Seq(r.Number())
	r.Flags(&m.Busy, &m.Cut)
	m.First = Seq(r.Number())
	m.Entries = readList(r, MaxBatch, func(r *codec.Reader) Entry {
		ref := Seq(r.Number())
		return Entry{Item: readItem(r), Ref: ref}
	})
}
