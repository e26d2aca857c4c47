package wire

import (
	"math"
	"slices"
	"time"

	"github.com/urgc/urgc/internal/wire/codec"
)

// Hello is the call of a process that has no group yet.
type Hello struct {
	Name     string
	Age      time.Duration // settles which of two processes keeps a name
	Founders Digest        // zero if it was given no founders
	Follows  MemberID      // the first founder, whose group it would enter
	Knows    bool          // it has heard of an existing group, or is leaving
	Has      Features      `json:",omitzero"`
	Program  Program       `json:",omitzero"`
}

// Append encodes the frame.
func (m *Hello) Append(b []byte) []byte {
	b = codec.PutNumber(codec.PutBytes(append(b, byte(KindHello)), m.Name), uint64(m.Age))
	b = codec.PutFlags(codec.PutWord(codec.PutWord(b, m.Founders), m.Follows), m.Knows, m.Program != "")
	return putFeatures(m.Program.put(b), m.Has)
}

// Decode reads the frame.
func (m *Hello) Decode(frame []byte) error {
	r := open(frame, KindHello)
	m.Name, m.Age = r.name(), time.Duration(r.Number())
	m.Founders, m.Follows = Digest(r.Word()), MemberID(r.Word())
	var named bool
	r.Flags(&m.Knows, &named)
	m.Program, m.Has = r.program(named), r.features()
	return r.Err()
}

// MemberAge is the age at which a member holds its name: older than any caller.
const MemberAge = time.Duration(codec.MaxNumber)

// Refuse tells a process that the sender holds its name.
type Refuse struct {
	To  MemberID
	Age time.Duration
}

// Append encodes the frame.
func (m *Refuse) Append(b []byte) []byte {
	return codec.PutNumber(codec.PutWord(append(b, byte(KindRefuse)), m.To), uint64(m.Age))
}

// Decode reads the frame.
func (m *Refuse) Decode(frame []byte) error {
	r := open(frame, KindRefuse)
	m.To, m.Age = MemberID(r.Word()), time.Duration(r.Number())
	return r.Err()
}

// Point is a final place in the log: all that it takes to follow it from there.
type Point struct {
	Final    Stamp
	View     ViewNumber
	Members  []Member // sorted by name
	Frontier []Seq    // for each member, its last ordered chunk
}

func (p *Point) put(b []byte) []byte {
	b = codec.PutNumber(codec.PutNumber(putStamp(b, p.Final), p.View), uint64(len(p.Members)))
	for i, m := range p.Members {
		b = codec.PutNumber(putMember(b, m), p.Frontier[i])
	}
	return b
}

func (p *Point) read(r *reader) {
	*p = Point{Final: r.stamp(), View: ViewNumber(r.Number())}
	for i := range r.Count(MaxMembers) {
		m := r.member()
		for _, earlier := range p.Members[:i] {
			r.Require(earlier.Name < m.Name && earlier.ID != m.ID)
		}
		p.Members, p.Frontier = append(p.Members, m), append(p.Frontier, Seq(r.Number()))
	}
	r.Require(p.View != 0 && len(p.Members) != 0)
}

// Base tells one process where the group stands. It founds the group, answers a
// Hello, tells a member that it was excluded, and says that history is gone.
type Base struct {
	Point
	To         MemberID // Everyone only when founding
	Founders   Digest
	Oldest     Index    // the first entry that the sender still keeps
	Supersedes GroupID  // the group that an operator gave up for this one
	Settled    bool     // a majority of the view is at work
	Donates    bool     // the sender can take a joiner
	HasState   bool     // its application offers snapshots
	Pledged    Features `json:",omitzero"` // a joiner must have these
	Sum        Sum      `json:",omitzero"` // of the log up to the point; only with Pledged
}

// Append encodes the frame.
func (m *Base) Append(b []byte) []byte {
	b = codec.PutWord(codec.PutWord(m.put(append(b, byte(KindBase))), m.To), m.Founders)
	summed := m.Pledged != 0 && m.Sum != 0
	b = putFeatures(codec.PutFlags(codec.PutWord(codec.PutNumber(b, m.Oldest), m.Supersedes), m.Settled, m.Donates, m.HasState, summed), m.Pledged)
	if summed {
		b = codec.PutWord(b, m.Sum)
	}
	return b
}

// Decode reads the frame.
func (m *Base) Decode(frame []byte) error {
	r := open(frame, KindBase)
	m.read(&r)
	m.To, m.Founders = MemberID(r.Word()), Digest(r.Word())
	m.Oldest, m.Supersedes = Index(r.Number()), GroupID(r.Word())
	var summed bool
	r.Flags(&m.Settled, &m.Donates, &m.HasState, &summed)
	if m.Pledged, m.Sum = r.features(), 0; m.Pledged != 0 && summed {
		m.Sum = Sum(r.Word())
	}
	return r.Err()
}

