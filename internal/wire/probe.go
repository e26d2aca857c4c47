package wire

import "github.com/urgc/urgc/internal/wire/codec"

// KindProbeAck is the link's own frame. It goes only to a process that has sent a
// Probe, so the first release never gets one.
const KindProbeAck Kind = 25

// isProbe marks a Locate as a Probe. It is outside ClientFeatures, so it means nothing else there.
const isProbe Features = 1 << 30

// Probe tries whether a datagram of its size arrives. It has no kind of its own: a
// member's passes for a Beacon and a client's for a Locate, which the first release
// answers with a frame that repeats the nonce.
type Probe struct {
	Nonce   Token
	Client  bool
	Padding []byte
}

// AppendHeader encodes all but the padding, which follows it to the frame's end.
func (m *Probe) AppendHeader(b []byte) []byte {
	if m.Client {
		return putFeatures(codec.PutWord(append(b, byte(KindLocate)), m.Nonce), isProbe)
	}
	const noEcho, noSightings = Token(0), 0
	return append(codec.PutWord(codec.PutWord(append(b, byte(KindBeacon)), m.Nonce), noEcho), beaconAsks|beaconProbes, noSightings)
}

// The flags of a Beacon that a Probe sets.
const (
	beaconAsks   = 1 << 0
	beaconProbes = 1 << 7
)

// Decode reads the frame, and refuses a plain Beacon or Locate. The padding points into it.
func (m *Probe) Decode(frame []byte) error {
	r := open(frame, KindBeacon)
	if m.Client = KindOf(frame) == KindLocate; m.Client {
		r = open(frame, KindLocate)
	}
	if m.Nonce = Token(r.Word()); m.Client {
		r.Require(r.features()&isProbe != 0)
	} else {
		r.Word()
		flags := r.Take(2)
		r.Require(flags != nil && flags[0]&beaconProbes != 0)
	}
	m.Padding = r.Rest
	return r.Err()
}

// ProbeAck answers the largest of the Probes that have just come one way.
type ProbeAck struct {
	Nonce     Token
	Multicast bool // the way that it came
	Largest   int  // of all the datagrams that have just come that way
}

// Append encodes the frame.
func (m *ProbeAck) Append(b []byte) []byte {
	return codec.PutNumber(codec.PutFlags(codec.PutWord(append(b, byte(KindProbeAck)), m.Nonce), m.Multicast), uint64(m.Largest))
}

// Decode reads the frame.
func (m *ProbeAck) Decode(frame []byte) error {
	r := open(frame, KindProbeAck)
	m.Nonce = Token(r.Word())
	r.Flags(&m.Multicast)
	m.Largest = r.Count(maxPiece)
	return r.Err()
}

// ProbeEcho gives the nonce with which the first release may be answering a Probe:
// that of a Roster, or a Beacon's echo. It is zero for any other frame.
func ProbeEcho(frame []byte) Token {
	r := open(frame, KindRoster)
	if KindOf(frame) == KindBeacon {
		r = open(frame, KindBeacon)
		r.Word()
	}
	return Token(r.Word())
}
