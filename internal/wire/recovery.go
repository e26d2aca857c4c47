package wire

import "github.com/urgc/urgc/internal/wire/codec"

// DataHeader is the size of a Data frame without its payload. It is fixed, so
// that full chunks make datagrams of one size, which the kernel can batch.
const DataHeader = 17

// Data is one chunk of a source's stream of records. Any member may repeat it.
// An empty one marks a restart of its source.
type Data struct {
	Source  MemberID
	Seq     Seq
	Payload []byte
}

// AppendHeader encodes all but the payload, which follows it to the frame's end.
func (m *Data) AppendHeader(b []byte) []byte {
	return codec.PutWord(codec.PutWord(append(b, byte(KindData)), m.Source), m.Seq)
}

// Decode reads a chunk. The payload points into frame.
func (m *Data) Decode(frame []byte) error {
	r := open(frame, KindData)
	m.Source, m.Seq = MemberID(r.Word()), Seq(r.Word())
	r.Require(m.Seq != 0 && m.Seq <= codec.MaxNumber)
	m.Payload = r.Rest
	return r.Err()
}

// MaxSpan bounds the chunks or pieces that one frame can ask for.
const MaxSpan = 256

// Mask picks items out of a span: bit i stands for the span's start plus i.
type Mask [MaxSpan / 8]byte

// Add sets bit i.
func (m *Mask) Add(i int) { m[i/8] |= 1 << (i % 8) }

// Remove clears bit i.
func (m *Mask) Remove(i int) { m[i/8] &^= 1 << (i % 8) }

// Has reports whether bit i is set.
func (m *Mask) Has(i int) bool { return m[i/8]&(1<<(i%8)) != 0 }

// Span returns one more than the highest bit set, or zero if none is.
func (m *Mask) Span() int {
	for i := MaxSpan; i > 0; i-- {
		if m[(i-1)/8] == 0 {
			i -= 7
		} else if m.Has(i - 1) {
			return i
		}
	}
	return 0
}

func (m *Mask) put(b []byte) []byte { return codec.PutBytes(b, m[:(m.Span()+7)/8]) }

func (m *Mask) read(r *reader) {
	*m = Mask{}
	copy(m[:], r.Bytes(len(m)))
}

// Want asks a member to repeat chunks.
type Want struct {
	Source MemberID
	From   Seq
	Mask   Mask
}

// Append encodes the frame.
func (m *Want) Append(b []byte) []byte {
	return m.Mask.put(codec.PutNumber(codec.PutWord(append(b, byte(KindWant)), m.Source), m.From))
}

// Decode reads the frame.
func (m *Want) Decode(frame []byte) error {
	r := open(frame, KindWant)
	m.Source, m.From = MemberID(r.Word()), Seq(r.Number())
	m.Mask.read(&r)
	return r.Err()
}

// Fetch asks a member for its log from an index on: the paper's request_history.
type Fetch struct {
	From Index
	Has  Features `json:",omitzero"`
}

// Append encodes the frame.
func (m *Fetch) Append(b []byte) []byte {
	return putFeatures(codec.PutNumber(append(b, byte(KindFetch)), m.From), m.Has)
}

// Decode reads the frame.
func (m *Fetch) Decode(frame []byte) error {
	r := open(frame, KindFetch)
	m.From, m.Has = Index(r.Number()), r.features()
	return r.Err()
}

// Log answers a Fetch with entries.
type Log struct {
	Final   Index  // the entries up to this index are final
	Last    bool   // the answer ends with this frame
	Entries []byte // encoded by Entry.Append, to the frame's end
}

// AppendHeader encodes all but the entries.
func (m *Log) AppendHeader(b []byte) []byte {
	return codec.PutFlags(codec.PutNumber(append(b, byte(KindLog)), m.Final), m.Last)
}

// Decode reads the frame. Entries points into it.
func (m *Log) Decode(frame []byte) error {
	r := open(frame, KindLog)
	m.Final = Index(r.Number())
	r.Flags(&m.Last)
	m.Entries = r.Rest
	return r.Err()
}

// Next moves the first of Entries into e.
func (m *Log) Next(e *Entry) error {
	r := read(m.Entries)
	e.readBody(&r, r.stamp())
	m.Entries = r.Rest
	return r.Err()
}

// MaxParts bounds the datagrams that one frame can be cut into.
const MaxParts = 32

// PartHeader is the size of a Part frame without its bytes.
const PartHeader = 11

// Part is a piece of a frame that was too large for one datagram.
type Part struct {
	Sum    uint64 // of the whole frame, so that repeats add to the same parts
	Number int
	Of     int
	Bytes  []byte
}

// AppendHeader encodes all but the bytes, which follow it to the frame's end.
func (m *Part) AppendHeader(b []byte) []byte {
	return append(codec.PutWord(append(b, byte(KindPart)), m.Sum), byte(m.Number), byte(m.Of))
}

// Decode reads the frame. Bytes points into it.
func (m *Part) Decode(frame []byte) error {
	r := open(frame, KindPart)
	m.Sum, m.Number, m.Of = r.Word(), r.Count(MaxParts), r.Count(MaxParts)
	r.Require(m.Number < m.Of && len(r.Rest) != 0)
	m.Bytes = r.Rest
	return r.Err()
}
