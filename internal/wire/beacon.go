package wire

import (
	"encoding/binary"
	"net/netip"
	"time"

	"github.com/urgc/urgc/internal/wire/codec"
)

// KindBeacon is the link's own frame, which the layers above never see.
const KindBeacon Kind = 24

// MaxSightings keeps a beacon within the smallest datagram.
const MaxSightings = 13

// Token is a link's random number. A beacon that echoes it was made after that
// link started, and so is no recording from before.
type Token uint64

// Sighting is a process that the sender has heard lately, and its address.
type Sighting struct {
	ID   MemberID
	Addr netip.AddrPort
}

// Beacon, when multicast, shows that multicast works. When sent to one process it
// says how things stand between the two.
type Beacon struct {
	Token, Echo Token
	Ask         bool // answer at once
	Deaf        bool // your multicasts do not arrive here: send copies
	Copying     bool // I send you copies
	Lost        bool // I lack a member's address
	Sightings   []Sighting

	// These are only between two processes with one ID.
	Age     time.Duration `json:",omitzero"`
	Stays   bool          `json:",omitzero"` // I go on, so you must stop
	Relayed bool          `json:",omitzero"` // through a third; the one sighting is the twin at the far end
}

// Append encodes the frame.
func (m *Beacon) Append(b []byte) []byte {
	b = codec.PutWord(codec.PutWord(append(b, byte(KindBeacon)), m.Token), m.Echo)
	b = codec.PutNumber(codec.PutFlags(b, m.Ask, m.Deaf, m.Copying, m.Lost, m.Stays, m.Age > 0, m.Relayed), uint64(len(m.Sightings)))
	for _, s := range m.Sightings {
		b = binary.BigEndian.AppendUint16(codec.PutBytes(codec.PutWord(b, s.ID), s.Addr.Addr().AsSlice()), s.Addr.Port())
	}
	if m.Age > 0 {
		b = codec.PutNumber(b, uint64(m.Age))
	}
	return b
}

// Decode reads the frame, reusing m's storage.
func (m *Beacon) Decode(frame []byte) error {
	r := open(frame, KindBeacon)
	m.Token, m.Echo, m.Sightings = Token(r.Word()), Token(r.Word()), m.Sightings[:0]
	var aged bool
	r.Flags(&m.Ask, &m.Deaf, &m.Copying, &m.Lost, &m.Stays, &aged, &m.Relayed)
	for range r.Count(MaxSightings) {
		id := MemberID(r.Word())
		ip, ok := netip.AddrFromSlice(r.Bytes(16))
		port := r.Take(2)
		if r.Require(ok && id != Everyone); r.Err() == nil {
			m.Sightings = append(m.Sightings, Sighting{id, netip.AddrPortFrom(ip, binary.BigEndian.Uint16(port))})
		}
	}
	if m.Age = 0; aged {
		m.Age = time.Duration(r.Number())
	}
	return r.Err()
}
