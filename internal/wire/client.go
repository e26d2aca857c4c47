package wire

import (
	"net/netip"
	"slices"
	"time"

	"github.com/urgc/urgc/internal/wire/codec"
)

// The kinds of frame between a client and a member.
const (
	KindLocate Kind = iota + 32
	KindRoster
	KindSegment
)

type (
	// SessionID counts the clients' sessions that the log has opened, from 1.
	SessionID uint64
	// Nonce is a client's random name for a question of its own.
	Nonce uint64
	// PipeID counts the pipes of one client, or those that one member has taken.
	PipeID uint64
)

// Locate is a client's question: who is in the group?
type Locate struct {
	Nonce Nonce
	Has   Features `json:",omitzero"`
	// All asks the member to keep every message for a while, with a subject or without.
	All bool `json:",omitzero"`
}

// wantsAll carries Locate.All. It is outside ClientFeatures, so it means nothing else there.
const wantsAll Features = 1 << 31

// Append encodes the frame.
func (m *Locate) Append(b []byte) []byte {
	set := m.Has &^ wantsAll
	if m.All {
		set |= wantsAll
	}
	return putFeatures(codec.PutWord(append(b, byte(KindLocate)), m.Nonce), set)
}

// Decode reads the frame.
func (m *Locate) Decode(frame []byte) error {
	r := open(frame, KindLocate)
	nonce, set := Nonce(r.Word()), r.features()
	*m = Locate{Nonce: nonce, Has: set &^ wantsAll, All: set&wantsAll != 0}
	return r.Err()
}

// Contact is a member and its address, which is zero if it is not known.
type Contact struct {
	Member
	Addr netip.AddrPort
}

// Roster answers a Locate.
type Roster struct {
	Nonce   Nonce
	View    ViewNumber
	Serving bool // the sender has a majority and is staying
	Members []Contact
	Needs   Features `json:",omitzero"` // a client must have these
	All     bool     `json:",omitzero"` // it does as Locate.All has asked; the first release cannot

	// Has is the sender's features, and On those that the group has switched on. The
	// rest wait for the members in Lacking. The first release says none of this.
	Has     Features `json:",omitzero"`
	On      Features `json:",omitzero"`
	Lacking []string `json:",omitempty"`
	// Age is how long ago, at least, another group had this one's place. It comes only with Has.
	Age time.Duration `json:",omitzero"`
}

// Append encodes the frame.
func (m *Roster) Append(b []byte) []byte {
	b = codec.PutFlags(codec.PutNumber(codec.PutWord(append(b, byte(KindRoster)), m.Nonce), m.View), m.Serving, m.All, m.Has != 0, m.Has != 0 && m.Age > 0)
	b = codec.PutNumber(b, uint64(len(m.Members)))
	for _, c := range m.Members {
		b = codec.PutNumber(codec.PutBytes(putMember(b, c.Member), c.Addr.Addr().AsSlice()), uint64(c.Addr.Port()))
	}
	if m.Has == 0 {
		return putFeatures(b, m.Needs)
	}
	if b = putNames(codec.PutNumber(codec.PutNumber(codec.PutNumber(b, m.Needs), m.Has), m.On), m.Lacking); m.Age > 0 {
		b = codec.PutNumber(b, uint64(m.Age))
	}
	return b
}

// Decode reads the frame.
func (m *Roster) Decode(frame []byte) error {
	r := open(frame, KindRoster)
	*m = Roster{Nonce: Nonce(r.Word()), View: ViewNumber(r.Number())}
	var tells, aged bool
	r.Flags(&m.Serving, &m.All, &tells, &aged)
	for range r.Count(MaxMembers) {
		member, ip := r.member(), r.Bytes(16)
		addr, ok := netip.AddrFromSlice(ip)
		r.Require(ok || len(ip) == 0)
		m.Members = append(m.Members, Contact{member, netip.AddrPortFrom(addr, uint16(r.UpTo(1<<16-1)))})
	}
	r.Require(len(m.Members) != 0)
	if m.Needs = r.features(); tells {
		m.Has, m.On, m.Lacking = Features(r.set()), Features(r.set()), r.names()
		if r.Require(m.Has != 0); aged {
			m.Age = time.Duration(r.Number())
		}
	}
	return r.Err()
}

// SegmentHeader is the most that a Segment frame adds to its payload.
const SegmentHeader = 96

// Segment is one datagram of a pipe: a reliable stream each way between a client
// and a member.
type Segment struct {
	Pipe  PipeID // the client's number for it
	Epoch PipeID // the member's, or zero until the client has heard it
	Down  bool   // from the member
	Probe bool   // answer at once
	Reset bool   // the sender has no such pipe any more
	// Unhurried says that the acknowledgement of this payload may wait for something to ride on.
	Unhurried bool `json:",omitzero"`

	Stamp Seq // counts the sender's datagrams, repeats included
	Echo  Seq // the highest Stamp that it has received
	Ack   Seq // it has every payload up to here
	Held  Set // and bit i says that it has Ack+1+i
	Limit Seq // it has room up to here
	Size  int // the largest frame that it takes

	// How a member stands.
	Serving bool
	Crowded bool `json:",omitzero"` // so many clients are busy that each datagram counts; a client says it back if it can wait
	View    ViewNumber
	Done    Seq // the last operation of the pipe's session that is ordered

	Seq     Seq // of the payload, or zero
	Payload []byte
}

// AppendHeader encodes all but the payload, which follows it to the frame's end.
func (m *Segment) AppendHeader(b []byte) []byte {
	b = codec.PutFlags(append(b, byte(KindSegment)), m.Down, m.Probe, m.Reset, m.Serving, m.Unhurried, m.Crowded)
	b = codec.PutNumber(codec.PutNumber(codec.PutNumber(codec.PutNumber(b, m.Pipe), m.Epoch), m.Stamp), m.Echo)
	b = codec.PutNumber(codec.PutNumber(codec.PutNumber(codec.PutNumber(b, m.Ack), m.Held), m.Limit), uint64(m.Size))
	return codec.PutNumber(codec.PutNumber(codec.PutNumber(b, m.View), m.Done), m.Seq)
}

// Decode reads the frame. The payload points into it.
func (m *Segment) Decode(frame []byte) error {
	r := open(frame, KindSegment)
	r.Flags(&m.Down, &m.Probe, &m.Reset, &m.Serving, &m.Unhurried, &m.Crowded)
	m.Pipe, m.Epoch, m.Stamp, m.Echo = PipeID(r.Number()), PipeID(r.Number()), Seq(r.Number()), Seq(r.Number())
	m.Ack, m.Held, m.Limit, m.Size = Seq(r.Number()), r.set(), Seq(r.Number()), r.Count(maxPiece)
	m.View, m.Done, m.Seq = ViewNumber(r.Number()), Seq(r.Number()), Seq(r.Number())
	r.Require((m.Seq == 0) == (len(r.Rest) == 0))
	m.Payload = slices.Clip(r.Rest)
	return r.Err()
}