// Learn is the report of a joiner, which follows the log and has no vote.
// A member sends one with only its name and profile, which the first release ignores
// where it would count a new kind of frame as malformed.
type Learn struct {
	Name      string
	Donor     MemberID
	Attempt   Attempt
	View      ViewNumber // zero until it has a checkpoint
	History   Index
	WantState bool
	Ready     bool      // it has caught up and asks to be admitted
	Durable   bool      `json:",omitzero"` // a joiner has a disk
	Announces bool      `json:",omitzero"` // it is a member's
	Profile   Profile   `json:",omitzero"`
	Condition Condition `json:",omitzero"` // only if it announces
}

// Append encodes the frame.
func (m *Learn) Append(b []byte) []byte {
	b = codec.PutNumber(codec.PutWord(codec.PutBytes(append(b, byte(KindLearn)), m.Name), m.Donor), m.Attempt)
	b = codec.PutFlags(codec.PutNumber(codec.PutNumber(b, m.View), m.History), m.WantState, m.Ready, m.Announces, m.Durable)
	if m.Announces {
		b = m.Condition.put(b)
	}
	return m.Profile.put(b)
}

// Decode reads the frame.
func (m *Learn) Decode(frame []byte) error {
	r := open(frame, KindLearn)
	m.Name, m.Donor, m.Attempt = r.name(), MemberID(r.Word()), Attempt(r.Number())
	m.View, m.History = ViewNumber(r.Number()), Index(r.Number())
	r.Flags(&m.WantState, &m.Ready, &m.Announces, &m.Durable)
	if m.Condition = (Condition{}); m.Announces {
		m.Condition.read(&r)
	}
	m.Profile.read(&r)
	return r.Err()
}

// Checkpoint is the replicated state of the stack itself between two entries.
// It travels as a blob, not as a frame.
type Checkpoint struct {
	Point
	Order    Order    // of the last event before it
	Partials [][]byte // for each member, the start of a record that is not whole yet
	Table    Table
	Registry Registry `json:",omitzero"`
	Builtin  []byte   `json:",omitempty"` // the built-in machines, with FeatureServices
	Tree     []byte   `json:",omitempty"` // the site, with FeatureTree
	// Sum is that of the log up to the point, if that is sealed. Only a joiner is
	// given it, since a segment's head has it already.
	Sum Sum `json:",omitzero"`
	// Shared continues Builtin, for Parts to encode with no copy. Decode leaves it empty.
	Shared Parts `json:"-"`
}

// A checkpoint's first byte says whether a sum follows. Whoever may read a sealed log knows both.
const (
	plainCheckpoint  = 1
	summedCheckpoint = 0x81
)

// MaxCheckpoint bounds an encoded checkpoint.
const MaxCheckpoint = min((MaxMembers+1)*MaxRecord+MaxTable+MaxBuiltin+MaxTree, math.MaxInt)

// Append encodes the checkpoint.
func (m *Checkpoint) Append(b []byte) []byte { return slices.Concat(append(Parts{b}, m.Parts()...)...) }

// Parts encodes it too.
func (m *Checkpoint) Parts() (parts Parts) {
	b := []byte{plainCheckpoint}
	if m.Sum != 0 {
		b = codec.PutWord([]byte{summedCheckpoint}, m.Sum)
	}
	b = codec.PutNumber(m.put(b), m.Order)
	for _, p := range m.Partials {
		b = codec.PutBytes(b, p)
	}
	b = m.Registry.put(m.Table.Append(b))
	if m.Registry.Features.Covers(FeatureServices) {
		b = codec.PutNumber(b, uint64(len(m.Builtin))+uint64(m.Shared.Size()))
		parts, b = append(Parts{b, m.Builtin}, m.Shared...), nil
	}
	if m.Registry.Features.Covers(FeatureTree) {
		return append(parts, codec.PutNumber(b, uint64(len(m.Tree))), m.Tree)
	}
	return append(parts, b)
}

// Decode reads a checkpoint. The partials point into blob.
func (m *Checkpoint) Decode(blob []byte) error {
	r := open(blob, plainCheckpoint)
	if m.Sum = 0; KindOf(blob) == summedCheckpoint {
		r = open(blob, summedCheckpoint)
		m.Sum = Sum(r.Word())
		r.Require(m.Sum != 0)
	}
	m.read(&r)
	m.Order, m.Partials = Order(r.Number()), nil
	for range m.Members {
		m.Partials = append(m.Partials, r.Bytes(MaxRecord))
	}
	m.Table.read(&r)
	m.Registry.read(&r)
	if m.Builtin = nil; m.Registry.Features.Covers(FeatureServices) {
		m.Builtin = r.Bytes(MaxBuiltin)
	}
	if m.Tree = nil; m.Registry.Features.Covers(FeatureTree) {
		m.Tree = r.Bytes(MaxTree)
	}
	return r.Err()
}
